use std::fmt;
use std::ops::{BitAnd, BitOr};

use drey_db::{Filter, RawDocument, Schema, field};
use drey_web::{Identity, Result};
use serde_json::Value;

pub(super) const OWNER: &str = "_owner";
/// In a filter, the id of the caller.
const CALLER: &str = "@user";

/// Who may do something, and to which documents. An admin passes every rule. Combine rules with `|` and `&`.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// // Anyone reads what is published. Authors also read their own drafts, and editors read everything.
/// let readers = Rule::filter(json!({"published": true})) | Rule::owner() | Rule::right("editor");
///
/// let server = Server::new().app(Api::new()).setup(|app| {
///     app.collection_api("posts", Rules::admin().read(readers));
/// });
/// let client = TestClient::new(server).await?;
/// let posts = [json!({"published": true}), json!({"published": false})];
/// client.site().db().collection("posts").insert_many(posts).await?;
/// assert_eq!(client.get("/api/posts?count=true").await.json()["total"], 1);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule(Kind);

#[derive(Clone, Debug, Default, PartialEq)]
enum Kind {
    #[default]
    Admin,
    Public,
    User,
    Owner,
    Right(String),
    Filter(Value),
    Any(Vec<Rule>),
    All(Vec<Rule>),
}

/// The documents that a rule allows for one caller.
#[derive(Clone, Debug)]
pub(super) enum Grant {
    Nothing,
    Everything,
    Where(Filter),
}

impl Rule {
    /// Allows only admins.
    pub fn admin() -> Self {
        Self(Kind::Admin)
    }

    /// Allows anyone.
    pub fn public() -> Self {
        Self(Kind::Public)
    }

    /// Allows anyone who is signed in.
    pub fn user() -> Self {
        Self(Kind::User)
    }

    /// Allows the user who created the document.
    pub fn owner() -> Self {
        Self(Kind::Owner)
    }

    /// Allows callers with this role or permission.
    pub fn right(right: &str) -> Self {
        Self(Kind::Right(right.to_owned()))
    }

    /// Allows anyone, for the documents that match. The string `"@user"` stands for the caller's id, and a filter that
    /// contains it allows nothing to an anonymous caller.
    pub fn filter(filter: Value) -> Self {
        Self(Kind::Filter(filter))
    }

    pub(super) fn is_admin_only(&self) -> bool {
        self.0 == Kind::Admin
    }

    /// Returns whether the rule allows the caller any document at all.
    pub(crate) fn is_open_to(&self, caller: Option<&Identity>) -> bool {
        !matches!(self.grant(caller), Grant::Nothing)
    }

    /// Parses a rule as it is written in the settings.
    pub(super) fn parse(given: &Value) -> Result<Self, String> {
        let each = |rules: &[Value]| rules.iter().map(Self::parse).collect::<Result<Vec<_>, _>>();
        let expected = || {
            format!(
                r#"expected "public", "user", "owner", "admin", "role:NAME", a filter or a list of these, not {given}"#
            )
        };
        Ok(Self(match given {
            Value::String(text) => match text.split_once(':').unwrap_or((text, "")) {
                _ if text.trim_start().starts_with('{') => {
                    return Self::parse(
                        &drey_query::compiled::parse_distinct(text)
                            .map_err(|error| format!("invalid JSON: {error}"))?,
                    );
                }
                ("role" | "permission", name) if !name.is_empty() => Kind::Right(name.to_owned()),
                _ if text == "public" => Kind::Public,
                _ if text == "user" => Kind::User,
                _ if text == "owner" => Kind::Owner,
                _ if text == "admin" => Kind::Admin,
                _ => return Err(expected()),
            },
            Value::Array(rules) => Kind::Any(each(rules)?),
            Value::Object(filter) => {
                let mut filter = filter.clone();
                match filter.shift_remove("$caller") {
                    Some(who) => Kind::All(each(&[who, filter.into()])?),
                    None => Kind::Filter(filter.into()),
                }
            }
            _ => return Err(expected()),
        }))
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        match &self.0 {
            Kind::Filter(filter) => {
                Filter::from(filter).compile().map(drop).map_err(|error| error.to_string())
            }
            Kind::Any(rules) | Kind::All(rules) => rules.iter().try_for_each(Self::check),
            _ => Ok(()),
        }
    }

    pub(super) fn grant(&self, caller: Option<&Identity>) -> Grant {
        match (&self.0, caller) {
            (_, Some(caller)) if caller.holds("admin") => Grant::Everything,
            (Kind::Public, _) | (Kind::User, Some(_)) => Grant::Everything,
            (Kind::Right(right), Some(caller)) if caller.holds(right) => Grant::Everything,
            (Kind::Owner, Some(caller)) => Grant::Where(field(OWNER).eq(&caller.id)),
            (Kind::Filter(filter), _) => {
                with_caller_id(filter, caller).map_or(Grant::Nothing, |filter| Grant::Where(filter.into()))
            }
            (Kind::Any(rules), _) => {
                rules.iter().fold(Grant::Nothing, |any, rule| any.or(rule.grant(caller)))
            }
            (Kind::All(rules), _) => {
                rules.iter().fold(Grant::Everything, |all, rule| all.and(rule.grant(caller)))
            }
            _ => Grant::Nothing,
        }
    }
}

/// Replaces `@user` with the caller's id. An id that starts with `$` is refused, since it would name a field inside
/// `$expr`.
fn with_caller_id(filter: &Value, caller: Option<&Identity>) -> Option<Value> {
    match filter {
        Value::String(text) if text == CALLER => {
            caller.filter(|caller| !caller.id.starts_with('$')).map(|caller| caller.id.clone().into())
        }
        Value::Array(items) => items.iter().map(|item| with_caller_id(item, caller)).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| Some((name.clone(), with_caller_id(value, caller)?))).collect()
        }
        other => Some(other.clone()),
    }
}

impl Grant {
    fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Everything, _) | (_, Self::Everything) => Self::Everything,
            (Self::Nothing, other) | (other, Self::Nothing) => other,
            (Self::Where(one), Self::Where(other)) => Self::Where(one | other),
        }
    }

    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, _) | (_, Self::Nothing) => Self::Nothing,
            (Self::Everything, other) | (other, Self::Everything) => other,
            (Self::Where(one), Self::Where(other)) => Self::Where(one & other),
        }
    }

    pub fn filter(&self) -> Filter {
        match self {
            Self::Nothing => !Filter::all(),
            Self::Everything => Filter::all(),
            Self::Where(filter) => filter.clone(),
        }
    }

    pub fn covers(&self, document: &RawDocument, schema: Option<&Schema>) -> Result<bool> {
        Ok(match self {
            Self::Nothing => false,
            Self::Everything => true,
            Self::Where(filter) => compiled(filter, schema)?.matches(document.json())?,
        })
    }
}

/// Compiles a filter so that it compares the declared times as instants, as a query does.
pub(super) fn compiled(
    filter: &Filter,
    schema: Option<&Schema>,
) -> drey_db::Result<drey_query::compiled::Condition> {
    schema.map_or_else(|| Ok(filter.compile()?), |schema| schema.compile(filter))
}

impl BitOr for Rule {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(Kind::Any(vec![self, other]))
    }
}

impl BitAnd for Rule {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(Kind::All(vec![self, other]))
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |rules: &[Self], word| rules.iter().map(Self::to_string).collect::<Vec<_>>().join(word);
        match &self.0 {
            Kind::Admin => f.write_str("admin"),
            Kind::Public => f.write_str("public"),
            Kind::User => f.write_str("user"),
            Kind::Owner => f.write_str("owner"),
            Kind::Right(right) => write!(f, "role:{right}"),
            Kind::Filter(filter) => write!(f, "{filter}"),
            Kind::Any(rules) => write!(f, "[{}]", joined(rules, " or ")),
            Kind::All(rules) => write!(f, "({})", joined(rules, " and ")),
        }
    }
}

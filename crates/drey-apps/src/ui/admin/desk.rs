//! One collection as a member of staff has it before them.

use std::collections::HashMap;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use drey_db::Id;
use drey_web::{Locale, Page, Problem, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::adjust::Adjustments;
use super::{ModelAdmin, Settings, Staff, shape};
use crate::access::{Guarded, Operation};

const IN_A_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
/// The fields that name a document where nothing else is said.
const TITLES: [&str; 6] = ["title", "name", "label", "subject", "email", "slug"];

/// Extracts the route's `collection`, if the caller may read it.
#[derive(Clone)]
pub(super) struct Desk {
    pub staff: Staff,
    pub collection: Guarded,
    pub adjusted: ModelAdmin,
    pub locale: Locale,
}

/// Extracts the route's `id`.
pub(super) struct Opened(pub String);

impl Desk {
    pub async fn of(staff: &Staff, name: &str) -> Result<Self> {
        let (site, collection) = (staff.visit().site(), staff.collection(name).await?);
        let configured = site.service::<Settings>()?.collections.get(name).cloned().unwrap_or_default();
        let adjusted = site.service::<Adjustments>()?.get(name).under(configured);
        Ok(Self { staff: staff.clone(), collection, adjusted, locale: staff.visit().locale() })
    }

    /// The collection that a link leads to, unless that is closed to the caller.
    pub async fn linked(&self, name: &str) -> Result<Option<Self>> {
        match Self::of(&self.staff, name).await {
            Ok(desk) => Ok(desk.collection.may(Operation::Read).then_some(desk)),
            Err(refusal) if refusal.status().is_client_error() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    pub fn schema(&self) -> &Value {
        self.collection.schema().map_or(&Value::Null, drey_db::Schema::json)
    }

    /// Without described fields there is only the JSON editor.
    pub fn has_form(&self) -> bool {
        self.schema()["properties"].as_object().is_some_and(|it| !it.is_empty())
    }

    /// The URL of the list, with `rest` after it.
    pub fn url(&self, rest: &str) -> String {
        let name = utf8_percent_encode(self.collection.name(), IN_A_PATH);
        format!("{}/admin/data/{name}{rest}", self.staff.visit().site().base_path())
    }

    /// An id that a browser would not keep as a part of a path gets a `~` before it.
    pub fn url_of(&self, id: &str, rest: &str) -> String {
        let mark = if matches!(id, "" | "." | "..") || id.starts_with('~') { "~" } else { "" };
        self.url(&format!("/doc/{mark}{}{rest}", utf8_percent_encode(id, IN_A_PATH)))
    }

    /// The query of the list that the caller came from, with its `?`.
    fn list_query(&self) -> String {
        let given = parameter(&self.staff, "list").unwrap_or_default();
        query(form_urlencoded::parse(given.as_bytes()))
    }

    /// The list as the caller left it.
    pub fn way_back(&self) -> String {
        self.url(&self.list_query())
    }

    /// The query that lets the next page find the [way back](Self::way_back).
    pub fn carried(&self) -> String {
        query(self.list_query().strip_prefix('?').map(|list| ("list", list)))
    }

    /// `text` itself, unless it is the id of a message.
    pub fn translated(&self, text: &str) -> String {
        if self.locale.has(text) { self.locale.text(text, ()) } else { text.to_owned() }
    }

    /// The path of the field that names `document`.
    pub fn title_field<'a>(&'a self, document: &'a Value) -> Option<&'a str> {
        let has_text = |path: &&str| {
            shape::at(document, path)
                .is_some_and(|it| it.is_number() || it.as_str().is_some_and(|text| !text.trim().is_empty()))
        };
        let declared = self.schema()["properties"].as_object().into_iter().flatten().filter(|(_, schema)| {
            matches!(shape::Kind::of(self.schema(), schema), shape::Kind::Text) && schema["hidden"] != true
        });
        let own = self.adjusted.title.as_deref().into_iter();
        own.chain(TITLES).chain(declared.map(|(name, _)| &**name)).find(has_text)
    }

    /// What to call a document.
    pub fn title(&self, document: &Value) -> String {
        let named = self.title_field(document).and_then(|path| shape::at(document, path));
        let title = shape::abridged(&shape::spelled(named.unwrap_or(&document["_id"])), 80);
        if title.trim().is_empty() { document["_id"].to_string() } else { title }
    }

    /// The titles of those of these documents that the caller may read.
    pub async fn titles(&self, ids: Vec<Id>) -> Result<HashMap<Id, String>> {
        let mut titles = HashMap::new();
        for document in self.collection.get_many(ids).await? {
            let title = self.title(&document.parse()?.into());
            titles.extend(document.id().map(|id| (id, title)));
        }
        Ok(titles)
    }

    pub async fn get(&self, id: &str) -> Result<Value> {
        Ok(self.collection.get(id).await?.parse()?.into())
    }

    pub fn page(&self, template: &str) -> Page {
        let about = json!({
            "name": self.collection.name(),
            "url": self.url(""),
            "back": self.way_back(),
            "carried": self.carried(),
            "may_create": self.collection.may(Operation::Create),
        });
        Page::new(template).with("collection", about)
    }
}

/// The pairs as a query with its `?`, or nothing.
pub(super) fn query(pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let text = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    if text.is_empty() { text } else { format!("?{text}") }
}

pub(super) fn parameter(staff: &Staff, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(staff.visit().uri().query().unwrap_or_default().as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

async fn part(parts: &mut Parts, name: &str) -> Result<String> {
    let Path(mut all) = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await?;
    all.remove(name).ok_or_else(|| Problem::internal(format!("the route has no `{name}`")))
}

impl<S: Sync> FromRequestParts<S> for Desk {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let (staff, name) =
            (Staff::from_request_parts(parts, state).await?, part(parts, "collection").await?);
        let desk = Self::of(&staff, &name).await?;
        desk.collection.admit(Operation::Read)?;
        if !desk.collection.is_known().await? {
            return Err(Problem::not_found(desk.locale.text("admin-no-collection", json!({"name": name}))));
        }
        Ok(desk)
    }
}

impl<S: Sync> FromRequestParts<S> for Opened {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let id = part(parts, "id").await?;
        Ok(Self(id.strip_prefix('~').unwrap_or(&id).to_owned()))
    }
}

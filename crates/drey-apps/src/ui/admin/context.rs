//! The context that the admin's pages for one collection share.

use std::collections::HashMap;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use drey_db::Id;
use drey_web::{Locale, Page, Problem, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::adjust::Adjustments;
use super::{ModelAdmin, Settings, Staff, values};
use crate::access::{Guarded, Operation};

const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
/// The fields that name a document if no title is configured.
const TITLE_FIELDS: [&str; 6] = ["title", "name", "label", "subject", "email", "slug"];

/// A collection under the caller's rules, with its admin options. As an extractor, it requires read access to the
/// route's `collection`.
#[derive(Clone)]
pub(super) struct CollectionContext {
    pub staff: Staff,
    pub collection: Guarded,
    pub adjusted: ModelAdmin,
    pub locale: Locale,
}

/// Extracts the document id from the route.
pub(super) struct DocumentId(pub String);

impl CollectionContext {
    pub async fn of(staff: &Staff, name: &str) -> Result<Self> {
        let site = staff.visit().site();
        let collection = staff.collection(name).await?;
        let configured = site.service::<Settings>()?.collections.get(name).cloned().unwrap_or_default();
        let adjusted = site.service::<Adjustments>()?.get(name).merge(configured);
        Ok(Self { staff: staff.clone(), collection, adjusted, locale: staff.visit().locale() })
    }

    /// Returns the context of a linked collection, unless the caller may not read it.
    pub async fn linked(&self, name: &str) -> Result<Option<Self>> {
        match Self::of(&self.staff, name).await {
            Ok(context) => Ok(context.collection.may(Operation::Read).then_some(context)),
            Err(refusal) if refusal.status().is_client_error() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    pub fn schema(&self) -> &Value {
        self.collection.schema().map_or(&Value::Null, drey_db::Schema::json)
    }

    /// Returns whether the schema describes any fields. If not, only the JSON editor is available.
    pub fn has_form(&self) -> bool {
        self.schema()["properties"].as_object().is_some_and(|fields| !fields.is_empty())
    }

    /// Returns the URL of the list, followed by `rest`.
    pub fn url(&self, rest: &str) -> String {
        let name = utf8_percent_encode(self.collection.name(), PATH_SEGMENT);
        format!("{}/admin/data/{name}{rest}", self.staff.visit().site().base_path())
    }

    /// Returns the URL of a document. An id that a browser would not keep as a path segment gets the prefix `~`.
    pub fn url_of(&self, id: &str, rest: &str) -> String {
        let mark = if matches!(id, "" | "." | "..") || id.starts_with('~') { "~" } else { "" };
        self.url(&format!("/doc/{mark}{}{rest}", utf8_percent_encode(id, PATH_SEGMENT)))
    }

    /// Returns the query string of the list that the caller came from, including its `?`.
    fn list_query(&self) -> String {
        let given = parameter(&self.staff, "list").unwrap_or_default();
        query(form_urlencoded::parse(given.as_bytes()))
    }

    /// Returns the URL of the list as the caller left it.
    pub fn list_url(&self) -> String {
        self.url(&self.list_query())
    }

    /// Returns the query string that passes the [list's state](Self::list_url) on to the next page.
    pub fn list_state(&self) -> String {
        query(self.list_query().strip_prefix('?').map(|list| ("list", list)))
    }

    /// Translates `text` if it is the id of a message, and otherwise returns it unchanged.
    pub fn translated(&self, text: &str) -> String {
        if self.locale.has(text) { self.locale.text(text, ()) } else { text.to_owned() }
    }

    /// Returns the path of the field that names `document`.
    pub fn title_field<'a>(&'a self, document: &'a Value) -> Option<&'a str> {
        let has_text = |path: &&str| {
            values::value_at(document, path).is_some_and(|value| {
                value.is_number() || value.as_str().is_some_and(|text| !text.trim().is_empty())
            })
        };
        let declared = self.schema()["properties"].as_object().into_iter().flatten().filter(|(_, schema)| {
            matches!(values::Kind::of(self.schema(), schema), values::Kind::Text) && schema["hidden"] != true
        });
        let configured = self.adjusted.title.as_deref().into_iter();
        configured.chain(TITLE_FIELDS).chain(declared.map(|(name, _)| &**name)).find(has_text)
    }

    /// Returns the title of a document, or its id if it has none.
    pub fn title(&self, document: &Value) -> String {
        let named = self.title_field(document).and_then(|path| values::value_at(document, path));
        let title = values::truncate(&values::to_text(named.unwrap_or(&document["_id"])), 80);
        if title.trim().is_empty() { document["_id"].to_string() } else { title }
    }

    /// Returns the titles of the documents with these ids, if the caller may read them.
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
            "back": self.list_url(),
            "carried": self.list_state(),
            "may_create": self.collection.may(Operation::Create),
        });
        Page::new(template).with("collection", about)
    }
}

/// Encodes the pairs as a query string with its `?`, or returns "" if there are none.
pub(super) fn query(pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let text = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    if text.is_empty() { text } else { format!("?{text}") }
}

pub(super) fn parameter(staff: &Staff, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(staff.visit().uri().query().unwrap_or_default().as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

async fn path_parameter(parts: &mut Parts, name: &str) -> Result<String> {
    let Path(mut all) = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await?;
    all.remove(name).ok_or_else(|| Problem::internal(format!("the route has no `{name}`")))
}

impl<S: Sync> FromRequestParts<S> for CollectionContext {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let staff = Staff::from_request_parts(parts, state).await?;
        let name = path_parameter(parts, "collection").await?;
        let context = Self::of(&staff, &name).await?;
        context.collection.admit(Operation::Read)?;
        if !context.collection.is_known().await? {
            return Err(Problem::not_found(
                context.locale.text("admin-no-collection", json!({"name": name})),
            ));
        }
        Ok(context)
    }
}

impl<S: Sync> FromRequestParts<S> for DocumentId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let id = path_parameter(parts, "id").await?;
        Ok(Self(id.strip_prefix('~').unwrap_or(&id).to_owned()))
    }
}

//! The form of one document.
//!
//! A form carries the document that it started from, and what it has been changed to since. So the server keeps
//! nothing between two requests, and can still tell which fields were touched.

mod layout;
mod links;
mod read;
mod render;
mod save;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use drey_db::limits::DOCUMENT_BYTES;
use drey_web::{Page, Problem, Result};
use layout::{Layout, inner_name};
use links::Links;
use read::{Reader, Remarks, Sent};
use render::Renderer;
pub(super) use save::write;
use serde_json::{Value, json};

use super::changes::{Difference, body};
use super::desk::{Desk, Opened, parameter};
use super::list::bulk;
use super::shape::{self, KEPT};
use super::{files, history};
use crate::access::{Operation, Rights, Tag};
use crate::http::uploads::{self, Accepted};

/// The most that a form may send, with its files.
pub(super) const FORM_BYTES: u64 = 100_000_000;
const PARTS: usize = 20_000;
/// The input of the JSON editor.
const JSON: &str = "json";

struct Editor<'a> {
    layout: Layout<'a>,
    is_json: bool,
    /// The document as it is stored now, or null.
    stored: Value,
    /// The version that the form started from, and its fields.
    version: Tag,
    base: Value,
    draft: Value,
    remarks: Remarks,
    /// Errors that belong to no field.
    alerts: Vec<String>,
    /// What someone else has changed meanwhile.
    conflict: Option<Vec<Difference>>,
    status: StatusCode,
}

pub(super) async fn blank(desk: Desk) -> Result<Page> {
    desk.collection.admit(Operation::Create)?;
    Editor::open(&desk, None).await?.page().await
}

pub(super) async fn show(desk: Desk, Opened(id): Opened) -> Result<Page> {
    Editor::open(&desk, Some(&id)).await?.page().await
}

pub(super) async fn create(desk: Desk, request: Request) -> Result<Response> {
    desk.collection.admit(Operation::Create)?;
    Editor::open(&desk, None).await?.answer(request).await
}

pub(super) async fn update(desk: Desk, Opened(id): Opened, request: Request) -> Result<Response> {
    desk.collection.admit_to(&id, Operation::Update)?;
    let editor = match Editor::open(&desk, Some(&id)).await {
        Err(gone) if gone.status() == StatusCode::NOT_FOUND => {
            // What was typed comes back in the form for a new document.
            let mut editor = Editor::open(&desk, None).await?;
            editor.layout.rights.write = true;
            editor.alerts.push(desk.locale.text("admin-gone", ()));
            Editor { status: StatusCode::NOT_FOUND, ..editor }
        }
        Ok(editor) if !editor.layout.rights.write => {
            return Err(Problem::new(StatusCode::FORBIDDEN, desk.locale.text("admin-view-only", ())));
        }
        editor => editor?,
    };
    editor.answer(request).await
}

impl<'a> Editor<'a> {
    async fn open(desk: &'a Desk, id: Option<&str>) -> Result<Self> {
        let stored = match id {
            Some(id) => desk.get(id).await?,
            None => Value::Null,
        };
        let layout = Layout::new(desk, desk.collection.rights(id).await?, id.is_none());
        let base = if id.is_some() { body(&stored) } else { layout.blank(&layout.top()) };
        Ok(Self {
            is_json: !desk.has_form() || parameter(&desk.staff, "view").is_some_and(|it| it == JSON),
            layout,
            version: Tag::of_value(&stored),
            stored,
            draft: base.clone(),
            base,
            remarks: Remarks::default(),
            alerts: Vec::new(),
            conflict: None,
            status: StatusCode::OK,
        })
    }

    fn id(&self) -> Option<String> {
        self.stored.get("_id").map(shape::spelled)
    }

    async fn answer(mut self, request: Request) -> Result<Response> {
        // Each file is held to its own field afterwards, so that a refused one does not cost what was typed.
        let any = Accepted::default().many().max_size(FORM_BYTES);
        let db = self.layout.desk.collection.db();
        let mut received =
            uploads::receive_up_to(db, request, PARTS, 4 * DOCUMENT_BYTES, |_| Some(any.clone())).await?;
        let sent = Sent::new(&received);
        self.read(&sent)?;
        if !self.remarks.errors.is_empty() && self.status.is_success() {
            self.status = StatusCode::UNPROCESSABLE_ENTITY;
        }
        if sent.is_save() && self.status.is_success() && !self.remarks.is_reshaped {
            if let Some(done) = self.save(sent.text("do").unwrap_or_default()).await? {
                return Ok(done);
            }
        } else if sent.is_save() && !self.remarks.searches.is_empty() {
            self.alerts.push(self.layout.desk.locale.text("admin-pick-first", ()));
        } else if sent.is_save() && self.remarks.is_reshaped {
            self.alerts.push(self.layout.desk.locale.text("admin-fill-first", ()));
        }
        received.keep(&shape::attachments(&self.draft));
        Ok(self.page().await?.into_response())
    }

    fn read(&mut self, sent: &Sent<'_>) -> Result<()> {
        let damaged = |name: &str| Problem::bad_request(format!("the form's `{name}` is missing or damaged"));
        let state = |name: &str| serde_json::from_str(sent.text(name)?).ok().filter(Value::is_object);
        self.version = sent.text("rev").and_then(Tag::parse).ok_or_else(|| damaged("rev"))?;
        self.base = state("base").ok_or_else(|| damaged("base"))?;
        self.draft = match sent.text("draft") {
            Some(_) => state("draft").ok_or_else(|| damaged("draft"))?,
            None => self.base.clone(),
        };
        self.is_json = sent.text(JSON).is_some();
        let (layout, top) = (&self.layout, self.layout.top());
        let mut reader = Reader { layout, sent, remarks: Remarks::default() };
        let Some(text) = sent.text(JSON) else {
            self.draft = reader.value(&top, &top.name, Some(&self.draft)).unwrap_or_default();
            self.remarks = reader.remarks;
            return Ok(());
        };
        match reader.remarks.json(&layout.desk.locale, JSON, "", text) {
            Some(Value::Object(mut fields)) => {
                // A whole document may have been pasted.
                fields.retain(|name, value| {
                    !KEPT.contains(&name.as_str()) || self.stored.get(name) != Some(value)
                });
                for (name, accepted) in &layout.uploads {
                    for file in reader.files(name, &inner_name("upload", name), accepted) {
                        match fields.entry(name).or_insert(json!([])) {
                            Value::Array(list) if accepted.is_many() => list.push(file),
                            other => *other = if accepted.is_many() { json!([file]) } else { file },
                        }
                    }
                }
                self.draft = fields.into();
            }
            Some(_) => {
                reader
                    .remarks
                    .errors
                    .push((String::new(), layout.desk.locale.text("admin-not-an-object", ())));
                reader.remarks.typed.insert(JSON.to_owned(), text.to_owned());
            }
            None => {}
        }
        self.remarks = reader.remarks;
        Ok(())
    }

    fn json_editor(&self) -> Value {
        let (layout, Rights { write, .. }) = (&self.layout, &self.layout.rights);
        let text = self.remarks.typed.get(JSON).cloned().unwrap_or_else(|| format!("{:#}", self.draft));
        let is_open = |name: &&String| *write && !layout.is_hidden(name) && !layout.is_locked(name);
        let upload = |(name, it): (&String, &Accepted)| json!({"name": inner_name("upload", name), "label": name, "accept": it.kinds(), "is_many": it.is_many()});
        let held = shape::attachments(&self.stored);
        json!({
            "rows": (text.lines().count() + 2).clamp(14, 36),
            "text": text,
            "spot": self.remarks.spots.get(JSON),
            "uploads": layout.uploads.iter().filter(|(name, _)| is_open(name)).map(upload).collect::<Value>(),
            "files": held.iter().take(50).map(|it| files::view(layout.desk, self.id().as_deref(), it)).collect::<Vec<_>>(),
        })
    }

    /// The inputs, and the errors that belong to none of them.
    async fn form(&self) -> Result<(Vec<render::Node>, Vec<(String, String)>)> {
        let (layout, remarks, mut links) = (&self.layout, &self.remarks, Links::default());
        let draw = |links: &mut Links| {
            let (waiting, focus) = (remarks.errors.iter().collect(), remarks.focus.as_deref());
            let mut renderer = Renderer { layout, remarks, links, stored: &self.stored, waiting, focus };
            (renderer.members(&layout.top(), &self.draft), renderer.waiting.into_iter().cloned().collect())
        };
        draw(&mut links);
        links.fetch(layout.desk).await?;
        Ok(draw(&mut links))
    }

    async fn page(self) -> Result<Page> {
        let (desk, id) = (self.layout.desk, self.id());
        let (inputs, unplaced) =
            if self.is_json { (Vec::new(), self.remarks.errors.clone()) } else { self.form().await? };
        let sentence = |(path, message): &(String, String)| {
            let whole = desk.locale.text("admin-the-document", ());
            format!("{} {message}", if path.is_empty() { &whole } else { path })
        };
        let is_other = |name: &&String| {
            desk.schema()["properties"].get(name).is_none() && !self.layout.uploads.contains_key(*name)
        };
        let others: Vec<_> =
            self.draft.as_object().into_iter().flat_map(|it| it.keys()).filter(is_other).take(20).collect();
        let form = json!({
            "rev": self.version.to_string(),
            "base": self.base.to_string(),
            "draft": (self.draft != self.base && !self.is_json).then(|| self.draft.to_string()),
            "may_write": self.layout.rights.write,
            "others": others,
            "has_marks": unplaced.len() < self.remarks.errors.len(),
            "alerts": self.alerts.iter().cloned().chain(unplaced.iter().map(sentence)).collect::<Value>(),
            "is_unsaved": !self.status.is_success() || self.draft != self.base,
        });
        let mut actions = bulk::offered(desk, false);
        actions.retain(|it| {
            if it["key"] == "delete" { self.layout.rights.delete } else { self.layout.rights.write }
        });
        Ok(desk
            .page("admin/edit.html")
            .status(self.status)
            .with("document", about(desk, &self.stored).await?)
            .with("actions", id.is_some().then_some(actions))
            .with("json", self.is_json.then(|| self.json_editor()))
            .with("form", form)
            .with("inputs", inputs)
            .with("has_conflict", self.conflict.is_some())
            .with("differences", self.conflict))
    }
}

/// What the pages of one document have at their top and side. `stored` is null for a new one.
pub(super) async fn about(desk: &Desk, stored: &Value) -> Result<Value> {
    let id = stored.get("_id").map(shape::spelled);
    let url = |rest: &str| match &id {
        Some(id) => desk.url_of(id, &format!("{rest}{}", desk.carried())),
        None => desk.url(&format!("/new{}", desk.carried())),
    };
    let time = |name: &str| stored[name].as_str().and_then(|it| desk.locale.datetime(it).ok());
    let owner = match stored["_owner"].as_str() {
        Some(owner) => Some(history::name_of(desk, owner).await?),
        None => None,
    };
    let has_history = id.is_some() && desk.collection.shows_history().await?;
    Ok(json!({
        "id": id,
        "key": stored["_id"].to_string(),
        "is_new": id.is_none(),
        "title": if id.is_some() { desk.title(stored) } else { desk.locale.text("admin-new-document", ()) },
        "rev": stored["_rev"],
        "created": time("_created_at"),
        "updated": time("_updated_at"),
        "expires": time("_expires_at"),
        "owner": owner,
        "form_url": desk.has_form().then(|| url("")),
        "json_url": format!("{}{}view=json", url(""), if desk.carried().is_empty() { '?' } else { '&' }),
        "history_url": has_history.then(|| url("/history")),
    }))
}

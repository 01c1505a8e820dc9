//! The form of one document.
//!
//! A form carries both the document that it started from and its current draft. So the server keeps no state between
//! requests, and can still tell which fields were edited.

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
use read::{FormState, Reader, SubmittedForm};
use render::Renderer;
pub(super) use save::write;
use serde_json::{Value, json};

use super::changes::{Difference, body};
use super::context::{CollectionContext, DocumentId, parameter};
use super::list::bulk;
use super::values::{self, SYSTEM_FIELDS};
use super::{files, history};
use crate::access::{Operation, Rights, Tag};
use crate::http::uploads::{self, Accepted};

/// The maximum size of a submitted form, including its files.
pub(super) const MAX_FORM_BYTES: u64 = 100_000_000;
const MAX_PARTS: usize = 20_000;
/// The name of the JSON editor's input.
const JSON: &str = "json";

struct Editor<'a> {
    layout: Layout<'a>,
    is_json: bool,
    /// The document as it is stored now, or null for a new one.
    stored: Value,
    /// The version that the form started from, and its fields.
    version: Tag,
    base: Value,
    draft: Value,
    form_state: FormState,
    /// Errors that belong to no field.
    alerts: Vec<String>,
    /// The changes that someone else has made in the meantime.
    conflict: Option<Vec<Difference>>,
    status: StatusCode,
}

pub(super) async fn blank(context: CollectionContext) -> Result<Page> {
    context.collection.admit(Operation::Create)?;
    Editor::open(&context, None).await?.page().await
}

pub(super) async fn show(context: CollectionContext, DocumentId(id): DocumentId) -> Result<Page> {
    Editor::open(&context, Some(&id)).await?.page().await
}

pub(super) async fn create(context: CollectionContext, request: Request) -> Result<Response> {
    context.collection.admit(Operation::Create)?;
    Editor::open(&context, None).await?.submit(request).await
}

pub(super) async fn update(
    context: CollectionContext,
    DocumentId(id): DocumentId,
    request: Request,
) -> Result<Response> {
    context.collection.admit_to(&id, Operation::Update)?;
    let editor = match Editor::open(&context, Some(&id)).await {
        Err(gone) if gone.status() == StatusCode::NOT_FOUND => {
            // The document is gone, so what was typed is shown again in the form for a new document.
            let mut editor = Editor::open(&context, None).await?;
            editor.layout.rights.write = true;
            editor.alerts.push(context.locale.text("admin-gone", ()));
            Editor { status: StatusCode::NOT_FOUND, ..editor }
        }
        Ok(editor) if !editor.layout.rights.write => {
            return Err(Problem::new(StatusCode::FORBIDDEN, context.locale.text("admin-view-only", ())));
        }
        editor => editor?,
    };
    editor.submit(request).await
}

impl<'a> Editor<'a> {
    async fn open(context: &'a CollectionContext, id: Option<&str>) -> Result<Self> {
        let stored = match id {
            Some(id) => context.get(id).await?,
            None => Value::Null,
        };
        let layout = Layout::new(context, context.collection.rights(id).await?, id.is_none());
        let base = if id.is_some() { body(&stored) } else { layout.blank(&layout.top()) };
        Ok(Self {
            is_json: !context.has_form()
                || parameter(&context.staff, "view").is_some_and(|view| view == JSON),
            layout,
            version: Tag::of_value(&stored),
            stored,
            draft: base.clone(),
            base,
            form_state: FormState::default(),
            alerts: Vec::new(),
            conflict: None,
            status: StatusCode::OK,
        })
    }

    fn id(&self) -> Option<String> {
        self.stored.get("_id").map(values::to_text)
    }

    async fn submit(mut self, request: Request) -> Result<Response> {
        // Each file is checked against its field later, so that a rejected file does not lose what was typed.
        let any = Accepted::default().many().max_size(MAX_FORM_BYTES);
        let db = self.layout.context.collection.db();
        let mut received =
            uploads::receive_up_to(db, request, MAX_PARTS, 4 * DOCUMENT_BYTES, |_| Some(any.clone())).await?;
        let sent = SubmittedForm::new(&received);
        self.read(&sent)?;
        if !self.form_state.errors.is_empty() && self.status.is_success() {
            self.status = StatusCode::UNPROCESSABLE_ENTITY;
        }
        if sent.is_save() && self.status.is_success() && !self.form_state.has_new_inputs {
            if let Some(done) = self.save(sent.text("do").unwrap_or_default()).await? {
                return Ok(done);
            }
        } else if sent.is_save() && !self.form_state.searches.is_empty() {
            self.alerts.push(self.layout.context.locale.text("admin-pick-first", ()));
        } else if sent.is_save() && self.form_state.has_new_inputs {
            self.alerts.push(self.layout.context.locale.text("admin-fill-first", ()));
        }
        received.keep(&values::attachments(&self.draft));
        Ok(self.page().await?.into_response())
    }

    fn read(&mut self, sent: &SubmittedForm<'_>) -> Result<()> {
        let damaged = |name: &str| Problem::bad_request(format!("the form's `{name}` is missing or damaged"));
        let state = |name: &str| serde_json::from_str(sent.text(name)?).ok().filter(Value::is_object);
        self.version = sent.text("rev").and_then(Tag::parse).ok_or_else(|| damaged("rev"))?;
        self.base = state("base").ok_or_else(|| damaged("base"))?;
        self.draft = match sent.text("draft") {
            Some(_) => state("draft").ok_or_else(|| damaged("draft"))?,
            None => self.base.clone(),
        };
        self.is_json = sent.text(JSON).is_some();
        let layout = &self.layout;
        let top = self.layout.top();
        let mut reader = Reader { layout, sent, form_state: FormState::default() };
        let Some(text) = sent.text(JSON) else {
            self.draft = reader.value(&top, &top.name, Some(&self.draft)).unwrap_or_default();
            self.form_state = reader.form_state;
            return Ok(());
        };
        match reader.form_state.json(&layout.context.locale, JSON, "", text) {
            Some(Value::Object(mut fields)) => {
                // A whole document may have been pasted, so unchanged system fields are ignored.
                fields.retain(|name, value| {
                    !SYSTEM_FIELDS.contains(&name.as_str()) || self.stored.get(name) != Some(value)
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
                    .form_state
                    .errors
                    .push((String::new(), layout.context.locale.text("admin-not-an-object", ())));
                reader.form_state.invalid_texts.insert(JSON.to_owned(), text.to_owned());
            }
            None => {}
        }
        self.form_state = reader.form_state;
        Ok(())
    }

    fn json_editor(&self) -> Value {
        let layout = &self.layout;
        let Rights { write, .. } = &self.layout.rights;
        let text =
            self.form_state.invalid_texts.get(JSON).cloned().unwrap_or_else(|| format!("{:#}", self.draft));
        let is_open = |name: &&String| *write && !layout.is_hidden(name) && !layout.is_locked(name);
        let upload = |(name, accepted): (&String, &Accepted)| json!({"name": inner_name("upload", name), "label": name, "accept": accepted.accept_attribute(), "is_many": accepted.is_many()});
        let stored_files = values::attachments(&self.stored);
        json!({
            "rows": (text.lines().count() + 2).clamp(14, 36),
            "text": text,
            "spot": self.form_state.json_errors.get(JSON),
            "uploads": layout.uploads.iter().filter(|(name, _)| is_open(name)).map(upload).collect::<Value>(),
            "files": stored_files.iter().take(50).map(|file| files::view(layout.context, self.id().as_deref(), file)).collect::<Vec<_>>(),
        })
    }

    /// Returns the inputs, and the errors that belong to none of them.
    async fn form(&self) -> Result<(Vec<render::Node>, Vec<(String, String)>)> {
        let layout = &self.layout;
        let form_state = &self.form_state;
        let mut links = Links::default();
        let render_once = |links: &mut Links| {
            let unplaced_errors = form_state.errors.iter().collect();
            let focus = form_state.focus.as_deref();
            let mut renderer =
                Renderer { layout, form_state, links, stored: &self.stored, unplaced_errors, focus };
            (
                renderer.members(&layout.top(), &self.draft),
                renderer.unplaced_errors.into_iter().cloned().collect(),
            )
        };
        render_once(&mut links);
        links.fetch(layout.context).await?;
        Ok(render_once(&mut links))
    }

    async fn page(self) -> Result<Page> {
        let context = self.layout.context;
        let id = self.id();
        let (inputs, unplaced) =
            if self.is_json { (Vec::new(), self.form_state.errors.clone()) } else { self.form().await? };
        let sentence = |(path, message): &(String, String)| {
            let whole = context.locale.text("admin-the-document", ());
            format!("{} {message}", if path.is_empty() { &whole } else { path })
        };
        let is_other = |name: &&String| {
            context.schema()["properties"].get(name).is_none() && !self.layout.uploads.contains_key(*name)
        };
        let others: Vec<_> = self
            .draft
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys())
            .filter(is_other)
            .take(20)
            .collect();
        let form = json!({
            "rev": self.version.to_string(),
            "base": self.base.to_string(),
            "draft": (self.draft != self.base && !self.is_json).then(|| self.draft.to_string()),
            "may_write": self.layout.rights.write,
            "others": others,
            "has_marks": unplaced.len() < self.form_state.errors.len(),
            "alerts": self.alerts.iter().cloned().chain(unplaced.iter().map(sentence)).collect::<Value>(),
            "is_unsaved": !self.status.is_success() || self.draft != self.base,
        });
        let mut actions = bulk::offered(context, false);
        actions.retain(|action| {
            if action["key"] == "delete" { self.layout.rights.delete } else { self.layout.rights.write }
        });
        Ok(context
            .page("admin/edit.html")
            .status(self.status)
            .with("document", about(context, &self.stored).await?)
            .with("actions", id.is_some().then_some(actions))
            .with("json", self.is_json.then(|| self.json_editor()))
            .with("form", form)
            .with("inputs", inputs)
            .with("has_conflict", self.conflict.is_some())
            .with("differences", self.conflict))
    }
}

/// Returns the data for the header and sidebar of a document's pages. `stored` is null for a new document.
pub(super) async fn about(context: &CollectionContext, stored: &Value) -> Result<Value> {
    let id = stored.get("_id").map(values::to_text);
    let url = |rest: &str| match &id {
        Some(id) => context.url_of(id, &format!("{rest}{}", context.list_state())),
        None => context.url(&format!("/new{}", context.list_state())),
    };
    let time = |name: &str| stored[name].as_str().and_then(|time| context.locale.datetime(time).ok());
    let owner = match stored["_owner"].as_str() {
        Some(owner) => Some(history::name_of(context, owner).await?),
        None => None,
    };
    let has_history = id.is_some() && context.collection.shows_history().await?;
    Ok(json!({
        "id": id,
        "key": stored["_id"].to_string(),
        "is_new": id.is_none(),
        "title": if id.is_some() { context.title(stored) } else { context.locale.text("admin-new-document", ()) },
        "rev": stored["_rev"],
        "created": time("_created_at"),
        "updated": time("_updated_at"),
        "expires": time("_expires_at"),
        "owner": owner,
        "form_url": context.has_form().then(|| url("")),
        "json_url": format!("{}{}view=json", url(""), if context.list_state().is_empty() { '?' } else { '&' }),
        "history_url": has_history.then(|| url("/history")),
    }))
}

//! Saves a form, or shows on the form why it cannot be saved.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_db::{RawDocument, Violation};
use drey_web::{Flash, Problem, Result};
use serde_json::{Map, Value, json};

use super::Editor;
use crate::access::{Change, Tag, Target};
use crate::ui::admin::changes::{body, differences, merged};
use crate::ui::admin::context::CollectionContext;
use crate::ui::admin::values::{self, SYSTEM_FIELDS};

/// Changes the fields of `stored` to `wanted`, unless the document is no longer at `version`.
pub(in crate::ui::admin) async fn write(
    context: &CollectionContext,
    stored: &Value,
    version: Tag,
    wanted: &Value,
) -> Result<Option<RawDocument>> {
    let before = body(stored);
    let fields = wanted.as_object().into_iter().flatten();
    let changed: Map<_, _> = fields
        .filter(|(name, value)| before.get(name) != Some(value))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    let removes = before.as_object().is_some_and(|old| old.keys().any(|name| wanted.get(name).is_none()));
    let change = if removes { Change::Replace(wanted.clone()) } else { Change::Fields(changed) };
    context.collection.change(Target::new(values::to_text(&stored["_id"])).matching([version]), change).await
}

impl Editor<'_> {
    /// Returns `None` if the form must be shown again.
    pub(super) async fn save(&mut self, button: &str) -> Result<Option<Response>> {
        let context = self.layout.context;
        let stored = RawDocument::from_stored(self.stored.to_string());
        if !self.layout.is_new && !Tag::any_matches(&[self.version], &stored) {
            self.reconcile().await?;
            return Ok(None);
        }
        self.check_protected_fields();
        if !self.form_state.errors.is_empty() {
            self.status = StatusCode::UNPROCESSABLE_ENTITY;
            return Ok(None);
        }
        let written = if self.layout.is_new {
            context.collection.create(self.draft.clone()).await.map(Some)
        } else {
            write(context, &self.stored, self.version, &self.draft).await
        };
        let saved = match written {
            Ok(saved) => {
                saved.as_ref().map(RawDocument::parse).transpose()?.map_or(self.stored.clone(), Value::from)
            }
            Err(stale) if stale.status() == StatusCode::PRECONDITION_FAILED => {
                self.stored = context.get(&self.id().unwrap_or_default()).await?;
                self.reconcile().await?;
                return Ok(None);
            }
            Err(refusal)
                if refusal.status().is_client_error()
                    || refusal.status() == StatusCode::SERVICE_UNAVAILABLE =>
            {
                self.show_error(&refusal);
                return Ok(None);
            }
            Err(failure) => return Err(failure),
        };
        let message = match &saved["_rev"] {
            _ if self.layout.is_new => "admin-created",
            rev if *rev == self.version.revision => "admin-unchanged",
            _ => "admin-saved",
        };
        context
            .staff
            .visit()
            .flash(Flash::Success, context.locale.text(message, json!({"title": context.title(&saved)})));
        let view = if self.is_json && context.has_form() { "view=json" } else { "" };
        let list_state = context.list_state();
        let query = match (&*list_state, view) {
            (_, "") => list_state,
            ("", _) => format!("?{view}"),
            _ => format!("{list_state}&{view}"),
        };
        let next = match button {
            "save-stay" => context.url_of(&values::to_text(&saved["_id"]), &query),
            "save-new" => context.url(&format!("/new{query}")),
            _ => context.list_url(),
        };
        Ok(Some(Redirect::to(&next).into_response()))
    }

    /// Rejects changes to read-only fields and system fields.
    fn check_protected_fields(&mut self) {
        let layout = &self.layout;
        let locale = &self.layout.context.locale;
        let is_changed =
            |path: &&String| values::values_at(&self.stored, path) != values::values_at(&self.draft, path);
        let is_given = |name: &&str| self.draft.get(name).is_some() && !(layout.is_new && *name == "_id");
        let read_only =
            layout.read_only.iter().filter(|path| !SYSTEM_FIELDS.contains(&path.as_str())).filter(is_changed);
        self.form_state
            .errors
            .extend(read_only.map(|path| (path.clone(), locale.text("admin-is-read-only", ()))));
        self.form_state.errors.extend(
            SYSTEM_FIELDS
                .into_iter()
                .filter(is_given)
                .map(|path| (path.to_owned(), locale.text("admin-is-kept", ()))),
        );
    }

    /// Rebases the form on the stored revision, with what was typed on top, so that the next save succeeds.
    async fn reconcile(&mut self) -> Result<()> {
        let theirs = body(&self.stored);
        let mut found = differences(self.layout.context, &self.base, &theirs).await?;
        self.draft = merged(Some(&self.base), Some(&self.draft), Some(&theirs)).unwrap_or_default();
        for difference in &mut found {
            let [mine, other] = [&self.draft, &theirs]
                .map(|all| difference.keys.iter().try_fold(all, |value, key| value.get(key)));
            difference.is_contested = mine != other;
        }
        (self.base, self.version) = (theirs, Tag::of_value(&self.stored));
        (self.conflict, self.status) = (Some(found), StatusCode::CONFLICT);
        Ok(())
    }

    fn show_error(&mut self, refusal: &Problem) {
        let context = self.layout.context;
        // Validate again, to find the rule behind each of the database's messages. Only rules have translations.
        let known =
            context.collection.schema().and_then(|schema| schema.check(&self.draft).ok()).unwrap_or_default();
        let entries = refusal.member("errors").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        for entry in entries {
            let [field, detail] = ["field", "detail"].map(|name| entry[name].as_str().unwrap_or_default());
            let mut violation = Violation::new(field, detail);
            if refusal.detail().starts_with("duplicate key") {
                violation = violation.breaking("taken", "");
            }
            let violation = known.iter().find(|candidate| **candidate == violation).unwrap_or(&violation);
            self.form_state.errors.push((field.to_owned(), context.locale.violation(violation)));
        }
        self.alerts.extend(entries.is_empty().then(|| refusal.detail().to_owned()));
        self.status = refusal.status();
    }
}

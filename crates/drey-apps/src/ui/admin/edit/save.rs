//! Writes what a form holds, or says on the form why not.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_db::{RawDocument, Violation};
use drey_web::{Flash, Problem, Result};
use serde_json::{Map, Value, json};

use super::Editor;
use crate::access::{Change, Tag, Target};
use crate::ui::admin::changes::{body, differences, merged};
use crate::ui::admin::desk::Desk;
use crate::ui::admin::shape::{self, KEPT};

/// Changes the fields of `stored` to `wanted`, unless it is no longer `version`.
pub(in crate::ui::admin) async fn write(
    desk: &Desk,
    stored: &Value,
    version: Tag,
    wanted: &Value,
) -> Result<Option<RawDocument>> {
    let (before, fields) = (body(stored), wanted.as_object().into_iter().flatten());
    let changed: Map<_, _> = fields
        .filter(|(name, it)| before.get(name) != Some(it))
        .map(|(name, it)| (name.clone(), it.clone()))
        .collect();
    let removes = before.as_object().is_some_and(|it| it.keys().any(|name| wanted.get(name).is_none()));
    let change = if removes { Change::Replace(wanted.clone()) } else { Change::Fields(changed) };
    desk.collection.change(Target::new(shape::spelled(&stored["_id"])).matching([version]), change).await
}

impl Editor<'_> {
    /// Answers nothing where the form has to be shown again.
    pub(super) async fn save(&mut self, button: &str) -> Result<Option<Response>> {
        let desk = self.layout.desk;
        let stored = RawDocument::from_stored(self.stored.to_string());
        if !self.layout.is_new && !Tag::any_matches(&[self.version], &stored) {
            self.reconcile().await?;
            return Ok(None);
        }
        self.guard_fields();
        if !self.remarks.errors.is_empty() {
            self.status = StatusCode::UNPROCESSABLE_ENTITY;
            return Ok(None);
        }
        let written = if self.layout.is_new {
            desk.collection.create(self.draft.clone()).await.map(Some)
        } else {
            write(desk, &self.stored, self.version, &self.draft).await
        };
        let saved = match written {
            Ok(saved) => {
                saved.as_ref().map(RawDocument::parse).transpose()?.map_or(self.stored.clone(), Value::from)
            }
            Err(stale) if stale.status() == StatusCode::PRECONDITION_FAILED => {
                self.stored = desk.get(&self.id().unwrap_or_default()).await?;
                self.reconcile().await?;
                return Ok(None);
            }
            Err(refusal)
                if refusal.status().is_client_error()
                    || refusal.status() == StatusCode::SERVICE_UNAVAILABLE =>
            {
                self.explain(&refusal);
                return Ok(None);
            }
            Err(failure) => return Err(failure),
        };
        let message = match &saved["_rev"] {
            _ if self.layout.is_new => "admin-created",
            rev if *rev == self.version.revision => "admin-unchanged",
            _ => "admin-saved",
        };
        desk.staff
            .visit()
            .flash(Flash::Success, desk.locale.text(message, json!({"title": desk.title(&saved)})));
        let (view, carried) =
            (if self.is_json && desk.has_form() { "view=json" } else { "" }, desk.carried());
        let query = match (&*carried, view) {
            (_, "") => carried,
            ("", _) => format!("?{view}"),
            _ => format!("{carried}&{view}"),
        };
        let next = match button {
            "save-stay" => desk.url_of(&shape::spelled(&saved["_id"]), &query),
            "save-new" => desk.url(&format!("/new{query}")),
            _ => desk.way_back(),
        };
        Ok(Some(Redirect::to(&next).into_response()))
    }

    /// Refuses a change to a read-only field, or to one that the server keeps.
    fn guard_fields(&mut self) {
        let (layout, locale) = (&self.layout, &self.layout.desk.locale);
        let is_changed =
            |path: &&String| shape::all_at(&self.stored, path) != shape::all_at(&self.draft, path);
        let is_given = |name: &&str| self.draft.get(name).is_some() && !(layout.is_new && *name == "_id");
        let read_only = layout.read_only.iter().filter(|it| !KEPT.contains(&it.as_str())).filter(is_changed);
        self.remarks.errors.extend(read_only.map(|it| (it.clone(), locale.text("admin-is-read-only", ()))));
        self.remarks.errors.extend(
            KEPT.into_iter().filter(is_given).map(|it| (it.to_owned(), locale.text("admin-is-kept", ()))),
        );
    }

    /// Moves the form on to the stored revision, with what was typed on top. The next save goes through.
    async fn reconcile(&mut self) -> Result<()> {
        let theirs = body(&self.stored);
        let mut found = differences(self.layout.desk, &self.base, &theirs).await?;
        self.draft = merged(Some(&self.base), Some(&self.draft), Some(&theirs)).unwrap_or_default();
        for it in &mut found {
            let [own, other] =
                [&self.draft, &theirs].map(|all| it.keys.iter().try_fold(all, |value, key| value.get(key)));
            it.is_contested = own != other;
        }
        (self.base, self.version) = (theirs, Tag::of_value(&self.stored));
        (self.conflict, self.status) = (Some(found), StatusCode::CONFLICT);
        Ok(())
    }

    fn explain(&mut self, refusal: &Problem) {
        let desk = self.layout.desk;
        // The schema knows the rule behind each of the store's messages, and the rule has a translation.
        let known = desk.collection.schema().and_then(|it| it.check(&self.draft).ok()).unwrap_or_default();
        let entries = refusal.member("errors").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        for entry in entries {
            let [field, detail] = ["field", "detail"].map(|name| entry[name].as_str().unwrap_or_default());
            let mut violation = Violation::new(field, detail);
            if refusal.detail().starts_with("duplicate key") {
                violation = violation.breaking("taken", "");
            }
            let violation = known.iter().find(|it| **it == violation).unwrap_or(&violation);
            self.remarks.errors.push((field.to_owned(), desk.locale.violation(violation)));
        }
        self.alerts.extend(entries.is_empty().then(|| refusal.detail().to_owned()));
        self.status = refusal.status();
    }
}

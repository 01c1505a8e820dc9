//! The attachments of a note.

use drey::apps::uploads;
use drey::prelude::*;
use drey::web::Result;
use drey::web::axum::extract::{Path, State};
use drey::web::axum::response::{Redirect, Response};
use drey::web::axum::routing::{get, post};
use drey::web::forms::Upload;

use crate::note::Note;

/// The ids of a note and of one of its files.
type Place = Path<(String, String)>;

pub fn setup(app: &mut Setup) {
    let routes = Routes::new().named("notes.file", "/notes/{id}/files/{file}", get(download)).named(
        "notes.detach",
        "/notes/{id}/files/{file}/delete",
        post(detach),
    );
    app.routes(routes);
}

impl Note {
    pub async fn attach(&mut self, tx: &Db, uploads: Vec<Upload>) -> Result<()> {
        for upload in uploads {
            self.files.push(upload.store(tx).await?);
        }
        Ok(())
    }
}

async fn download(State(db): State<Db>, user: Identity, visit: Visit, place: Place) -> Result<Response> {
    let Path((id, file)) = place;
    let note = Note::owned(&db, &user, &id).await?;
    let file = note.files.iter().find(|it| it.id() == file);
    uploads::send(&visit, &db, file.ok_or_else(|| Problem::not_found("the note has no such file"))?).await
}

async fn detach(State(site): State<Site>, user: Identity, Path((id, file)): Place) -> Result<Redirect> {
    let mut note = Note::owned(site.db(), &user, &id).await?;
    note.files.retain(|it| it.id() != file);
    site.db().save(&mut note).await?;
    Ok(Redirect::to(&site.url("notes.edit", json!({"id": id}))?))
}

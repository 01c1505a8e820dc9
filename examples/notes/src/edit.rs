//! Writing, changing and deleting a note.

use drey::prelude::*;
use drey::web::axum::extract::{Path, Query, State};
use drey::web::axum::http::StatusCode;
use drey::web::axum::response::Redirect;
use drey::web::axum::routing::{get, post};
use drey::web::forms::{Form, Upload};
use drey::web::{Flash, Result};
use jiff::Timestamp;

use crate::note::Note;
use crate::reminder;

/// What a user may say about a note. Its owner is not among that.
#[derive(Default, Embed, Serialize, Deserialize)]
struct Draft {
    #[drey(max_length = 120)]
    title: String,
    #[drey(widget = "textarea", max_length = 20_000)]
    text: Option<String>,
    /// notes-remind-help
    remind_at: Option<Timestamp>,
    #[drey(label = "notes-attach", max_size = "5MB")]
    #[serde(default)]
    files: Vec<Upload>,
}

/// The revision that the form was filled from.
#[derive(Deserialize)]
struct Seen {
    rev: u64,
}

pub fn setup(app: &mut Setup) {
    let routes = Routes::new()
        .named("notes.new", "/new", get(blank).post(create))
        .named("notes.edit", "/{id}", get(edit).post(save))
        .named("notes.delete", "/{id}/delete", post(delete));
    app.routes(Routes::new().group("/notes", routes));
}

async fn blank(_: Identity, visit: Visit) -> Result<Page> {
    Ok(Page::new("notes/edit.html").with("form", Form::<Draft>::blank(&visit)?))
}

async fn create(State(db): State<Db>, user: Identity, visit: Visit, form: Form<Draft>) -> Result<Redirect> {
    let Draft { title, text, remind_at, files } = form.on(Page::new("notes/edit.html")).valid().await?;
    let tx = db.begin().await?;
    let mut note = Note { owner: user.id, title, text, remind_at, files: Vec::new() };
    note.attach(&tx, files).await?;
    let note = tx.insert(note).await?;
    reminder::plan(&visit, &tx, &note).await?;
    tx.commit().await?;
    Ok(back_to_the_list(&visit, "notes-saved"))
}

async fn edit(State(db): State<Db>, user: Identity, visit: Visit, Path(id): Path<String>) -> Result<Page> {
    let note = Note::owned(&db, &user, &id).await?;
    let (title, text, remind_at) = (note.title.clone(), note.text.clone(), note.remind_at);
    let form = Form::of(&visit, &Draft { title, text, remind_at, ..Draft::default() })?;
    Ok(Page::new("notes/edit.html").with("form", form).with("note", note))
}

async fn save(
    State(db): State<Db>,
    user: Identity,
    visit: Visit,
    Path(id): Path<String>,
    Query(Seen { rev }): Query<Seen>,
    form: Form<Draft>,
) -> Result<Redirect> {
    let mut note = Note::owned(&db, &user, &id).await?;
    let mut form = form.on(Page::new("notes/edit.html").with("note", &note));
    if note.rev() != rev {
        let warning = visit.locale().text("notes-conflict", ());
        return Err(form.fail(Problem::new(StatusCode::CONFLICT, warning)));
    }
    let draft = form.valid().await?;
    note.title = draft.title;
    note.text = draft.text;
    note.remind_at = draft.remind_at;
    let tx = db.begin().await?;
    note.attach(&tx, draft.files).await?;
    form.check(tx.save(&mut note).await)?;
    reminder::plan(&visit, &tx, &note).await?;
    tx.commit().await?;
    Ok(back_to_the_list(&visit, "notes-saved"))
}

async fn delete(State(db): State<Db>, user: Identity, visit: Visit, id: Path<String>) -> Result<Redirect> {
    db.delete(&Note::owned(&db, &user, &id).await?).await?;
    Ok(back_to_the_list(&visit, "notes-deleted"))
}

fn back_to_the_list(visit: &Visit, message: &str) -> Redirect {
    visit.flash(Flash::Success, visit.locale().text(message, ()));
    Redirect::to("/")
}

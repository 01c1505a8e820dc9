//! A user's notes, newest first or by a search.

use drey::prelude::*;
use drey::web::axum::{extract::State, routing::get};
use drey::web::forms::{Form, Paging};
use drey::web::{MenuItem, Result};

use crate::note::Note;

#[derive(Embed, Deserialize)]
struct Search {
    q: Option<String>,
}

pub fn setup(app: &mut Setup) {
    app.routes(Routes::new().named("notes", "/", get(list)));
    app.navigation(MenuItem::new("notes-mine", "/").signed_in());
}

async fn list(State(db): State<Db>, user: Identity, paging: Paging, mut form: Form<Search>) -> Result<Page> {
    let (Search { q }, own) = (form.valid().await?, Note::all_of(&db, &user.id));
    let (notes, pager) = match &q {
        Some(words) => {
            let total = own.clone().search(words).count().await?;
            let hits = own.search(words).skip(paging.skip()).limit(paging.size()).all().await?;
            (hits.into_iter().map(|hit| hit.document).collect(), paging.pager(total))
        }
        None => {
            let listing = paging.of(own.sort("-_created_at")).await?;
            (listing.items, listing.pager)
        }
    };
    Ok(Page::new("notes/list.html").with("notes", notes).with("pager", pager).with("q", q).fragment("notes"))
}

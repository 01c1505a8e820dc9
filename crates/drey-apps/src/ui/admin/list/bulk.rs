//! Does something to the selected documents: to all of them, or to none.

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_db::metering;
use drey_web::{Flash, Page, Problem, Result};
use serde_json::{Value, json};

use super::asked::Asked;
use super::find;
use crate::access::{Change, Guarded, Operation, Query, Target};
use crate::ui::admin::desk::{Desk, parameter};
use crate::ui::admin::{Action, Selection, shape};

/// The most that one action takes.
pub(super) const MOST: u64 = 1000;
const NAMED: usize = 10;

enum Deed<'a> {
    /// Into the trash, or for good where there is none.
    Delete(&'static str),
    Restore,
    Purge,
    Custom(&'a Action),
}

impl<'a> Deed<'a> {
    fn all(desk: &'a Desk, is_trash: bool) -> Vec<Self> {
        if is_trash {
            return vec![Self::Restore, Self::Purge];
        }
        let holds = |right: &String| desk.staff.identity().is_some_and(|caller| caller.may(right));
        let is_open =
            |it: &&Action| desk.collection.may(Operation::Update) && it.right.as_ref().is_none_or(holds);
        let delete = Self::Delete(if desk.collection.has_trash() { "trash" } else { "delete" });
        let own = desk.adjusted.actions.iter().filter(is_open).map(Self::Custom);
        own.chain(desk.collection.may(Operation::Delete).then_some(delete)).collect()
    }

    /// What a form calls it.
    fn key(&self) -> String {
        match self {
            Self::Delete(_) => "delete".to_owned(),
            Self::Custom(action) => format!("app:{}", action.label),
            _ => self.word().to_owned(),
        }
    }

    /// What its messages are named by.
    fn word(&self) -> &'static str {
        match self {
            Self::Delete(word) => word,
            Self::Restore => "restore",
            Self::Purge => "purge",
            Self::Custom(_) => "custom",
        }
    }

    fn label(&self, desk: &Desk) -> String {
        match self {
            Self::Custom(action) => desk.translated(&action.label),
            _ => desk.locale.text(&format!("admin-do-{}", self.word()), ()),
        }
    }

    fn text(&self, desk: &Desk, part: &str, count: usize) -> String {
        let arguments = json!({"count": count, "action": self.label(desk)});
        desk.locale.text(&format!("admin-do-{}.{part}", self.word()), arguments)
    }

    fn asks_first(&self) -> bool {
        match self {
            Self::Custom(action) => action.is_destructive,
            _ => !matches!(self, Self::Restore),
        }
    }

    async fn run(&self, collection: Guarded, ids: &[String]) -> Result<()> {
        collection.lock_in_order(ids).await?;
        let mut documents = Vec::new();
        if matches!(self, Self::Delete(_)) {
            for id in ids {
                collection.get(id).await?;
            }
        }
        for id in ids {
            match self {
                Self::Delete(_) => match collection.change(Target::new(id), Change::Delete).await {
                    // It was there a moment ago, so an earlier one's cascade has taken it.
                    Err(gone)
                        if gone.status() == StatusCode::NOT_FOUND && collection.get(id).await.is_err() => {}
                    outcome => drop(outcome?),
                },
                Self::Restore | Self::Purge => {
                    collection.take_from_trash(id, matches!(self, Self::Restore)).await?
                }
                Self::Custom(_) => {
                    documents.push(collection.get(id).await?.parse()?);
                    if !collection.rights(Some(id)).await?.write {
                        let detail = format!("the rules do not let you update `{id}`");
                        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
                    }
                }
            }
        }
        let Self::Custom(action) = self else { return Ok(()) };
        (action.run)(Selection { collection, documents }).await
    }
}

pub(in crate::ui::admin) fn offered(desk: &Desk, is_trash: bool) -> Vec<Value> {
    let entry =
        |it: &Deed<'_>| json!({"key": it.key(), "label": it.label(desk), "is_destructive": it.asks_first()});
    Deed::all(desk, is_trash).iter().map(entry).collect()
}

pub(in crate::ui::admin) async fn on_documents(desk: Desk, body: Bytes) -> Result<Response> {
    act(&desk, false, &body).await
}

pub(in crate::ui::admin) async fn on_trash(desk: Desk, body: Bytes) -> Result<Response> {
    act(&desk.in_trash().await?, true, &body).await
}

async fn act(desk: &Desk, is_trash: bool, body: &[u8]) -> Result<Response> {
    // A pair of two bytes takes thirty times as many once it is parsed.
    let pairs = form_urlencoded::parse(body).map(|pair| metering::keep(size_of_val(&pair)).map(|()| pair));
    let sent: Vec<_> = pairs.collect::<Result<_, _>>()?;
    let given =
        |name: &'static str| sent.iter().filter(move |(key, _)| key == name).map(|(_, value)| &**value);
    let deed = Deed::all(desk, is_trash).into_iter().find(|it| given("action").any(|key| key == it.key()));
    let deed =
        deed.ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, desk.locale.text("admin-no-action", ())))?;
    let asked = Asked::read(&parameter(&desk.staff, "list").unwrap_or_default());
    let back = desk.url(&format!("{}{}", if is_trash { "/trash" } else { "" }, asked.query()));
    let say = |kind, text: String| {
        desk.staff.visit().flash(kind, text);
        Ok(Redirect::to(&back).into_response())
    };
    let ids = if given("all").next().is_some() {
        find::matching(desk, &asked, MOST).await?
    } else {
        // An id comes as JSON, since a browser changes the line breaks in a plain value.
        given("id").try_for_each(|text| metering::allocate_tree(text.as_bytes(), 1))?;
        let read = |text: &str| serde_json::from_str(text).map(|it| shape::spelled(&it));
        let ids = given("id").map(read).collect::<Result<Vec<_>, _>>();
        let mut ids = ids.map_err(|error| Problem::bad_request(format!("an `id` is not JSON: {error}")))?;
        let mut seen = std::collections::HashSet::new();
        ids.retain(|id| seen.insert(id.clone()));
        Some(ids).filter(|it| it.len() as u64 <= MOST)
    };
    let ids = match ids {
        None => return say(Flash::Error, desk.locale.text("admin-too-many", json!({"most": MOST}))),
        Some(ids) if ids.is_empty() => {
            return say(Flash::Warning, desk.locale.text("admin-none-selected", ()));
        }
        Some(ids) => ids,
    };
    if deed.asks_first() && given("confirmed").next().is_none() {
        return Ok(question(desk, &deed, &ids, &back).await?.into_response());
    }
    let tx = desk.collection.db().begin().await?;
    let outcome = async {
        let access = if desk.collection.is_in_main() { desk.staff.on(&tx) } else { (*desk.staff).clone() };
        let collection = access.collection(desk.collection.name()).await?.on(&tx);
        deed.run(if is_trash { collection.trash().await? } else { collection }, &ids).await
    };
    match outcome.await {
        Ok(()) => tx.commit().await?,
        Err(refusal) if refusal.status().is_client_error() => {
            return say(
                Flash::Error,
                desk.locale.text("admin-nothing-changed", json!({"cause": refusal.detail()})),
            );
        }
        Err(failure) => return Err(failure),
    }
    say(Flash::Success, deed.text(desk, "done", ids.len()))
}

async fn question(desk: &Desk, deed: &Deed<'_>, ids: &[String], back: &str) -> Result<Page> {
    let named =
        ids.iter().take(NAMED).map(drey_db::Id::from).flat_map(|id| id.twin().into_iter().chain([id]));
    let query = Query { filter: drey_db::field("_id").is_in(named), ..Query::default() };
    let mut items = Vec::new();
    for document in desk.collection.list(&query).await?.items {
        items.push(desk.title(&document.parse()?.into()));
    }
    if ids.len() > NAMED {
        items.push(desk.locale.text("admin-and-more", json!({"count": ids.len() - NAMED})));
    }
    let mut question = deed.text(desk, "question", ids.len());
    if matches!(deed, Deed::Delete("delete") | Deed::Purge) {
        let name = desk.collection.name();
        let cascades =
            |it: &drey_db::LinkField| it.collection == name && it.on_delete == drey_db::OnDelete::Cascade;
        let mut followers = desk.staff.outlines().await?;
        followers.retain(|it| it.schema.iter().any(|schema| schema.links().iter().any(cascades)));
        if !followers.is_empty() {
            let names = followers.iter().map(|it| &*it.name).collect::<Vec<_>>().join(", ");
            question += &format!(" {}", desk.locale.text("admin-cascades", json!({"names": names})));
        }
    }
    let fields = ids.iter().map(|id| ("id", json!(id).to_string()));
    Ok(Page::new("admin/confirm.html")
        .with("title", deed.text(desk, "title", ids.len()))
        .with("question", question)
        .with("items", items)
        .with(
            "fields",
            fields.chain([("action", deed.key()), ("confirmed", "yes".to_owned())]).collect::<Vec<_>>(),
        )
        .with("button", deed.label(desk))
        .with("cancel", back))
}

//! Runs a bulk action on the selected documents, either on all of them or on none.

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use drey_db::metering;
use drey_web::{Flash, Page, Problem, Result};
use serde_json::{Value, json};

use super::find;
use super::parameters::ListParameters;
use crate::access::{Change, Guarded, Operation, Query, Target};
use crate::ui::admin::context::{CollectionContext, parameter};
use crate::ui::admin::{Action, Selection, values};

/// The maximum number of documents in one action.
pub(super) const MAX_DOCUMENTS: u64 = 1000;
const MAX_LISTED_TITLES: usize = 10;

enum BulkAction<'a> {
    /// Moves to the trash, or deletes permanently if the collection has no trash.
    Delete(&'static str),
    Restore,
    Purge,
    Custom(&'a Action),
}

impl<'a> BulkAction<'a> {
    fn all(context: &'a CollectionContext, is_trash: bool) -> Vec<Self> {
        if is_trash {
            return vec![Self::Restore, Self::Purge];
        }
        let has_right = |right: &String| context.staff.identity().is_some_and(|caller| caller.may(right));
        let is_open = |action: &&Action| {
            context.collection.may(Operation::Update) && action.right.as_ref().is_none_or(has_right)
        };
        let delete = Self::Delete(if context.collection.has_trash() { "trash" } else { "delete" });
        let custom = context.adjusted.actions.iter().filter(is_open).map(Self::Custom);
        custom.chain(context.collection.may(Operation::Delete).then_some(delete)).collect()
    }

    /// Returns the value that identifies the action in a form.
    fn key(&self) -> String {
        match self {
            Self::Delete(_) => "delete".to_owned(),
            Self::Custom(action) => format!("app:{}", action.label),
            _ => self.word().to_owned(),
        }
    }

    /// Returns the word that the ids of the action's messages contain.
    fn word(&self) -> &'static str {
        match self {
            Self::Delete(word) => word,
            Self::Restore => "restore",
            Self::Purge => "purge",
            Self::Custom(_) => "custom",
        }
    }

    fn label(&self, context: &CollectionContext) -> String {
        match self {
            Self::Custom(action) => context.translated(&action.label),
            _ => context.locale.text(&format!("admin-do-{}", self.word()), ()),
        }
    }

    fn text(&self, context: &CollectionContext, part: &str, count: usize) -> String {
        let arguments = json!({"count": count, "action": self.label(context)});
        context.locale.text(&format!("admin-do-{}.{part}", self.word()), arguments)
    }

    fn needs_confirmation(&self) -> bool {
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
                    // It existed a moment ago, so an earlier delete has cascaded to it.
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

pub(in crate::ui::admin) fn offered(context: &CollectionContext, is_trash: bool) -> Vec<Value> {
    let entry = |action: &BulkAction<'_>| json!({"key": action.key(), "label": action.label(context), "is_destructive": action.needs_confirmation()});
    BulkAction::all(context, is_trash).iter().map(entry).collect()
}

pub(in crate::ui::admin) async fn on_documents(context: CollectionContext, body: Bytes) -> Result<Response> {
    act(&context, false, &body).await
}

pub(in crate::ui::admin) async fn on_trash(context: CollectionContext, body: Bytes) -> Result<Response> {
    act(&context.in_trash().await?, true, &body).await
}

async fn act(context: &CollectionContext, is_trash: bool, body: &[u8]) -> Result<Response> {
    // Charged to the budget, because a pair of two bytes needs thirty times as much once it is parsed.
    let pairs = form_urlencoded::parse(body).map(|pair| metering::keep(size_of_val(&pair)).map(|()| pair));
    let sent: Vec<_> = pairs.collect::<Result<_, _>>()?;
    let given =
        |name: &'static str| sent.iter().filter(move |(key, _)| key == name).map(|(_, value)| &**value);
    let bulk_action = BulkAction::all(context, is_trash)
        .into_iter()
        .find(|action| given("action").any(|key| key == action.key()));
    let bulk_action = bulk_action
        .ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, context.locale.text("admin-no-action", ())))?;
    let parameters = ListParameters::read(&parameter(&context.staff, "list").unwrap_or_default());
    let back = context.url(&format!("{}{}", if is_trash { "/trash" } else { "" }, parameters.query()));
    let flash_and_return = |kind, text: String| {
        context.staff.visit().flash(kind, text);
        Ok(Redirect::to(&back).into_response())
    };
    let ids = if given("all").next().is_some() {
        find::matching(context, &parameters, MAX_DOCUMENTS).await?
    } else {
        // An id is sent as JSON, because a browser changes the line breaks in a plain value.
        given("id").try_for_each(|text| metering::allocate_tree(text.as_bytes(), 1))?;
        let read = |text: &str| serde_json::from_str(text).map(|id| values::to_text(&id));
        let ids = given("id").map(read).collect::<Result<Vec<_>, _>>();
        let mut ids = ids.map_err(|error| Problem::bad_request(format!("an `id` is not JSON: {error}")))?;
        let mut seen = std::collections::HashSet::new();
        ids.retain(|id| seen.insert(id.clone()));
        Some(ids).filter(|ids| ids.len() as u64 <= MAX_DOCUMENTS)
    };
    let ids = match ids {
        None => {
            return flash_and_return(
                Flash::Error,
                context.locale.text("admin-too-many", json!({"most": MAX_DOCUMENTS})),
            );
        }
        Some(ids) if ids.is_empty() => {
            return flash_and_return(Flash::Warning, context.locale.text("admin-none-selected", ()));
        }
        Some(ids) => ids,
    };
    if bulk_action.needs_confirmation() && given("confirmed").next().is_none() {
        return Ok(confirmation_page(context, &bulk_action, &ids, &back).await?.into_response());
    }
    let tx = context.collection.db().begin().await?;
    let outcome = async {
        let access =
            if context.collection.is_in_main() { context.staff.on(&tx) } else { (*context.staff).clone() };
        let collection = access.collection(context.collection.name()).await?.on(&tx);
        bulk_action.run(if is_trash { collection.trash().await? } else { collection }, &ids).await
    };
    match outcome.await {
        Ok(()) => tx.commit().await?,
        Err(refusal) if refusal.status().is_client_error() => {
            return flash_and_return(
                Flash::Error,
                context.locale.text("admin-nothing-changed", json!({"cause": refusal.detail()})),
            );
        }
        Err(failure) => return Err(failure),
    }
    flash_and_return(Flash::Success, bulk_action.text(context, "done", ids.len()))
}

async fn confirmation_page(
    context: &CollectionContext,
    bulk_action: &BulkAction<'_>,
    ids: &[String],
    back: &str,
) -> Result<Page> {
    let named = ids
        .iter()
        .take(MAX_LISTED_TITLES)
        .map(drey_db::Id::from)
        .flat_map(|id| id.twin().into_iter().chain([id]));
    let query = Query { filter: drey_db::field("_id").is_in(named), ..Query::default() };
    let mut items = Vec::new();
    for document in context.collection.list(&query).await?.items {
        items.push(context.title(&document.parse()?.into()));
    }
    if ids.len() > MAX_LISTED_TITLES {
        items.push(context.locale.text("admin-and-more", json!({"count": ids.len() - MAX_LISTED_TITLES})));
    }
    let mut question = bulk_action.text(context, "question", ids.len());
    if matches!(bulk_action, BulkAction::Delete("delete") | BulkAction::Purge) {
        let name = context.collection.name();
        let cascades = |link: &drey_db::LinkField| {
            link.collection == name && link.on_delete == drey_db::OnDelete::Cascade
        };
        let mut dependents = context.staff.outlines().await?;
        dependents.retain(|outline| outline.schema.iter().any(|schema| schema.links().iter().any(cascades)));
        if !dependents.is_empty() {
            let names = dependents.iter().map(|outline| &*outline.name).collect::<Vec<_>>().join(", ");
            question += &format!(" {}", context.locale.text("admin-cascades", json!({"names": names})));
        }
    }
    let fields = ids.iter().map(|id| ("id", json!(id).to_string()));
    Ok(Page::new("admin/confirm.html")
        .with("title", bulk_action.text(context, "title", ids.len()))
        .with("question", question)
        .with("items", items)
        .with(
            "fields",
            fields
                .chain([("action", bulk_action.key()), ("confirmed", "yes".to_owned())])
                .collect::<Vec<_>>(),
        )
        .with("button", bulk_action.label(context))
        .with("cancel", back))
}

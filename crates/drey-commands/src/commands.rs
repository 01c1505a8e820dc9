//! Runs the data commands, each of which works on the database and then exits.

use std::io;

use drey_db::{Filter, Find, Index, Pipeline, Update, transfer};
use serde_json::{Value, json};

use crate::arguments::{DataCommand, IndexCommand, Query, Selection};
use crate::attachments::FileCommand;
use crate::changes::ChangesCommand;
use crate::failure::{Failure, Outcome};
use crate::maintenance::MaintenanceCommand;
use crate::output::Output;
use crate::store::{Intent, Store, Target};
use crate::{files, indexes};

pub async fn run(command: DataCommand, target: &Target, output: &mut Output) -> Outcome {
    let mut store = Store::new(target);
    let writes = writes(&command);
    let outcome = dispatch(command, &mut store, output).await;
    if writes && outcome.is_ok() {
        sweep(&store).await;
    }
    outcome.and(store.close().await)
}

pub fn writes(command: &DataCommand) -> bool {
    matches!(
        command,
        DataCommand::Import(_)
            | DataCommand::Insert { .. }
            | DataCommand::Update { .. }
            | DataCommand::Delete { .. }
            | DataCommand::Drop { .. }
    )
}

fn intent(command: &DataCommand) -> Intent {
    match command {
        DataCommand::Export(_)
        | DataCommand::Find(_)
        | DataCommand::Count(_)
        | DataCommand::Aggregate { .. }
        | DataCommand::Search(_)
        | DataCommand::Explain(_)
        | DataCommand::Collections
        | DataCommand::Stats { .. }
        | DataCommand::Copy { .. }
        | DataCommand::Check { rebuild: false }
        | DataCommand::Schema { remove: false, .. }
        | DataCommand::Index(IndexCommand::List { .. } | IndexCommand::Stale { drop: false, .. })
        | DataCommand::File(FileCommand::Get { .. } | FileCommand::List { .. } | FileCommand::Url { .. })
        | DataCommand::Changes(ChangesCommand::History { restore: None, erase: false, .. })
        | DataCommand::Maintenance(MaintenanceCommand::Backup { .. }) => Intent::Read,
        DataCommand::Changes(ChangesCommand::Watch { .. }) => Intent::Watch,
        _ => Intent::Write,
    }
}

/// Removes expired data now, because a command exits before the background thread would.
pub async fn sweep(store: &Store<'_>) {
    if let Some(db) = store.opened()
        && let Err(error) = db.sweep().await
    {
        crate::output::note(&format!("cannot sweep: {error}"));
    }
}

pub async fn dispatch(command: DataCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    store.set_intent(intent(&command)).await?;
    match command {
        DataCommand::Import(import) => files::import(import, store, output).await,
        DataCommand::Export(export) => files::export(export, store, output).await,
        DataCommand::Insert { collection, document } => {
            let document = drey_db::Document::from_value(json_argument("the document", &document)?)?;
            output.document(
                &store.open_or_create().await?.collection(&collection).insert(document).await?.into(),
            )
        }
        DataCommand::Find(query) => {
            let limit = query.limit;
            output.documents(find(query, store).await?.raw().stream(), limit).await
        }
        DataCommand::Count(selection) => {
            output.summary(&select(selection, store).await?.count().await?.into())
        }
        DataCommand::Update { collection, filter, update, one, upsert } => {
            let filter = filter_argument(Some(&filter))?;
            let update = Update::from(json_argument("the update", &update)?);
            update.compile()?;
            let db = if upsert { store.open_or_create().await? } else { store.open_or_empty().await? };
            let matches = db.collection(&collection).find(filter);
            let updated = match (upsert, one) {
                (false, false) => matches.update(update).await?,
                (false, true) => matches.update_one(update).await?,
                (true, false) => matches.upsert(update).await?,
                (true, true) => matches.upsert_one(update).await?,
            };
            let mut summary = json!({"matched": updated.matched, "modified": updated.modified});
            if let Some(id) = updated.upserted {
                summary["upserted"] = id.into();
            }
            output.summary(&summary)
        }
        DataCommand::Delete { collection, filter, one, purge, reason } => {
            let matches =
                select(Selection { collection, filter: Some(filter), deleted: false }, store).await?;
            let matches = if one { matches.limit(1) } else { matches };
            let deleted = match reason {
                _ if purge => matches.with_deleted().purge().await?,
                Some(reason) => matches.delete_because(&reason).await?,
                None => matches.delete().await?,
            };
            output.summary(&json!({"deleted": deleted}))
        }
        DataCommand::Undelete { collection, filter } => {
            let matches =
                select(Selection { collection, filter: Some(filter), deleted: true }, store).await?;
            output.summary(&json!({"restored": matches.restore().await?}))
        }
        DataCommand::Schema { collection: name, remove } => {
            let collection = store.open_or_empty().await?.collection(&name);
            let schema = collection.schema().await?;
            let schema = schema.ok_or_else(|| Failure::new(format!("`{name}` has no schema")))?;
            if remove {
                collection.remove_schema().await?;
            }
            output.document(schema.json())
        }
        DataCommand::Aggregate { collection, pipeline } => {
            let pipeline = Pipeline::from(json_argument("the pipeline", &pipeline)?);
            let rows = store.open_or_empty().await?.collection(&collection).aggregate(pipeline);
            output.documents(rows.raw().stream(), None).await
        }
        DataCommand::Explain(query) => output.document(&json!(find(query, store).await?.explain().await?)),
        DataCommand::Search(search) => crate::search::run(search, store, output).await,
        DataCommand::Changes(command) => crate::changes::run(command, store, output).await,
        DataCommand::Check { rebuild } => crate::check::run(rebuild, store, output).await,
        DataCommand::Index(command) => indexes::run(command, store, output).await,
        DataCommand::Collections => {
            let db = store.open_or_empty().await?;
            let mut rows = Vec::new();
            for name in db.collections().await? {
                rows.push(json!({"name": name, "documents": db.collection(&name).all().count().await?}));
            }
            output.rows(&rows, "collection")
        }
        DataCommand::Stats { collection } => {
            let db = store.open_or_empty().await?;
            let names = if let Some(name) = collection { vec![name] } else { db.collections().await? };
            let mut rows = Vec::new();
            for name in names {
                let stats = db.collection(&name).stats().await?;
                let indexes: Vec<_> = stats.indexes.iter().map(Index::name).collect();
                rows.push(
                    json!({"name": name, "documents": stats.documents, "bytes": stats.bytes, "indexes": indexes}),
                );
            }
            output.rows(&rows, "collection")
        }
        DataCommand::Copy { to_url } => crate::copy::run(store.open_existing().await?, &to_url, output).await,
        DataCommand::File(command) => crate::attachments::run(command, store, output).await,
        DataCommand::Maintenance(command) => crate::maintenance::run(command, store, output).await,
        DataCommand::Drop { collection } => {
            if !store.open_or_empty().await?.collection(&collection).drop().await? {
                return Err(Failure::new(format!("there is no collection `{collection}`")));
            }
            output.summary(&json!({"dropped": collection}))
        }
    }
}

async fn select(selection: Selection, store: &mut Store<'_>) -> Outcome<Find> {
    let filter = filter_argument(selection.filter.as_deref())?;
    let find = store.open_or_empty().await?.collection(&selection.collection).find(filter);
    Ok(if selection.deleted { find.only_deleted() } else { find })
}

async fn find(query: Query, store: &mut Store<'_>) -> Outcome<Find> {
    let mut find = select(query.selection, store).await?.skip(query.skip.unwrap_or(0));
    if let Some(sort) = query.sort {
        find = find.sort(sort);
    }
    if let Some(limit) = query.limit {
        find = find.limit(limit);
    }
    if let Some(fields) = query.fields {
        find = find.fields(fields);
    }
    Ok(find)
}

pub fn filter_argument(text: Option<&str>) -> Outcome<Filter> {
    let Some(text) = text else { return Ok(Filter::all()) };
    let filter = Filter::from(json_argument("the filter", text)?);
    filter.compile()?;
    Ok(filter)
}

fn json_argument(name: &str, text: &str) -> Outcome<Value> {
    if text == "-" {
        return Ok(transfer::read_json(&format!("{name} on stdin"), io::stdin())?);
    }
    transfer::read_json(name, text.as_bytes()).map_err(|error| {
        let lost_its_quotes = text.contains(':') && !text.contains('"');
        let hint = r#"; put keys in double quotes and the whole in single ones: '{"year":1851}'"#;
        Failure::new(format!("{error}{}", if lost_its_quotes { hint } else { "" }))
    })
}

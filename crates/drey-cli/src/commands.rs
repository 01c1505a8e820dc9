//! The commands that work on the database and end.

use std::io;

use drey::{Db, ErrorKind, Filter, Find, Index, Options, Pipeline, Update, transfer};
use serde_json::{Value, json};

use crate::arguments::{DataCommand, IndexCommand, Query, Selection};
use crate::failure::{Failure, Outcome};
use crate::files;
use crate::output::{self, Output};

pub async fn run(command: DataCommand, url: &str, output: &mut Output) -> Outcome {
    let mut store = Store { url, db: None };
    let outcome = dispatch(command, &mut store, output).await;
    let closed = match store.db {
        Some(db) => db.close().await,
        None => Ok(()),
    };
    outcome.and(closed.map_err(Failure::from))
}

/// Opens the database once a command has checked its input, so that a mistake leaves no file behind.
pub struct Store<'a> {
    url: &'a str,
    db: Option<Db>,
}

impl Store<'_> {
    pub async fn created(&mut self) -> Outcome<Db> {
        Ok(self.open(true).await?)
    }

    pub async fn required(&mut self) -> Outcome<Db> {
        Ok(self.open(false).await?)
    }

    /// A database that is not there reads as empty.
    pub async fn existing(&mut self) -> Outcome<Db> {
        match self.open(false).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                output::note(&format!("{error}; it counts as empty"));
                Ok(Db::open("memory:").await?)
            }
            opened => Ok(opened?),
        }
    }

    async fn open(&mut self, create: bool) -> drey::Result<Db> {
        let db = Db::open_with(self.url, Options::new().memory_map(false).create(create)).await?;
        Ok(self.db.insert(db).clone())
    }
}

async fn dispatch(command: DataCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        DataCommand::Import(import) => files::import(import, store, output).await,
        DataCommand::Export(export) => files::export(export, store, output).await,
        DataCommand::Insert { collection, document } => {
            let document = drey::Document::from_value(json_argument("the document", &document)?)?;
            output.document(&store.created().await?.collection(&collection).insert(document).await?.into())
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
            let db = if upsert { store.created().await? } else { store.existing().await? };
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
        DataCommand::Delete { collection, filter, one } => {
            let matches = select(Selection { collection, filter: Some(filter) }, store).await?;
            let deleted = if one { matches.delete_one().await? } else { matches.delete().await? };
            output.summary(&json!({"deleted": deleted}))
        }
        DataCommand::Aggregate { collection, pipeline } => {
            let pipeline = Pipeline::from(json_argument("the pipeline", &pipeline)?);
            let rows = store.existing().await?.collection(&collection).aggregate(pipeline);
            output.documents(rows.raw().stream(), None).await
        }
        DataCommand::Explain(query) => output.document(&json!(find(query, store).await?.explain().await?)),
        DataCommand::Index(command) => index(command, store, output).await,
        DataCommand::Collections => {
            let db = store.existing().await?;
            let mut rows = Vec::new();
            for name in db.collections().await? {
                rows.push(json!({"name": name, "documents": db.collection(&name).all().count().await?}));
            }
            output.rows(&rows, "collection")
        }
        DataCommand::Stats { collection } => {
            let db = store.existing().await?;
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
        DataCommand::Copy { to_url } => crate::copy::run(store.required().await?, &to_url, output).await,
        DataCommand::Drop { collection } => {
            if !store.existing().await?.collection(&collection).drop().await? {
                return Err(Failure::new(format!("there is no collection `{collection}`")));
            }
            output.summary(&json!({"dropped": collection}))
        }
    }
}

async fn index(command: IndexCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        IndexCommand::Create { collection, fields, unique, sparse, name } => {
            let mut index = Index::from(fields.as_str());
            if unique {
                index = index.unique();
            }
            if sparse {
                index = index.sparse();
            }
            if let Some(name) = name {
                index = index.named(&name);
            }
            output.summary(&describe(
                &store.created().await?.collection(&collection).create_index(index).await?,
            ))
        }
        IndexCommand::List { collection } => {
            let indexes = store.existing().await?.collection(&collection).indexes().await?;
            output.rows(&indexes.iter().map(describe).collect::<Vec<_>>(), "index")
        }
        IndexCommand::Drop { collection, name } => {
            let collection = store.existing().await?.collection(&collection);
            let indexes = collection.indexes().await?;
            let mut meant: Vec<_> = indexes.iter().filter(|index| index.name() == name).collect();
            if meant.is_empty() {
                meant.extend(indexes.iter().filter(|index| index.fields().to_string() == name));
            }
            match meant[..] {
                [index] if collection.drop_index(index.name()).await? => {
                    output.summary(&json!({"dropped": index.name()}))
                }
                _ => Err(Failure::new(format!(
                    "`{0}` has no index named `{name}`; see `drey index list {0}`",
                    collection.name()
                ))),
            }
        }
    }
}

fn describe(index: &Index) -> Value {
    let fields = index.fields().to_string();
    json!({"name": index.name(), "fields": fields, "unique": index.is_unique(), "sparse": index.is_sparse()})
}

async fn select(selection: Selection, store: &mut Store<'_>) -> Outcome<Find> {
    let filter = filter_argument(selection.filter.as_deref())?;
    Ok(store.existing().await?.collection(&selection.collection).find(filter))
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

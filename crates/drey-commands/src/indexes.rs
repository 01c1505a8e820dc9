//! The command `drey index`.

use drey_db::Index;
use serde_json::{Value, json};

use crate::arguments::IndexCommand;
use crate::failure::{Failure, Outcome};
use crate::output::Output;
use crate::progress::with_spinner;
use crate::store::Store;

pub async fn run(command: IndexCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        IndexCommand::Create { collection, fields, unique, sparse, text, language, weight, name } => {
            let mut index = if text { Index::text(fields) } else { Index::new(fields) };
            index = language.as_deref().into_iter().fold(index, Index::language);
            index = weight.iter().fold(index, |index, (field, weight)| index.weight(field, *weight));
            if unique {
                index = index.unique();
            }
            if sparse {
                index = index.sparse();
            }
            if let Some(name) = name {
                index = index.named(&name);
            }
            let collection = store.open_or_create().await?.collection(&collection);
            output.summary(&describe(
                &with_spinner("building the index", collection.create_index(index)).await?,
            ))
        }
        IndexCommand::List { collection } => {
            let indexes = store.open_or_empty().await?.collection(&collection).indexes().await?;
            output.rows(&indexes.iter().map(describe).collect::<Vec<_>>(), "index")
        }
        IndexCommand::Stale { collection, drop } => {
            let collection = store.open_or_empty().await?.collection(&collection);
            let stale = if drop {
                collection.drop_stale_indexes().await?
            } else {
                collection.stale_indexes().await?
            };
            output.rows(&stale.iter().map(describe).collect::<Vec<_>>(), "index")
        }
        IndexCommand::Drop { collection, name } => {
            let collection = store.open_or_empty().await?.collection(&collection);
            let indexes = collection.indexes().await?;
            let mut candidates: Vec<_> = indexes.iter().filter(|index| index.name() == name).collect();
            if candidates.is_empty() {
                candidates.extend(indexes.iter().filter(|index| index.fields().to_string() == name));
            }
            match candidates[..] {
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
    let mut description = json!({"name": index.name(), "fields": fields, "unique": index.is_unique(), "sparse": index.is_sparse()});
    if let Some(language) = index.text_language() {
        description["language"] = language.into();
        description["weights"] =
            index.fields().fields().map(|(path, _)| (path, index.weight_of(path))).collect();
    }
    description
}

//! The command `drey search`.

use drey_db::{Collection, Db, Filter};
use serde_json::Value;

use crate::commands::filter_argument;
use crate::failure::{Failure, Outcome};
use crate::output::Output;
use crate::store::Store;

const PAGE_SIZE: u64 = 1000;

#[derive(clap::Args)]
pub struct Search {
    collection: String,
    /// Words that must all be there, "a phrase", a prefix*, and -excluded words
    #[arg(allow_hyphen_values = true)]
    text: String,
    /// Only the documents that match
    #[arg(long)]
    filter: Option<String>,
    /// Skip the best N hits
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip: u64,
    /// Stop after N hits [default: 20 in a table, otherwise all]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// The fields to keep, or with a minus to leave out
    #[arg(long, value_name = "a,b", allow_hyphen_values = true)]
    fields: Option<String>,
    /// Add the best passage as _snippet, with the matches in [brackets]
    #[arg(long)]
    snippets: bool,
}

pub async fn run(command: Search, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let filter = filter_argument(command.filter.as_deref())?;
    let db = store.open_or_empty().await?;
    if !store.is_reading_backup() || !lacks_text_index(&db.collection(&command.collection)).await? {
        return print_hits(&db, command, filter, output).await;
    }
    // The settings may declare the index. It is built in a copy, because writing to the backup would spoil it.
    let folder = tempfile::tempdir()?;
    let copy = store.prepared_copy(&db, folder.path()).await?;
    let outcome = print_hits(&copy, command, filter, output).await;
    copy.close().await?;
    outcome
}

async fn lacks_text_index(collection: &Collection) -> Outcome<bool> {
    let indexes = collection.indexes().await?;
    Ok(collection.exists().await? && indexes.iter().all(|index| index.text_language().is_none()))
}

async fn print_hits(db: &Db, command: Search, filter: Filter, output: &mut Output) -> Outcome {
    let snapshot = db.snapshot().await?;
    let collection = snapshot.collection(&command.collection);
    if lacks_text_index(&collection).await? {
        let name = collection.name();
        return Err(Failure::new(format!(
            "`{name}` has no text index; make one with `drey index create {name} FIELDS --text`"
        )));
    }
    let find = command.fields.into_iter().fold(collection.find(filter), |find, fields| find.fields(fields));
    let search =
        if command.snippets { find.search(&command.text).snippets() } else { find.search(&command.text) };
    let mut wanted = command.limit.unwrap_or(if output.shows_tables() { 20 } else { u64::MAX });
    let mut rest = Some(search.clone().skip(command.skip));
    while let Some(part) = rest.filter(|_| wanted > 0) {
        let page = part.page(wanted.min(PAGE_SIZE)).await?;
        wanted -= page.items.len() as u64;
        output.rows(&page.items.into_iter().map(row).collect::<Vec<_>>(), "hit")?;
        rest = page.next.map(|cursor| search.clone().after(&cursor));
    }
    Ok(())
}

fn row(hit: drey_db::Hit<drey_db::Document>) -> Value {
    let mut document = hit.document;
    let snippet = hit.snippet.map(|snippet| {
        let part =
            |(text, matches): (&str, bool)| if matches { format!("[{text}]") } else { text.to_owned() };
        ("_snippet", Value::from(snippet.parts().map(part).collect::<String>()))
    });
    for (name, value) in snippet.into_iter().chain([("_score", hit.score.into())]) {
        document.fields_mut().shift_remove(name);
        let after_the_id = usize::from(document.id().is_some());
        document.fields_mut().shift_insert(after_the_id, name.to_owned(), value);
    }
    document.into()
}

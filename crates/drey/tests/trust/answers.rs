//! Judges what a damaged database answers.
//!
//! Nothing has a checksum, so damage that leaves a stored value well-formed reads as that value. The right answers are
//! therefore those for the values as they now stand, which are read here without Drey.

use std::path::Path;

use drey::prelude::*;
use drey::{Document, Error, Fault, Result};
use serde_json::Value;

/// What the files hold.
#[derive(Default)]
pub struct Stored {
    /// The documents of `items`, by their stored id.
    items: Vec<(Value, String)>,
    history: Vec<String>,
    log: Vec<String>,
    definition: Vec<String>,
}

impl Stored {
    pub fn in_sqlite(file: &Path) -> Self {
        let sql = rusqlite::Connection::open(format!("file:{}?immutable=1", file.display())).unwrap();
        let texts = |query: &str| -> Vec<String> {
            let rows = sql.prepare(query).and_then(|mut it| it.query_map([], |row| row.get(0))?.collect());
            rows.unwrap_or_default()
        };
        let items = texts("SELECT doc FROM drey__items ORDER BY key");
        Self {
            items: (0..).map(Value::from).zip(items).collect(),
            history: texts(r#"SELECT doc FROM "drey___history.items" ORDER BY key"#),
            log: texts(
                "SELECT quote(at) || quote(collection) || quote(id) || op || quote(before) FROM drey_changes",
            ),
            definition: texts("SELECT definition FROM drey_collections WHERE name = 'items'"),
        }
    }

    pub fn in_folder(folder: &Path) -> Self {
        let text = |file: &Path| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned();
        let texts = |name: &str| {
            Vec::from_iter(crate::damage::files_in(&folder.join(name)).iter().map(|it| text(it)))
        };
        let ids = 0..texts("items").len();
        Self {
            items: ids.map(|id| (id.into(), text(&folder.join(format!("items/{id}.json"))))).collect(),
            history: texts(".drey/_history.items"),
            log: [texts(".drey/_changes"), texts(".drey/_counters")].concat(),
            definition: vec![text(&folder.join(".drey/collections/items.json"))],
        }
    }

    /// A sound database with these documents, unless one of them is no JSON object.
    async fn rebuilt(&self) -> Option<Db> {
        let mut documents = Vec::new();
        for (id, text) in &self.items {
            let mut document = portable(text.trim_start_matches('\u{feff}').parse().ok()?);
            document.fields_mut().insert("_id".to_owned(), id.clone());
            documents.push(document);
        }
        let db = Db::open("memory:").await.unwrap();
        db.collection("items").create_index(Index::text("title")).await.unwrap();
        db.collection("items").insert_many(documents).await.ok().map(|_| db)
    }
}

/// The document as another database can hold it: without its revision and times, and with no claim on a file.
fn portable(mut document: Document) -> Document {
    document.fields_mut().retain(|name, _| !["_rev", "_created_at", "_updated_at"].contains(&name.as_str()));
    document.to_string().replace("\"_file\"", "\"file\"").parse().unwrap()
}

/// The database before it was damaged.
pub struct Whole {
    /// A place in the change log.
    pub token: String,
    stored: Stored,
    answers: Answers,
}

impl Whole {
    pub async fn read(url: &str, token: String, stored: Stored) -> Result<Self> {
        let db = Db::open(url).await?;
        let answers = Answers::of(&db, &token).await;
        assert_eq!(answers.errors().next().map(Error::to_string), None);
        assert!([&stored.history, &stored.log, &stored.definition].iter().all(|texts| !texts.is_empty()));
        db.close().await.map(|()| Self { token, stored, answers })
    }
}

pub struct Answers {
    queries: Vec<Result<Value>>,
    history: Result<Value>,
    events: Result<Value>,
    file: Result<Value>,
}

fn comparable(documents: impl IntoIterator<Item = Document>) -> Value {
    documents.into_iter().map(portable).map(Value::from).collect()
}

async fn queries(db: &Db) -> Vec<Result<Value>> {
    let (items, mut answers) = (db.collection("items"), Vec::new());
    for filter in
        [field("n").gte(0), field("t").eq("a"), field("code").lt(20), field("b").eq(1), Filter::all()]
    {
        answers.push(items.find(filter.clone()).count().await.map(Value::from));
        answers.push(items.find(filter.clone()).all().await.map(comparable));
        answers.push(items.find(filter).sort("n,-s").page(7).await.map(|page| comparable(page.items)));
    }
    for id in [0, 9, 29] {
        answers.push(items.get(id).await.map(comparable));
    }
    let hits = items.search("\"red fox\" 1*").snippets().all().await;
    answers.push(hits.map(|hits| comparable(hits.into_iter().map(|hit| hit.document))));
    let groups = json!([{"$unwind": "$t"}, {"$group": {"_id": "$t"}}, {"$count": "n"}]);
    answers.push(items.aggregate(groups).all().await.map(comparable));
    answers
}

impl Answers {
    pub async fn of(db: &Db, token: &str) -> Self {
        let items = db.collection("items");
        let history = async { Ok(json!(items.history(1).next().await.transpose()?.map(|it| it.document))) };
        let events = async {
            let (events, ..) = items.all().watch().resume(token).feed().await?.read(db).await?;
            Ok(events.iter().map(|event| json!([event.kind, event.id, event.before])).collect())
        };
        let file = async {
            let item = items.get(0).await?.unwrap_or_default();
            let file = serde_json::from_value(item["file"].clone());
            let file = file.map_err(|error| Error::new(drey::ErrorKind::Decode, error.to_string()))?;
            Ok(json!(db.files().read(&file).await?.bytes().await?))
        };
        Self { queries: queries(db).await, history: history.await, events: events.await, file: file.await }
    }

    pub fn errors(&self) -> impl Iterator<Item = &Error> {
        self.queries
            .iter()
            .chain([&self.history, &self.events, &self.file])
            .filter_map(|it| it.as_ref().err())
    }

    /// Each answer must be an error or right, unless `check` has reported damage in what that answer is read from.
    pub async fn assert_right(&self, whole: &Whole, stored: &Stored, faults: &[Fault]) {
        let is_reported = |collection: &str| {
            let is_there = |fault: &Fault| fault.collection.as_deref() == Some(collection);
            faults
                .iter()
                .any(|fault| is_there(fault) || fault.message.starts_with("the SQLite file is damaged"))
        };
        let same = |what: &str, given: &Result<Value>, right: &Result<Value>| {
            let changed =
                Vec::from_iter(stored.items.iter().filter(|item| !whole.stored.items.contains(item)));
            if let Ok(given) = given {
                assert_eq!(
                    given,
                    right.as_ref().unwrap(),
                    "{what} is silently wrong: {changed:?} {faults:?}"
                );
            }
        };
        same("the file", &self.file, &whole.answers.file);
        // A collection whose name is damaged in the catalog is reported under that name.
        if is_reported("items") || (stored.definition.is_empty() && !faults.is_empty()) {
            return;
        }
        assert_eq!(stored.items.len(), whole.stored.items.len(), "documents are silently lost");
        let rebuilt = match stored.rebuilt().await {
            Some(db) => Some(queries(&db).await),
            None => None,
        };
        for (given, right) in self.queries.iter().zip(rebuilt.as_ref().unwrap_or(&whole.answers.queries)) {
            same("a query", given, right);
        }
        // These two have no second copy that a changed value could be told from.
        let is_intact =
            stored.history == whole.stored.history && stored.definition == whole.stored.definition;
        if is_intact && faults.iter().all(|fault| fault.collection.is_none()) {
            same("the history", &self.history, &whole.answers.history);
        }
        let is_intact = stored.log == whole.stored.log && stored.items == whole.stored.items;
        let is_told = faults.iter().any(|fault| fault.message.starts_with("the change log"))
            || self.events.as_ref().is_ok_and(|events| events[0][0] == "resync");
        if is_intact && !is_told {
            same("the change log", &self.events, &whole.answers.events);
        }
    }
}

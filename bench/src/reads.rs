//! Untyped reads, with each kind of id and with the filtered field in each place.

use std::path::Path;

use drey::{Collection, Id, field};
use fastrand::Rng;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, Params};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::Result;
use crate::data::{self, DOCUMENTS, ONE_PERCENT};
use crate::measure::{Case, Report};

const READS: usize = 20_000;

/// The same ids and the same text, in Drey and in a plain table.
struct Loaded {
    drey: Collection,
    rival: Connection,
    ids: Vec<Id>,
}

fn parameter(id: &Id) -> ToSqlOutput<'_> {
    ToSqlOutput::Borrowed(match id {
        Id::Int(int) => ValueRef::Integer(*int),
        Id::Str(text) => ValueRef::Text(text.as_bytes()),
    })
}

async fn load(folder: &Path, integer_ids: bool) -> Result<Loaded> {
    let column = if integer_ids { "INTEGER" } else { "TEXT" };
    let (ours, theirs) =
        (folder.join(format!("drey-{column}.db")), folder.join(format!("rival-{column}.db")));
    let mut random = Rng::with_seed(1);
    let documents = (0..DOCUMENTS).map(|number| {
        let mut document = data::document(&mut random);
        if integer_ids {
            document["_id"] = number.into();
        }
        document
    });
    let (db, rival) = (data::open(&ours).await?, data::connect(&theirs)?);
    let ids = db.collection("docs").insert_many(documents).await?;
    rival.execute_batch(&format!("CREATE TABLE docs (id {column} PRIMARY KEY, doc TEXT NOT NULL); BEGIN"))?;
    let mut stored = db.collection("docs").all().raw().stream();
    while let Some(document) = stored.next().await.transpose()? {
        let id = document.id().ok_or("a document has no id")?;
        rival
            .prepare_cached("INSERT INTO docs VALUES (?1, ?2)")?
            .execute((parameter(&id), document.as_str()))?;
    }
    rival.execute_batch("COMMIT")?;
    // Closing folds each write-ahead log into its file.
    db.close().await?;
    drop(rival);
    Ok(Loaded { drey: data::open(&ours).await?.collection("docs"), rival: data::connect(&theirs)?, ids })
}

pub fn run(runtime: &Runtime, folder: &Path) -> Result<bool> {
    let report = &mut Report::start(&["Drey", "rusqlite"], 21);
    let loaded = runtime.block_on(load(folder, false))?;
    let bytes = runtime.block_on(loaded.drey.stats())?.bytes;
    eprintln!("{DOCUMENTS} documents of {} bytes on average", bytes / DOCUMENTS as u64);
    loaded.by_id(runtime, report, "read by ULID, as text", false)?;
    loaded.by_id(runtime, report, "read by ULID, parsed", true)?;
    runtime.block_on(load(folder, true))?.by_id(runtime, report, "read by integer id, as text", false)?;
    for name in ["first", "middle", "last"] {
        loaded.count(runtime, report, name)?;
    }
    let case = Case { name: "unindexed find, middle field", operations: DOCUMENTS, target: Some(0.5) };
    loaded.find(runtime, report, case)?;
    runtime.block_on(loaded.drey.create_index("middle"))?;
    loaded.rival.execute_batch("CREATE INDEX middle ON docs (json_extract(doc, '$.middle')); ANALYZE")?;
    loaded.find(runtime, report, Case { name: "indexed find", operations: DOCUMENTS / 100, target: None })?;
    Ok(report.met_all_targets())
}

impl Loaded {
    fn by_id(&self, runtime: &Runtime, report: &mut Report, name: &str, parses: bool) -> Result {
        let (mut ours, mut theirs) = (Rng::with_seed(2), Rng::with_seed(2));
        let drey = || {
            runtime.block_on(async {
                let mut digest = 0;
                for _ in 0..READS {
                    let id = &self.ids[ours.usize(..DOCUMENTS)];
                    digest += if parses {
                        self.drey.get(id).await?.map_or(0, |document| document.fields().len())
                    } else {
                        self.drey.get_raw(id).await?.map_or(0, |document| document.as_str().len())
                    };
                }
                Ok(digest)
            })
        };
        let rival = || {
            let (mut statement, mut digest) = (self.rival.prepare("SELECT doc FROM docs WHERE id = ?1")?, 0);
            for _ in 0..READS {
                let id = parameter(&self.ids[theirs.usize(..DOCUMENTS)]);
                let text: String = statement.query_row([id], |row| row.get(0))?;
                digest += if parses {
                    serde_json::from_str::<serde_json::Map<String, Value>>(&text)?.len()
                } else {
                    text.len()
                };
            }
            Ok(digest)
        };
        report.compare(Case { name, operations: READS, target: Some(1.3) }, drey, rival)
    }

    fn count(&self, runtime: &Runtime, report: &mut Report, name: &str) -> Result {
        let sql = format!("SELECT count(*) FROM docs WHERE json_extract(doc, '$.{name}') < ?1");
        report.compare(
            Case {
                name: &format!("unindexed count, {name} field"),
                operations: DOCUMENTS,
                target: Some(0.5),
            },
            || Ok(runtime.block_on(self.drey.find(field(name).lt(ONE_PERCENT)).count())? as usize),
            || {
                Ok(self.rival.prepare_cached(&sql)?.query_row([ONE_PERCENT], |row| row.get::<_, u32>(0))?
                    as usize)
            },
        )
    }

    /// Drey answers in id order, as it does by default; SQLite may take any order.
    fn find(&self, runtime: &Runtime, report: &mut Report, case: Case<'_>) -> Result {
        let drey = || {
            let found = runtime.block_on(self.drey.find(field("middle").lt(ONE_PERCENT)).raw().all())?;
            Ok(found.iter().map(|document| document.as_str().len()).sum())
        };
        let sql = "SELECT doc FROM docs WHERE json_extract(doc, '$.middle') < ?1";
        report.compare(case, drey, || Ok(self.texts(sql, [ONE_PERCENT])?.iter().map(String::len).sum()))
    }

    fn texts(&self, sql: &str, parameters: impl Params) -> rusqlite::Result<Vec<String>> {
        self.rival.prepare_cached(sql)?.query_map(parameters, |row| row.get(0))?.collect()
    }
}

use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use rusqlite::Connection;
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::measure::{Case, Report};
use crate::{Result, data};

const SINGLE: usize = 512;
const BULK: usize = 5000;

/// One connection that commits each insert. SQLite has one writer at a time, so more could only add waiting.
struct Rival {
    connection: Connection,
    next_id: u64,
}

impl Rival {
    fn insert(&mut self, documents: &[Value]) -> Result<usize> {
        let (mut statement, mut inserted) =
            (self.connection.prepare_cached("INSERT INTO docs VALUES (?1, ?2)")?, 0);
        for document in documents {
            // As long as a ULID, and rising like one.
            self.next_id += 1;
            inserted +=
                statement.execute((format!("{:026}", self.next_id), serde_json::to_string(document)?))?;
        }
        Ok(inserted)
    }
}

pub fn run(runtime: &Runtime, folder: &Path, report: &mut Report) -> Result {
    let mut random = Rng::with_seed(3);
    let documents: Arc<[Value]> = (0..BULK).map(|_| data::document(&mut random)).collect();
    let docs = runtime.block_on(data::open(&folder.join("drey-writes.db")))?.collection("docs");
    let mut rival = Rival { connection: data::connect(&folder.join("rival-writes.db"))?, next_id: 0 };
    rival.connection.execute_batch("CREATE TABLE docs (id TEXT PRIMARY KEY, doc TEXT NOT NULL)")?;

    for (writers, name) in
        [(1, "synced insert, 1 writer"), (8, "synced insert, 8 writers"), (64, "synced insert, 64 writers")]
    {
        let writer = |number: usize| {
            let (docs, documents) = (docs.clone(), documents.clone());
            runtime.spawn(async move {
                let mut inserted = 0;
                for document in documents[number..SINGLE].iter().step_by(writers) {
                    inserted += usize::from(docs.insert(document).await?.id().is_some());
                }
                Result::<usize>::Ok(inserted)
            })
        };
        let drey = || {
            let tasks: Vec<_> = (0..writers).map(writer).collect();
            tasks.into_iter().map(|task| runtime.block_on(task)?).sum()
        };
        report.compare(Case { name, operations: SINGLE, target: None }, drey, || {
            rival.insert(&documents[..SINGLE])
        })?;
    }

    let case = Case { name: "insert, 5,000 in one transaction", operations: BULK, target: None };
    let in_one_transaction = || {
        rival.connection.execute_batch("BEGIN")?;
        let inserted = rival.insert(&documents)?;
        rival.connection.execute_batch("COMMIT")?;
        Ok(inserted)
    };
    report.compare(
        case,
        || Ok(runtime.block_on(docs.insert_many(documents.iter()))?.len()),
        in_one_transaction,
    )
}

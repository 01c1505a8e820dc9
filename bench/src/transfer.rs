//! Import and export of a million documents: their memory, and the time of the import beside a loader by hand.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use drey::transfer::{self, Format, Reader};
use drey::{Db, ImportMode, Options, block_on};
use fastrand::Rng;

use crate::measure::peak_mb;
use crate::{Result, data};

const DOCUMENTS: u64 = 1_000_000;
const ROUNDS: usize = 3;

pub fn run(folder: &Path) -> Result<bool> {
    let (lines, table, mut random) = (folder.join("in.jsonl"), folder.join("out.csv"), Rng::with_seed(6));
    let mut out = BufWriter::new(File::create(&lines)?);
    (0..DOCUMENTS).try_for_each(|_| writeln!(out, "{}", data::document(&mut random)))?;
    out.flush()?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let ours = timed(|| import(&lines, &tempfile::tempdir_in(folder)?.path().join("drey.db")))?;
        let theirs = timed(|| load_by_hand(&lines, &tempfile::tempdir_in(folder)?.path().join("rival.db")))?;
        rounds.push([ours / theirs, ours, theirs]);
    }
    rounds.sort_by(|a, b| a[0].total_cmp(&b[0]));
    let [ratio, ours, theirs] = rounds[ROUNDS / 2];
    println!(
        "JSON Lines import: {ours:.1} s against {theirs:.1} s by hand, a ratio of {ratio:.2}; the target is 1.5\n"
    );

    println!("| work | seconds | peak MB |\n| --- | ---: | ---: |");
    let database = folder.join("drey.db");
    let export = |format, file: &Path| {
        block_on(async {
            Ok(transfer::export_to_file(open(&database).await?.collection("docs").all(), format, file)
                .await?)
        })
    };
    let steps: [(&str, &dyn Fn() -> Result<u64>); 4] = [
        ("import JSON Lines", &|| import(&lines, &database)),
        ("export JSON Lines", &|| export(Format::JsonLines, &lines)),
        ("export CSV", &|| export(Format::Csv, &table)),
        ("import CSV", &|| import(&table, &folder.join("table.db"))),
    ];
    let mut met = ratio <= 1.5;
    for (name, step) in steps {
        // Starts the peak anew, from what is resident now.
        std::fs::write("/proc/self/clear_refs", "5")?;
        let (seconds, peak) = (timed(step)?, peak_mb()?);
        println!("| {name} | {seconds:.1} | {peak:.0} |");
        met &= peak < 100.0;
    }
    Ok(met)
}

fn timed(work: impl FnOnce() -> Result<u64>) -> Result<f64> {
    let started = Instant::now();
    match work()? {
        DOCUMENTS => Ok(started.elapsed().as_secs_f64()),
        other => Err(format!("{other} documents were moved").into()),
    }
}

async fn open(database: &Path) -> drey::Result<Db> {
    Db::open_with(&format!("sqlite://{}", database.display()), Options::new().memory_map(false)).await
}

fn import(file: &Path, database: &Path) -> Result<u64> {
    block_on(async {
        let db = open(database).await?;
        let imported = transfer::import(&db, "docs", Reader::open(file)?, ImportMode::Insert).await?;
        Ok(db.close().await.map(|()| imported.inserted)?)
    })
}

/// Checks that each line is JSON without building it, adds the same fields, and fills the same tables.
fn load_by_hand(file: &Path, database: &Path) -> Result<u64> {
    const NOW: &str = "2026-01-02T03:04:05.000000Z";
    let connection = data::connect(database)?;
    connection.execute_batch(
        "PRAGMA mmap_size = 0;
         CREATE TABLE docs (row INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, doc TEXT NOT NULL);
         CREATE TABLE changes (seq INTEGER PRIMARY KEY, at TEXT NOT NULL, collection TEXT NOT NULL, id, op TEXT NOT NULL,
             rev INTEGER, actor TEXT, before TEXT);
         CREATE INDEX past ON changes (collection, id) WHERE before IS NOT NULL; BEGIN",
    )?;
    let mut insert = connection.prepare("INSERT INTO docs VALUES (NULL, ?1, ?2)")?;
    let mut log =
        connection.prepare("INSERT INTO changes VALUES (NULL, ?1, 'docs', ?2, 'insert', 1, NULL, NULL)")?;
    let mut count = 0;
    for line in BufReader::with_capacity(1 << 18, File::open(file)?).lines() {
        let (line, id) = (line?, format!("{count:026}"));
        serde_json::from_str::<&serde_json::value::RawValue>(&line)?;
        let fields =
            line.strip_prefix('{').and_then(|it| it.strip_suffix('}')).ok_or("a line is no object")?;
        insert.execute((
            id.as_bytes(),
            format!(r#"{{"_id":"{id}",{fields},"_rev":1,"_created_at":"{NOW}","_updated_at":"{NOW}"}}"#),
        ))?;
        count += log.execute([NOW, &id])? as u64;
    }
    Ok(connection.execute_batch("COMMIT").map(|()| count)?)
}

//! The ten best hits, beside FTS5 with its Porter stemmer and BM25.

use std::path::Path;
use std::time::Instant;

use drey::Index;
use fastrand::Rng;
use serde_json::json;
use tokio::runtime::Runtime;

use crate::Result;
use crate::data::{self, DOCUMENTS};
use crate::measure::{Case, Report};

const VOCABULARY: f64 = 50_000.0;

/// The word of this rank. It ends in `k`, which no stemmer takes off, so both sides find the same documents.
fn word(rank: usize) -> String {
    let letters = std::iter::successors(Some(rank + 400), |rest| Some(rest / 20).filter(|rest| *rest > 0));
    letters.map(|rest| char::from(b"abcdefghilmnoprstuvw"[rest % 20])).chain(['k']).collect()
}

/// The frequency of a word falls with its rank, as in real text.
fn text(random: &mut Rng, words: usize) -> String {
    (0..words).map(|_| word(VOCABULARY.powf(random.f64()) as usize)).collect::<Vec<_>>().join(" ")
}

pub fn run(runtime: &Runtime, folder: &Path) -> Result<bool> {
    let mut random = Rng::with_seed(5);
    let documents: Vec<_> = (0..DOCUMENTS)
        .map(|_| json!({"title": text(&mut random, 6), "body": text(&mut random, 165)}))
        .collect();
    let paths = ["drey-search.db", "rival-search.db"].map(|name| folder.join(name));
    let (db, rival) = (runtime.block_on(data::open(&paths[0]))?, data::connect(&paths[1])?);
    let docs = db.collection("docs");
    runtime.block_on(docs.insert_many(&documents))?;
    rival.execute_batch("CREATE TABLE docs (doc TEXT NOT NULL); BEGIN")?;
    for document in &documents {
        rival.prepare_cached("INSERT INTO docs VALUES (?1)")?.execute([document.to_string()])?;
    }
    rival.execute_batch("COMMIT")?;
    let sizes = || {
        runtime.block_on(db.checkpoint())?;
        rival.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        Result::Ok([paths[0].metadata()?.len(), paths[1].metadata()?.len()])
    };
    let (before, started) = (sizes()?, Instant::now());
    runtime.block_on(docs.create_index(Index::text("title,body").weight("title", 3)))?;
    let ours = started.elapsed();
    rival.execute_batch(
        "CREATE VIRTUAL TABLE words USING fts5(title, body, content='', tokenize='porter unicode61');
         INSERT INTO words (rowid, title, body) SELECT rowid, doc ->> 'title', doc ->> 'body' FROM docs;
         INSERT INTO words (words) VALUES ('optimize')",
    )?;
    let (theirs, after) = (started.elapsed() - ours, sizes()?);
    let [our_size, their_size] = [0, 1].map(|side| (after[side] - before[side]) / 1_000_000);
    eprintln!("Drey's index: {ours:.1?}, {our_size} MB; FTS5: {theirs:.1?}, {their_size} MB");

    let mut report = Report::start(&["Drey", "FTS5"], 21);
    let [common, frequent, middling, rare] = [20, 60, 1000, 30_000].map(word);
    for (name, asked) in [
        ("a rare word", rare),
        ("a middling word", middling.clone()),
        ("a common word", common.clone()),
        ("a common and a middling word", format!("{common} {middling}")),
        ("a phrase of common words", format!("\"{common} {frequent}\"")),
        ("a prefix", format!("{}*", &middling[..2])),
    ] {
        let hits = runtime.block_on(docs.search(&asked).count())?;
        let theirs: u32 = rival.query_row("SELECT count(*) FROM words(?1)", [&asked], |row| row.get(0))?;
        if hits != u64::from(theirs) {
            return Err(format!("{name}: Drey finds {hits}, and FTS5 {theirs}").into());
        }
        const REPEATS: usize = 10;
        let sql = "SELECT doc FROM (SELECT rowid, bm25(words, 3, 1) AS score FROM words(?1) ORDER BY score LIMIT 10) best
                   JOIN docs ON docs.rowid = best.rowid ORDER BY score";
        let drey = |_| Ok(runtime.block_on(docs.all().raw().search(&asked).limit(10).all())?.len());
        let fts5 = |_| {
            let mut statement = rival.prepare_cached(sql)?;
            Ok(statement
                .query_map([&asked], |row| row.get(0))?
                .collect::<rusqlite::Result<Vec<String>>>()?
                .len())
        };
        let case = Case { name: &format!("{name}, {hits} hits"), operations: REPEATS, target: Some(1.5) };
        report.compare(case, || (0..REPEATS).map(drey).sum(), || (0..REPEATS).map(fts5).sum())?;
    }
    Ok(report.met_all_targets())
}

//! Files that are cut off or damaged, and stored bytes that Drey did not write.

use std::path::{Path, PathBuf};

use drey::prelude::*;
use drey::{ErrorKind, Result, Schema};
use rusqlite::types::Value as Cell;

use crate::answers::{Answers, Stored, Whole};
use crate::fuzz::{each_seed, mutate_bytes, mutate_value};
use crate::random::Random;
use crate::sites::{refused, run};

const ITEMS: i64 = 30;

/// Gives a place in the change log.
async fn fill(url: &str) -> Result<String> {
    let (db, mut random) = (Db::open(url).await?, Random::new(0));
    let items = db.collection("items");
    let schema =
        json!({"history": true, "properties": {"title": {"search": true}, "parent": {"link": "items"}}});
    items.set_schema(&Schema::new(schema)?).await?;
    for index in [Index::new("n,-s"), Index::new("t"), Index::new("code").unique(), Index::all_paths()] {
        items.create_index(index).await?;
    }
    let token = items.all().watch().feed().await?.token();
    let file = db.files().put("note.txt", "a note").await?;
    for id in 0..ITEMS {
        let mut item = json!({"_id": id, "code": id, "title": format!("red fox {id}"), "file": file});
        item.as_object_mut().unwrap().extend(random.fields());
        items.insert(item).await?;
    }
    items.find(field("code").lt(5)).update(Update::new().set("parent", 9)).await?;
    db.close().await.map(|()| token)
}

/// Reads and writes in every way, and answers whether `check` or the opening told of the damage. A wrong answer
/// that neither explains fails the test.
async fn is_noticed(url: &str, whole: &Whole, stored: Stored) -> bool {
    let Ok(db) = Db::open(url).await.inspect_err(|it| assert!(it.to_string().contains("cannot open"))) else {
        return true;
    };
    let (items, checked) = (db.collection("items"), db.check().await);
    let answers = Answers::of(&db, &whole.token).await;
    if let Ok(faults) = &checked {
        answers.assert_right(whole, &stored, faults).await;
    }
    let errors = [
        items.insert(json!({"code": -1, "title": "red", "t": ["a"]})).await.err(),
        items.all().update(Update::new().set("title", "grey fox").inc("code", 100)).await.err(),
        items.find(field("_id").lt(9)).delete().await.err(),
        db.sweep().await.err(),
        db.rebuild_indexes().await.err(),
        db.close().await.err(),
    ];
    for error in errors.iter().flatten().chain(answers.errors()) {
        assert!(!matches!(error.kind(), ErrorKind::Busy | ErrorKind::Misuse | ErrorKind::Other), "{error:?}");
    }
    !checked.is_ok_and(|faults| faults.is_empty())
}

/// Gives the share of the cases in which the damage was noticed.
fn on_sqlite(cases: u64, damage: impl Fn(&Path, &mut Random)) -> f64 {
    let (folder, mut outcomes) = (tempfile::tempdir().unwrap(), Vec::new());
    run(Box::pin(async {
        let (whole, file) = (folder.path().join("whole.db"), folder.path().join("test.db"));
        let url = whole.to_str().unwrap();
        let original = Whole::read(url, fill(url).await?, Stored::in_sqlite(&whole)).await?;
        each_seed(cases, async |random| {
            ["test.db-wal", "test.db-shm"]
                .iter()
                .for_each(|it| drop(std::fs::remove_file(folder.path().join(it))));
            std::fs::copy(&whole, &file)?;
            damage(&file, random);
            let stored = Stored::in_sqlite(&file);
            outcomes.push(
                is_noticed(&format!("sqlite://{}?sync=normal", file.display()), &original, stored).await,
            );
            Ok(())
        })
        .await?;
        assert!(!is_noticed(url, &original, Stored::in_sqlite(&whole)).await);
        Ok(())
    }));
    outcomes.iter().filter(|it| **it).count() as f64 / outcomes.len() as f64
}

#[test]
fn a_cut_off_sqlite_file_is_always_noticed() {
    let noticed = on_sqlite(40, |file, random| {
        let bytes = std::fs::read(file).unwrap();
        let length = if random.0.bool() {
            4096 * random.0.usize(1..bytes.len() / 4096)
        } else {
            random.0.usize(1..bytes.len() - 4096)
        };
        std::fs::write(file, &bytes[..length]).unwrap();
    });
    assert_eq!(noticed, 1.0);
}

#[test]
fn damaged_sqlite_pages_give_errors() {
    let noticed = on_sqlite(60, |file, random| {
        let mut bytes = std::fs::read(file).unwrap();
        let (start, length, zeros) =
            (random.below(bytes.len()), random.pick(&[1, 8, 512, 4096]), random.0.bool());
        bytes
            .iter_mut()
            .skip(start)
            .take(length)
            .for_each(|it| *it = if zeros { 0 } else { random.0.u8(..) });
        std::fs::write(file, bytes).unwrap();
    });
    // Much of a small file is free space.
    assert!(noticed > 0.2, "{noticed}");
}

fn mutated_text(text: &[u8], random: &mut Random) -> Vec<u8> {
    match serde_json::from_slice(text) {
        Ok(mut value) if random.0.bool() => {
            mutate_value(&mut value, random);
            value.to_string().into_bytes()
        }
        _ => mutate_bytes(text, random),
    }
}

/// Documents, index keys, postings, definitions and entries of the log, in pages that SQLite finds whole.
#[test]
fn changed_sqlite_cells_give_errors() {
    let noticed = on_sqlite(150, |file, random| {
        let sql = rusqlite::Connection::open(file).unwrap();
        let cells = |query: &str| -> Vec<Cell> {
            sql.prepare(query).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
        };
        let pairs = "SELECT json_array(t.name, c.name) FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'";
        let Cell::Text(pair) = random.pick(&cells(pairs)) else { unreachable!() };
        let [table, column]: [String; 2] = serde_json::from_str(&pair).unwrap();
        let values = cells(&format!(r#"SELECT "{column}" FROM "{table}""#));
        for _ in 0..values.len().min(3) {
            let old = random.pick(&values);
            let new = match &old {
                _ if random.one_in(10) => random.pick(&[
                    Cell::Null,
                    Cell::Real(0.5),
                    Cell::Blob(Vec::new()),
                    Cell::Text("x".into()),
                ]),
                Cell::Text(text) => {
                    Cell::Text(String::from_utf8_lossy(&mutated_text(text.as_bytes(), random)).into())
                }
                Cell::Blob(bytes) => Cell::Blob(mutate_bytes(bytes, random)),
                _ => Cell::Integer(random.pick(&[i64::MIN, -1, 0, 1, 2, 300, 70_000, i64::MAX])),
            };
            // A constraint may refuse it.
            drop(sql.execute(
                &format!(r#"UPDATE "{table}" SET "{column}" = ?1 WHERE "{column}" IS ?2"#),
                [new, old],
            ));
        }
    });
    assert!(noticed > 0.4, "{noticed}");
}

#[test]
fn a_damaged_record_of_the_file_store_is_named() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let url = format!("dir://{}?sync=off", folder.path().display());
    drey::block_on(async {
        fill(&url).await?;
        std::fs::write(folder.path().join(".drey/_files.store/store.json"), r#"{"setting": {}}"#)?;
        let error = refused(Db::open(&url).await?.files().put("a", "b").await, ErrorKind::Corrupt);
        assert!(error.to_string().contains("`_files.store`"), "{error}");
        Ok(())
    })
}

#[test]
fn a_write_to_a_document_with_a_damaged_id_is_refused() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("test.db");
    drey::block_on(async {
        let notes = Db::open(file.to_str().unwrap()).await?.collection("notes");
        notes.insert(json!({"_id": 1})).await?;
        let damage = "UPDATE drey__notes SET doc = json_set(doc, '$._id', 2)";
        rusqlite::Connection::open(&file).unwrap().execute(damage, []).unwrap();
        refused(notes.all().update(Update::new().set("a", 1)).await, ErrorKind::Corrupt);
        refused(notes.all().delete().await, ErrorKind::Corrupt);
        Ok(())
    })
}

#[test]
fn a_read_that_is_led_to_the_wrong_row_is_refused() -> Result<()> {
    let damages = [
        r#"UPDATE "drey__notes:n_1" SET row = 2 WHERE row = 1"#,
        "DELETE FROM drey__notes WHERE row = 1",
        "UPDATE drey__notes SET doc = json_set(doc, '$._id', 2) WHERE row = 1",
    ];
    for (case, damage) in damages.into_iter().enumerate() {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("test.db");
        drey::block_on(async {
            let notes = Db::open(file.to_str().unwrap()).await?.collection("notes");
            notes.create_index("n").await?;
            notes.create_index(Index::text("title")).await?;
            notes.insert_many([1, 2].map(|id| json!({"_id": id, "n": id, "title": "fox"}))).await?;
            rusqlite::Connection::open(&file).unwrap().execute(damage, []).unwrap();
            if case == 1 {
                refused(notes.search("fox").all().await, ErrorKind::Corrupt);
            }
            if case == 2 {
                refused(notes.get(1).await, ErrorKind::Corrupt);
            } else {
                refused(notes.find(field("n").eq(1)).all().await, ErrorKind::Corrupt);
                refused(notes.find(field("n").gte(1)).hint("n_1").all().await, ErrorKind::Corrupt);
            }
            Ok::<(), drey::Error>(())
        })?;
    }
    Ok(())
}

#[test]
fn a_check_ends_where_an_index_is_out_of_order() {
    run(Box::pin(async {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("test.db");
        let db = Db::open(file.to_str().unwrap()).await?;
        db.collection("notes").create_index("s").await?;
        db.collection("notes").insert_many(["bbbb", "cccc", "dddd"].map(|s| json!({"s": s}))).await?;
        db.close().await?;
        let mut bytes = std::fs::read(&file)?;
        let key = bytes.windows(6).position(|it| it == b"\x40dddd\0").unwrap();
        bytes[key + 1] = b'a';
        std::fs::write(&file, bytes)?;
        let faults = format!("{:?}", Db::open(file.to_str().unwrap()).await?.check().await?);
        assert!(faults.contains("out of order"), "{faults}");
        Ok(())
    }));
}

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|it| if it.is_dir() { files_in(&it) } else { vec![it] }).collect();
    files.sort();
    files
}

#[test]
fn changed_files_of_a_directory_give_errors() {
    run(Box::pin(async {
        let (whole, mut noticed) = (tempfile::tempdir()?, 0);
        let url = format!("dir://{}?sync=off", whole.path().display());
        let original = Whole::read(&url, fill(&url).await?, Stored::in_folder(whole.path())).await?;
        let files = files_in(whole.path());
        each_seed(40, async |random| {
            let folder = tempfile::tempdir()?;
            // By its folder first, so that the many documents do not crowd out the few other files.
            let folders =
                Vec::from_iter(files.iter().map(|it| it.parent()).collect::<std::collections::BTreeSet<_>>());
            let within = random.pick(&folders);
            let victim = random.pick(&Vec::from_iter(files.iter().filter(|it| it.parent() == within)));
            for file in &files {
                let (copy, bytes) =
                    (folder.path().join(file.strip_prefix(&whole).unwrap()), std::fs::read(file)?);
                std::fs::create_dir_all(copy.parent().unwrap())?;
                std::fs::write(copy, if file == victim { mutated_text(&bytes, random) } else { bytes })?;
            }
            let url = format!("dir://{}?sync=off", folder.path().display());
            noticed += u32::from(is_noticed(&url, &original, Stored::in_folder(folder.path())).await);
            Ok(())
        })
        .await?;
        assert!(noticed > 0);
        Ok(())
    }));
}

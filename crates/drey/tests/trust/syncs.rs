//! A kill leaves the page cache alone, so only the system calls show that a write would outlast a power cut.

use std::collections::HashMap;
use std::path::Path;

use drey::prelude::*;
use drey::{Options, Result};
use futures_util::future::try_join_all;

use crate::child::{Child, MARK, role, say};
use crate::servers::Cluster;
use crate::sites::{WORKER_URL, run};

const TASKS: usize = 4;
const EACH: usize = 6;

/// Each write holds a word that the trace shows on its way to the disk, and again when it is acknowledged.
async fn write(files: &str) -> Result<()> {
    let db = Db::open_with(&std::env::var(WORKER_URL).unwrap(), Options::new().files(files)).await?;
    let task = async |task: usize| -> Result<()> {
        let notes = db.collection("notes");
        for number in 0..EACH {
            let word = format!("word{task}x{number}y");
            match number % 3 {
                0 => drop(notes.insert(json!({"_id": task * EACH + number, "word": word})).await?),
                1 => drop(notes.update((task * EACH) as i64, Update::new().set("word", &word)).await?),
                _ if files == "db:" => {
                    let insert = async |tx: &Db| tx.collection("notes").insert(json!({"word": word})).await;
                    db.transaction(insert).await?;
                }
                _ => drop(db.files().put("note.txt", word.clone()).await?),
            }
            say(&word);
        }
        Ok(())
    };
    try_join_all((0..TASKS).map(task)).await?;
    db.close().await
}

/// A system call, with the lines of the trace on which it began and ended.
struct Call<'a> {
    text: &'a str,
    began: usize,
    ended: usize,
}

impl Call<'_> {
    /// The path of its descriptor.
    fn file(&self) -> &Path {
        self.text.split(['<', '>']).nth(1).unwrap_or_default().as_ref()
    }

    fn is_sync(&self) -> bool {
        self.text.starts_with("fsync(") || self.text.starts_with("fdatasync(")
    }
}

fn calls(trace: &str) -> Vec<Call<'_>> {
    let (mut calls, mut unfinished) = (Vec::<Call>::new(), HashMap::<_, usize>::new());
    for (at, (thread, text)) in trace.lines().filter_map(|line| line.split_once(' ')).enumerate() {
        let text = text.trim_start();
        if text.starts_with("<...") {
            calls[unfinished.remove(thread).unwrap()].ended = at;
        } else {
            let is_open = text.ends_with("<unfinished ...>");
            unfinished.extend(is_open.then_some((thread, calls.len())));
            calls.push(Call { text, began: at, ended: if is_open { usize::MAX } else { at } });
        }
    }
    calls
}

/// Whether the file that first got `word` was synced before `acknowledged`, and, if it was renamed, its new folder.
fn is_durable(calls: &[Call], word: &str, acknowledged: usize) -> bool {
    let synced = |after: usize, is_it: &dyn Fn(&Path) -> bool| {
        calls.iter().any(|it| it.is_sync() && it.began > after && it.ended < acknowledged && is_it(it.file()))
    };
    let Some(written) = calls.iter().find(|it| it.text.contains(word) && it.file().is_absolute()) else {
        return false;
    };
    let name = written.file().file_name().unwrap();
    let mut renames = calls.iter().filter(|it| it.text.starts_with("rename") && it.began > written.ended);
    let target = |call: &Call<'_>| {
        let [_, from, _, to, ..] = call.text.split('"').collect::<Vec<_>>()[..] else { return None };
        (Path::new(from).file_name() == Some(name) && !to.contains("/staged/")).then(|| to.to_owned())
    };
    let moved = renames.find_map(|it| Some((it.ended, target(it)?)));
    synced(written.ended, &|file| file.file_name() == Some(name))
        && moved.is_none_or(|(at, to)| synced(at, &|folder| Some(folder) == Path::new(&to).parent()))
}

/// How many writes were acknowledged before they were on the disk.
fn unsynced(url: &str, role: &str) -> usize {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let traced = "trace=write,pwrite64,writev,pwritev,fsync,fdatasync,/^rename";
    let strace = ["strace", "-f", "--seccomp-bpf", "-qq", "-y", "-s", "200000", "-e", traced, "-o"];
    Child::start(&[&strace[..], &[trace.path().to_str().unwrap()]].concat(), role, url).finish();
    let trace = std::fs::read_to_string(trace).unwrap();
    let calls = calls(&trace);
    let said =
        calls.iter().filter_map(|it| Some((it.text.split_once(MARK)?.1.split_once('\\')?.0, it.began)));
    let durable: Vec<_> = said.map(|(word, at)| is_durable(&calls, word, at)).collect();
    assert_eq!(durable.len(), TASKS * EACH);
    durable.iter().filter(|it| !**it).count()
}

/// `careless` is the parameter that gives the promise up, which the trace must notice.
fn embedded(scheme: &str, careless: &str) {
    if let Some(files) = role() {
        return run(Box::pin(write(&files)));
    }
    let folder = tempfile::tempdir().unwrap();
    let place = |name: &str| folder.path().join(name).display().to_string();
    assert_eq!(unsynced(&format!("{scheme}://{}", place("a")), "db:"), 0);
    assert_eq!(unsynced(&format!("{scheme}://{}", place("b")), &place("files")), 0);
    assert_eq!(unsynced(&format!("{scheme}://{}?{careless}", place("c")), "db:"), TASKS * EACH);
}

#[test]
fn sqlite_syncs_first() {
    embedded("sqlite", "sync=normal");
}

#[test]
fn dir_syncs_first() {
    embedded("dir", "sync=off");
}

#[test]
fn postgres_own_server_syncs_first() {
    if let Some(role) = role() {
        // Started from here, so that it is in the same trace.
        let [port, commits, folder] = role.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{role}") };
        let cluster = Cluster::of_parent(folder.as_ref(), port.parse().unwrap());
        cluster.boot(&format!("-c fsync=on -c synchronous_commit={commits}"));
        run(Box::pin(write("db:")));
        return cluster.stop();
    }
    let cluster = Cluster::start();
    cluster.stop();
    let unsynced = |commits: &str| {
        let url = format!("{}?namespace=commits_{commits}", cluster.url());
        unsynced(&url, &format!("{} {commits} {}", cluster.port, cluster.sandbox.folder.display()))
    };
    assert_eq!(unsynced("on"), 0);
    assert_ne!(unsynced("off"), 0);
}

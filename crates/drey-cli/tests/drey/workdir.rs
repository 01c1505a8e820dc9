//! A folder of its own for each test, and commands that run in it.

use std::ffi::OsStr;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use serde_json::Value;
use tempfile::TempDir;

pub const DREY: &str = env!("CARGO_BIN_EXE_drey");

pub struct Workdir(TempDir);

impl Workdir {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With the example's 12 books, whose ids are 1 to 12.
    pub fn with_books() -> Self {
        let dir = Self::new();
        dir.pipe(&["import", "books", "-"], include_str!("../../../../examples/books.json")).succeeds();
        dir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `program`, without the settings of whoever runs the tests.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            if name.to_str().is_some_and(|name| name.starts_with("DREY_") || name.contains("COLOR")) {
                command.env_remove(name);
            }
        }
        command.current_dir(&self.0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(DREY);
        command.args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        self.pipe(arguments, "")
    }

    pub fn pipe(&self, arguments: &[&str], stdin: impl AsRef<[u8]>) -> Run {
        Run::of(&mut self.command(arguments), stdin.as_ref())
    }

    pub fn count(&self, collection: &str, filter: &str) -> u64 {
        self.run(&["count", collection, filter]).json().as_u64().unwrap()
    }

    /// Every stored byte of a collection.
    pub fn dump(&self, collection: &str) -> String {
        self.run(&["export", collection]).succeeds()
    }
}

#[derive(Debug)]
#[must_use]
pub struct Run {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command, stdin: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let output = thread::scope(|scope| {
            // A command may refuse its input before it has read all of it.
            scope.spawn(move || drop(pipe.write_all(stdin)));
            child.wait_with_output().unwrap()
        });
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn lines(self) -> Vec<Value> {
        self.succeeds().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        let [value] = self.lines().try_into().unwrap();
        value
    }

    #[track_caller]
    pub fn fails(self, fragments: &[&str]) {
        assert_eq!((self.status, self.stdout.as_str()), (Some(1), ""), "{}", self.stderr);
        assert_mentions(&self.stderr, fragments);
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, fragments: &[&str]) {
    for fragment in fragments {
        assert!(text.contains(fragment), "{fragment:?} is not in {text:?}");
    }
}

pub fn ids(documents: &[Value]) -> Vec<i64> {
    documents.iter().map(|document| document["_id"].as_i64().unwrap()).collect()
}

/// A document with `levels` of objects, itself included.
pub fn nested(levels: usize) -> String {
    format!("{}1{}", r#"{"a":"#.repeat(levels), "}".repeat(levels))
}

/// JSON Lines with the ids from 0, about 100 bytes each.
pub fn numbered(count: usize) -> String {
    (0..count).map(|id| format!("{{\"_id\":{id},\"text\":\"{}\"}}\n", "é".repeat(40))).collect()
}

/// The folder of public test files. Without it a test is skipped, except in CI.
pub fn public_files() -> Option<PathBuf> {
    let folder = env::var_os("DREY_PUBLIC_FILES").map(PathBuf::from);
    if folder.is_none() {
        assert!(env::var("CI").as_deref() != Ok("true"), "DREY_PUBLIC_FILES is not set");
        eprintln!("skipped: DREY_PUBLIC_FILES is not set");
    }
    folder
}

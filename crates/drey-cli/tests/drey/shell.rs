//! `drey shell`, with a script on stdin and typed into a real terminal, which tmux provides.

use serde_json::json;

use crate::workdir::{Run, Workdir, assert_mentions};

fn script(dir: &Workdir, text: &str) -> Run {
    dir.pipe(&["shell"], text)
}

#[test]
fn a_script_prints_json_lines() {
    let dir = Workdir::new();
    let text = "\u{feff}# people\r\ninsert people {\r\n  _id: 1, # it's the first }\r\n  name: 'Ada \\'A\\' \"L\" }',\r\n  \
        n: [18446744073709551615, -9223372036854775808, 9007199254740993,], home: {città: null},\r\n}\r\n\r\n\
        count people {home.città: {$exists: true}}; drey count people '{\"_id\":2}'\n\
        find people \\\n --fields name,n\nexport people --filter={_id: 2}\nexit\nnonsense";
    let lines = dir.pipe(&["--db", "memory:", "shell"], text).lines();
    let found = json!({"_id": 1, "name": "Ada 'A' \"L\" }", "n": [u64::MAX, i64::MIN, (1u64 << 53) + 1]});
    assert_eq!(lines[1..], [json!(1), json!(0), found]);
    assert_eq!(dir.files(), [""; 0]);
}

#[test]
fn a_mistake_is_named_with_its_place() {
    let dir = Workdir::with_books();
    let deep = format!("find books {}", "[".repeat(100_000));
    for (text, message) in [
        ("find books {é: 1, 'é': 2}", "line 1, column 19: the key \"é\" is given twice"),
        ("\nfind books {\n a: 1\n b: 2}", "line 4, column 2: expected `,` or `}`, not `b`"),
        ("find books {a: Ada}", "column 16: `Ada` is not a JSON value"),
        ("find books {a: 007}", "column 16: `007` is not a JSON value"),
        ("find books {a: 'x}", "column 16: this quote is not closed"),
        ("find books {a: '\\q'}", "column 16: this text has a bad escape"),
        ("find books {a: [1,,]}", "column 19: expected a value"),
        ("find books {a: {\n", "line 1, column 16: this bracket is never closed"),
        ("find books {}}", "column 14: expected a space"),
        (&deep, "more than 128 levels"),
        ("fnd books", "'find'"),
        ("insert books -", "`-` cannot be used here"),
        ("import books -", "`-` cannot be used here"),
        ("serve", "`serve` does not run in the shell"),
        ("restore a.backup", "`restore` does not run in the shell"),
        ("find books --db other.db", "keeps to the database"),
        ("commit", "no transaction is open"),
        ("begin\nbegin", "line 2: a transaction is open already"),
        ("begin\nwatch books", "does not run in a transaction"),
    ] {
        script(&dir, text).fails(&[message]);
    }
}

#[test]
fn a_script_stops_at_its_first_error_and_keeps_only_what_it_committed() {
    let dir = Workdir::new();
    let run = script(
        &dir,
        "begin\ninsert a {_id: 1}\nrollback\nbegin\ninsert a {_id: 2}\ncommit\n\
         begin\ninsert a {_id: 3}\ninsert a {_id: 2}\ncommit\ninsert a {_id: 4}",
    );
    assert_eq!(run.status, Some(1));
    assert_mentions(&run.stderr, &["line 9: ", "rolled back"]);
    let run = script(&dir, "begin\ninsert a {_id: 5}");
    assert_eq!(run.status, Some(1));
    assert_mentions(&run.stderr, &["without `commit`"]);
    assert_eq!(dir.run(&["find", "a"]).json()["_id"], 2);
}

#[test]
fn completions_need_no_settings() {
    let dir = Workdir::new();
    dir.write("drey.toml", "not toml");
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&dir.run(&["completions", shell]).succeeds(), &["aggregate", "upsert"]);
    }
}

#[cfg(unix)]
mod typed {
    use std::io::{Read, Write};
    use std::os::unix::fs::PermissionsExt;
    use std::time::{Duration, Instant};
    use std::{fs, thread};

    use crate::workdir::{DREY, Run, Workdir, assert_mentions, numbered};

    const PROMPT: &str = "drey>";
    const IN_TRANSACTION: &str = "drey (transaction)>";

    /// A tmux server of its own, with its socket in the folder of the test.
    struct Terminal<'a>(&'a Workdir);

    impl<'a> Terminal<'a> {
        fn running(dir: &'a Workdir, arguments: &str) -> Self {
            let terminal = Self(dir);
            let line = format!("trap : INT; \"$DREY\" {arguments}; echo status $?; read line");
            terminal.tmux(&["new-session", "-d", "-x", "120", "-y", "200", "sh", "-c", &line]);
            terminal
        }

        fn shell(dir: &'a Workdir) -> Self {
            let terminal = Self::running(dir, "shell");
            terminal.ends_with(PROMPT);
            terminal
        }

        fn run(&self, arguments: &[&str]) -> Run {
            let mut tmux = self.0.program("tmux");
            tmux.env("DREY", DREY).env("HOME", self.0.path("")).env_remove("TMUX");
            Run::of(tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path("tmux")).args(arguments), b"")
        }

        fn tmux(&self, arguments: &[&str]) -> String {
            self.run(arguments).succeeds()
        }

        fn press(&self, keys: &[&str]) -> &Self {
            self.tmux(&[&["send-keys", "--"], keys].concat());
            self
        }

        #[track_caller]
        fn until(&self, wanted: &str, holds: impl Fn(&str) -> bool) -> String {
            let start = Instant::now();
            loop {
                let screen = self.tmux(&["capture-pane", "-p"]).trim_end().to_owned();
                if holds(&screen) {
                    return screen;
                }
                assert!(start.elapsed() < Duration::from_secs(30), "no {wanted:?} in:\n{screen}");
                thread::sleep(Duration::from_millis(20));
            }
        }

        #[track_caller]
        fn shows(&self, text: &str) -> String {
            self.until(text, |screen| screen.contains(text))
        }

        #[track_caller]
        fn ends_with(&self, text: &str) -> String {
            self.until(text, |screen| screen.ends_with(text))
        }

        /// Enters a command, and waits for the prompt after it.
        #[track_caller]
        fn enter(&self, command: &str, prompt: &str) -> String {
            self.press(&[command]).ends_with(command);
            self.press(&["Enter"]).ends_with(prompt)
        }
    }

    impl Drop for Terminal<'_> {
        fn drop(&mut self) {
            drop(self.run(&["kill-server"]));
        }
    }

    #[test]
    fn input_spans_lines_and_results_are_timed_tables() {
        let dir = Workdir::with_books();
        let terminal = Terminal::shell(&dir);
        assert_mentions(&terminal.enter("find books {a 1}", PROMPT), &["error: column 15: expected `:`"]);
        terminal.press(&["find books {", "Enter", "_id: {$gt: 10},", "Enter"]);
        let screen = terminal.enter("} --fields title", PROMPT);
        assert_mentions(&screen, &["_id  title\n", " 11  Dracula\n", "2 documents\n", "s\ndrey>"]);
        assert!(screen.lines().rev().nth(1).unwrap().split(' ').next().unwrap().parse::<f64>().is_ok());
        terminal.press(&["C-d"]).shows("status 0");
    }

    #[test]
    fn lines_that_arrive_together_all_run() {
        let dir = Workdir::new();
        let terminal = Terminal::shell(&dir);
        terminal.press(&["insert a {_id: 1}\rinsert a {_id: 2}\rexit\r"]).shows("status 0");
        assert_eq!(dir.count("a", "{}"), 2);
    }

    #[test]
    fn tab_completes_commands_collections_fields_and_operators() {
        let dir = Workdir::with_books();
        dir.write("drey.toml", "[collections.books.schema]\nproperties.publisher = { type = \"string\" }");
        dir.run(&["insert", "books", r#"{"zone":{"row":1},"odd\u001b[2J":1}"#]).succeeds();
        let terminal = Terminal::shell(&dir);
        for (keys, line) in [
            ("fin\tb\t{ye\t: {$ex\ti\t: 1}} --so\t-ti\t", "find books {year: {$exists: 1}} --sort -title"),
            ("upd\tb\t{zone.\t: 1} {$un\t: {pub\t", "update books {zone.row: 1} {$unset: {publisher"),
            ("ind\tcr\tb\ttitle,ye\t", "index create books title,year"),
            ("agg\tb\t[{$unw\t: '$tag\t", "aggregate books [{$unwind: '$tags"),
            ("count books {od\t", r#"count books {"odd\u001b[2J""#),
        ] {
            terminal.press(&[keys]).ends_with(line);
            terminal.press(&["C-c"]).ends_with(PROMPT);
        }
    }

    #[test]
    fn a_transaction_shows_in_the_prompt_and_leaving_rolls_it_back() {
        let dir = Workdir::with_books();
        let terminal = Terminal::shell(&dir);
        terminal.enter("begin", IN_TRANSACTION);
        terminal.enter("delete books {_id: 1}", IN_TRANSACTION);
        assert_mentions(&terminal.enter("insert books {_id: 2}", IN_TRANSACTION), &["error: "]);
        assert_mentions(&terminal.enter("count books", IN_TRANSACTION), &["\n11\n"]);
        assert_eq!(dir.count("books", "{}"), 12);
        terminal.enter("commit", PROMPT);
        terminal.enter("begin", IN_TRANSACTION);
        terminal.enter("delete books {}", IN_TRANSACTION);
        assert_mentions(&terminal.press(&["C-d"]).shows("status 0"), &["transaction was rolled back"]);
        assert_eq!(dir.count("books", "{}"), 11);
    }

    #[test]
    fn ctrl_c_ends_a_line_or_a_watch_but_not_the_shell() {
        let dir = Workdir::with_books();
        let terminal = Terminal::shell(&dir);
        terminal.press(&["drop books"]).ends_with("drop books");
        terminal.press(&["C-c"]).ends_with(PROMPT);
        terminal.press(&["watch books", "Enter"]).shows("watching");
        dir.run(&["insert", "books", r#"{"title":"Nostromo"}"#]).succeeds();
        terminal.shows("Nostromo");
        assert_mentions(&terminal.press(&["C-c"]).ends_with(PROMPT), &["cancelled"]);
        assert_mentions(&terminal.enter("count books", PROMPT), &["\n13\n"]);
    }

    #[test]
    fn a_cancelled_import_leaves_the_transaction_as_it_was() {
        cancel_an_import("drey.db");
    }

    #[test]
    fn a_cancelled_import_leaves_a_postgres_transaction_as_it_was() {
        cancel_an_import(&crate::servers::fresh_url());
    }

    fn cancel_an_import(url: &str) {
        let dir = Workdir::new();
        dir.write("drey.toml", format!("db = {url:?}"));
        Run::of(dir.program("mkfifo").arg("rows.jsonl"), b"").succeeds();
        let terminal = Terminal::shell(&dir);
        terminal.enter("begin", IN_TRANSACTION);
        terminal.enter("insert rows {_id: 'kept'}", IN_TRANSACTION);
        terminal.press(&["import rows rows.jsonl", "Enter"]);
        // The import cannot end while the pipe is open.
        let mut pipe = fs::File::create(dir.path("rows.jsonl")).unwrap();
        pipe.write_all(numbered(15_000).as_ref()).unwrap();
        terminal.press(&["C-c"]).shows("cancelled");
        terminal.ends_with(IN_TRANSACTION);
        drop(pipe);
        terminal.enter("commit", PROMPT);
        assert_eq!(dir.count("rows", "{}"), 1);
    }

    #[test]
    fn history_outlasts_the_shell_in_a_private_file() {
        let dir = Workdir::with_books();
        let terminal = Terminal::shell(&dir);
        terminal.enter("count books {_id: 7}", PROMPT);
        terminal.enter(" count secrets", PROMPT);
        terminal.press(&["C-d"]).shows("status 0");
        assert_eq!(fs::metadata(dir.path(".drey_history")).unwrap().permissions().mode() & 0o777, 0o600);
        terminal.tmux(&["respawn-pane", "-k"]);
        terminal.ends_with(PROMPT);
        terminal.press(&["Up"]).ends_with("drey> count books {_id: 7}");
    }

    #[test]
    fn work_that_waits_shows_a_spinner_and_clears_it() {
        let dir = Workdir::with_books();
        let mut writer = dir.command(&["shell"]).spawn().unwrap();
        writer.stdin.as_mut().unwrap().write_all(b"begin\ndelete books {_id: 1}\n").unwrap();
        writer.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let terminal = Terminal::running(&dir, "index create books year");
        terminal.shows("building the index");
        writer.wait().unwrap();
        let screen = terminal.shows("status 0");
        assert!(screen.starts_with(r#"{"name":"year_1""#), "{screen}");
    }
}

//! Through a real pseudo-terminal, which util-linux's `script` provides.
#![cfg(target_os = "linux")]

use serde_json::{Value, json};
use unicode_width::UnicodeWidthStr;

use crate::workdir::{DREY, Workdir, assert_mentions, numbered};

fn screen(dir: &Workdir, environment: &str, arguments: &str) -> String {
    let line = format!("stty cols 60 rows 24; {environment} \"$DREY\" {arguments}");
    let mut script = dir.program("script");
    script.args(["-qc", &line, "/dev/null"]).envs([("DREY", DREY), ("TERM", "xterm"), ("SHELL", "/bin/sh")]);
    let mut child = script.spawn().unwrap();
    // An input that ends would be echoed as a keystroke.
    let _keyboard = child.stdin.take();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().replace("\r\n", "\n")
}

#[test]
fn documents_are_a_table_in_colour_unless_that_is_turned_off() {
    let dir = Workdir::with_books();
    let arguments = "find books --skip 10 --fields title,year";
    let table = "\
_id  title           year
───  ──────────────  ────
 11  Dracula         1897
 12  吾輩は猫である  1905
2 documents
";
    assert_eq!(screen(&dir, "NO_COLOR=1", arguments), table);
    assert_mentions(&screen(&dir, "", arguments), &["\x1b[1mtitle\x1b[0m", "\x1b[36m1897\x1b[0m"]);
    assert_eq!(screen(&dir, "", "find books --json"), dir.dump("books"));
}

#[test]
fn a_table_fits_the_screen_and_says_what_it_leaves_out() {
    let dir = Workdir::with_books();
    let table = screen(&dir, "NO_COLOR=1", "find books");
    assert_eq!(table.lines().map(UnicodeWidthStr::width).max(), Some(60), "{table}");
    assert_mentions(&table, &["…", "12 documents", "not shown: tags, _rev"]);

    dir.pipe(&["import", "rows", "-"], numbered(150)).succeeds();
    assert_mentions(&screen(&dir, "NO_COLOR=1", "find rows"), &["\n 99  é", "the first 100 documents"]);
    assert_mentions(&screen(&dir, "NO_COLOR=1", "find rows --limit 120"), &["\n119  é", "\n120 documents"]);
}

#[test]
fn a_single_document_is_shown_in_full() {
    let dir = Workdir::with_books();
    let stored = dir.run(&["find", "books", "--limit", "1"]).json();
    assert_eq!(screen(&dir, "NO_COLOR=1", "find books --limit 1"), format!("{stored:#}\n"));
}

#[test]
fn data_cannot_steer_the_terminal() {
    let dir = Workdir::new();
    let text = "\x1b[2J\u{9b}\u{202e}\r";
    let file = json!([{"_id": text, text: text}, {"_id": "z", "list": [text]}]).to_string();
    dir.write("rows.json", file);
    dir.run(&["import", "rows", "rows.json"]).succeeds();
    for arguments in
        ["find rows", "find rows --limit 1", "find rows --json", "export rows", "import rows rows.json"]
    {
        let shown = screen(&dir, "NO_COLOR=1", arguments);
        assert!(shown.contains(r"\u001b[2J\u009b"), "{arguments}: {shown:?}");
        assert!(!shown.contains(['\x1b', '\u{9b}', '\u{202e}', '\r']), "{arguments}: {shown:?}");
    }
    let first: Value = serde_json::from_str(&screen(&dir, "", "find rows --limit 1 --json")).unwrap();
    assert_eq!(first[text], text);
}

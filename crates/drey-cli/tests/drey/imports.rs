use std::fs;
use std::io::Write;

use serde_json::{Value, json};

use crate::workdir::{Workdir, assert_mentions, nested, numbered};

const OWN_FIELDS: &str = "--fields=-_rev,-_created_at,-_updated_at";

fn imported(file: impl AsRef<[u8]>) -> Vec<Value> {
    let dir = Workdir::new();
    dir.write("in.json", file);
    dir.run(&["import", "rows", "in.json"]).succeeds();
    dir.run(&["find", "rows", OWN_FIELDS]).lines()
}

#[test]
fn every_layout_and_encoding_gives_the_same_documents() {
    let documents = [json!({"_id": 1, "name": "Zoë 🦀 ]}\n\u{feff}"}), json!({"_id": 2, "tags": [[], {}]})];
    let [first, second] = &documents;
    let layouts = [
        json!(documents).to_string(),
        format!("{:#}\n", json!(documents)).replace('\n', "\r\n"),
        format!("{first}\n{second}"),
        format!("\r\n{first}\r\n\r\n{second}\r\n"),
        format!("{first}\r{second}\r"),
        format!("{first:#}{second:#}"),
        format!("\u{feff}[{first}]\n\u{feff}[]\u{feff}[{second}]"),
    ];
    for layout in &layouts {
        assert_eq!(imported(layout), documents, "{layout}");
    }
    for text in [layouts[1].clone(), format!("\u{feff}{}", layouts[2])] {
        let encodings: [Vec<u8>; 4] = [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(imported(&bytes), documents, "{:?}", &bytes[..4]);
        }
    }
    for empty in ["", " \n", "[]", "\u{feff}"] {
        assert_eq!(imported(empty).len(), 0);
    }
}

#[test]
fn a_document_may_lie_across_the_edge_of_any_read() {
    let text = r#"{"n":-12.5e-3,"s":"é🦀\ud83e\udd80\"","t":[true,null]}"#;
    let dir = Workdir::new();
    // The first read takes 256 KiB, and each file puts another byte of the document at that edge.
    for inside in 1..=text.len() {
        dir.pipe(&["import", "rows", "-"], " ".repeat((256 << 10) - inside) + text).succeeds();
    }
    assert_eq!(dir.count("rows", text), text.len() as u64);
}

#[test]
fn an_error_names_the_file_the_line_and_the_document() {
    let dir = Workdir::with_books();
    let before = dir.dump("books");
    let late = |last: &str| (numbered(3000).replace("\"_id\":", "\"_id\":100") + last).into_bytes();
    let half_pair: Vec<u8> = [0xfeff, 0x7b, 0x0a, 0x22, 0xd83e, 0x22].map(u16::to_le_bytes).concat();
    let cases: [(Vec<u8>, &[&str]); 20] = [
        ("{\"a\":[-Infinity]}".into(), &["line 1", "no NaN or Infinity"]),
        ("{\"_id\":9007199254740993.0}".into(), &["_id"]),
        (late("{\"é\": tru}"), &["in.json, line 3001, column 10 (document 3001)", "invalid JSON"]),
        (late("{\"_id\": 1007}"), &["in.json, line 3001 (document 3001)", "duplicate", "1007"]),
        ("[\n{},\n{\n\"_id\": 4}]".into(), &["line 3 (document 2)", "duplicate"]),
        ("{}\n{\"a\":1\n{\"a\":2}\n".into(), &["line 3, column 1 (document 2)", "expected `,` or `}`"]),
        ("[{},\n{\"a\":[1,\n".into(), &["line 2, column 9", "starts at line 2, column 1"]),
        ("[{},{}".into(), &["expected `,` or `]`, found the end"]),
        ("[{},\n]".into(), &["line 2, column 1", "after the comma"]),
        ("[{}, 7]".into(), &["column 6 (document 2)", "found `7]`"]),
        ("Emma".into(), &["found `Emma`"]),
        (b"{\"\xc3\xa9\":1}\n{\"a\":\"Zo\xeb\"}".into(), &["line 2, column 9", "not UTF-8", "--encoding"]),
        (half_pair, &["line 2", "not valid UTF-16"]),
        (b"\x1f\x8b\x08\x00".into(), &["in.json", "end of file"]),
        ("{\"a\":1e999}".into(), &["line 1", "out of range"]),
        ("{}\n{\"_id\":1.5}".into(), &["line 2 (document 2)", "_id"]),
        ("{\"a\":[\"\\u0000\"]}".into(), &["U+0000", "a.0"]),
        (r#"{"a":{"$serde_json::private::RawValue":"1"}}"#.into(), &["reserved"]),
        (nested(101).into(), &["line 1", "100 levels"]),
        (nested(100_000).into(), &["line 1", "100 levels"]),
    ];
    for (file, fragments) in cases {
        dir.write("in.json", file);
        dir.run(&["import", "books", "in.json"]).fails(fragments);
    }
    assert_eq!(dir.dump("books"), before);
}

#[test]
fn the_limits_hold_to_the_byte_and_the_level() {
    let dir = Workdir::new();
    let of_size = |bytes: usize| format!(r#"{{"_id":1,"a":"{}"}}"#, "x".repeat(bytes - 16));
    let import = |text: String| dir.pipe(&["import", "rows", "-"], text);
    import(of_size((16 << 20) + 1)).fails(&["stdin, line 1 (document 1)", "16777216"]);
    import(of_size(65 << 20)).fails(&["16777216", "goes on past"]);
    assert_eq!(import(of_size(16 << 20) + &nested(100)).json()["inserted"], 2);
}

#[test]
fn modes_decide_what_happens_to_a_taken_id() {
    let dir = Workdir::with_books();
    let import = |mode, text| dir.pipe(&["import", "books", "-", "--mode", mode], text).json();
    assert_eq!(import("upsert", r#"{"_id":1,"year":1} {"_id":13}"#), json!({"inserted": 1, "updated": 1}));
    assert_eq!(import("replace", r#"{"_id":2,"year":1}"#), json!({"inserted": 0, "updated": 1}));
    let expected = [json!({"_id": 1, "title": "Pride and Prejudice"}), json!({"_id": 2})];
    assert_eq!(dir.run(&["find", "books", r#"{"year":1}"#, "--fields=title"]).lines(), expected);
}

#[test]
fn mongoexport_wrappers_become_plain_values() {
    let id = "53c2ae8528d75d572c06ad9d";
    let exported = json!({
        "_id": {"$oid": id},
        "links": [{"$oid": id}, {"$oid": "short"}],
        "numbers": [{"$numberInt": "7"}, {"$numberLong": "9007199254740993"}, {"$numberDouble": "NaN"}, {"$numberDecimal": "19.990"}, {"$numberDecimal": "0.1234567890123456789"}],
        "times": [{"$date": "2009-04-01T00:00:00.000-0700"}, {"$date": {"$numberLong": "1000"}}],
    });
    let plain = json!({
        "_id": id,
        "links": [id, {"$oid": "short"}],
        "numbers": [7, 9_007_199_254_740_993_i64, {"$numberDouble": "NaN"}, 19.99, {"$numberDecimal": "0.1234567890123456789"}],
        "times": ["2009-04-01T07:00:00.000000Z", "1970-01-01T00:00:01.000000Z"],
    });
    assert_eq!(imported(exported.to_string()), [plain]);
    assert_eq!(imported(r#"{"_id":7.0,"a":7.0}"#), [json!({"_id": 7, "a": 7.0})]);
}

#[test]
fn a_repeated_key_keeps_its_last_value_and_is_reported() {
    let dir = Workdir::new();
    let run = dir.pipe(&["import", "rows", "-"], "{}\n{\"a\":{\"b\":1,\"b\":2}}");
    assert_mentions(&run.stderr, &["line 2 (document 2)", "\"b\" is given twice"]);
    run.succeeds();
    assert_eq!(dir.count("rows", r#"{"a.b":2}"#), 1);
}

#[test]
fn an_import_that_is_killed_leaves_nothing() {
    let dir = Workdir::with_books();
    let mut child = dir.command(&["import", "rows", "-"]).spawn().unwrap();
    // The pipe holds little, so most of this has been written to the database when the call returns.
    child.stdin.as_mut().unwrap().write_all(numbered(30_000).as_bytes()).unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(dir.run(&["collections"]).json(), json!({"name": "books", "documents": 12}));
}

#[test]
fn every_text_of_the_json_test_suite_survives_import_and_export() {
    let Some(public) = crate::workdir::public_files() else { return };
    let (dir, mut file, mut expected, mut refused) = (Workdir::new(), String::new(), Vec::new(), 0);
    for entry in fs::read_dir(public.join("JSONTestSuite")).unwrap() {
        let path = entry.unwrap().path();
        if !path.file_name().unwrap().to_string_lossy().starts_with("y_") {
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let document = format!(r#"{{"_id":{},"value":{text}}}"#, expected.len());
        if text.replace(r"\\", "").contains(r"\u0000") {
            dir.pipe(&["import", "texts", "-"], document).fails(&["U+0000", "value"]);
            refused += 1;
        } else {
            expected.push((path, serde_json::from_str::<Value>(&text).unwrap()));
            file += &document;
        }
    }
    assert_eq!((expected.len(), refused), (93, 2));
    dir.pipe(&["import", "texts", "-"], file).succeeds();
    let exported = dir.run(&["export", "texts"]).lines();
    assert_eq!(exported.len(), expected.len());
    for (document, (path, value)) in exported.iter().zip(&expected) {
        assert_eq!(document.get("value"), Some(value), "{path:?}");
    }
}

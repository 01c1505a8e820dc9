//! Tables, workbooks, folders and compressed files, in and out.

use std::io::Write;

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use serde_json::{Value, json};

use crate::workdir::{Run, Workdir, assert_mentions};

const OWN_FIELDS: &str = "--fields=-_id,-_rev,-_created_at,-_updated_at";

fn import(dir: &Workdir, file: impl AsRef<[u8]>, options: &[&str]) -> Run {
    dir.write("in", file);
    dir.run(&[&["import", "rows", "in"], options].concat())
}

/// The documents, and the notes.
fn read(file: impl AsRef<[u8]>, options: &[&str]) -> (Value, String) {
    let dir = Workdir::new();
    let run = import(&dir, file, options);
    let notes = run.stderr.clone();
    run.succeeds();
    (dir.run(&["find", "rows", OWN_FIELDS]).lines().into(), notes)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let expected = json!([
        {"name": "Zoë Müller", "zip": "00123", "price": 1234.5, "at": {"city": "Köln"}, "paid": true},
        {"name": "Al, \"Jr\"", "zip": "99999", "price": 7, "paid": false},
    ]);
    let clean =
        "name,zip,price,at.city,paid\nZoë Müller,00123,1234.5,Köln,true\n\"Al, \"\"Jr\"\"\",99999,7,,false\n";
    let german = "name;zip;price;at.city;paid\r\nZoë Müller;00123;1.234,5;Köln;TRUE\r\n\"Al, \"\"Jr\"\"\";99999;7;;FALSE";
    let quiet: [Vec<u8>; 10] = [
        clean.into(),
        german.into(),
        format!("\u{feff}\n{}\n,,,,\n", clean.replace('\n', "\r\r")).into(),
        format!("sep=;\r\n{german}").into(),
        german.replace(';', "\t").into(),
        german.replace(';', " | ").into(),
        clean
            .replace("1234.5", "\"1,234.5\"")
            .replace("00123", "=\"00123\"")
            .replace("name,zip", " name\u{a0},\"zip\" ")
            .into(),
        format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        clean.replace('\n', ",\n").into(),
        gzip(german),
    ];
    for file in quiet {
        assert_eq!(read(&file, &[]), (expected.clone(), String::new()), "{}", String::from_utf8_lossy(&file));
    }
    for (file, note) in [
        (format!("Sales, 2024\n\n{clean}").into_bytes(), "line 3 is taken for the header"),
        (format!("Sales;;;;\nExported:;today;;;\n{german}").into(), "line 3 is taken for the header"),
        (clean.replacen("\n\"", "\nname,zip,price,at.city,paid\n\"", 1).into(), "repeat the header"),
        (encoding_rs::WINDOWS_1252.encode(german).0.into(), "read as windows-1252, which gives \"Zoë\""),
    ] {
        let (documents, notes) = read(&file, &[]);
        assert_eq!(documents, expected);
        assert_mentions(&notes, &[note]);
    }
}

#[test]
fn a_code_page_is_guessed_aloud_or_named() {
    let cyrillic = encoding_rs::WINDOWS_1251.encode(r#"{"title": "Война и мир, роман Толстого"}"#).0;
    let (documents, notes) = read(&cyrillic, &[]);
    assert_eq!(documents[0]["title"], "Война и мир, роман Толстого");
    assert_mentions(&notes, &["windows-1251", "--encoding"]);
    let japanese = encoding_rs::SHIFT_JIS.encode("名前,数\n猫,1").0;
    assert_eq!(
        read(&japanese, &["--encoding", "shift_jis"]),
        (json!([{"名前": "猫", "数": 1}]), String::new())
    );
    import(&Workdir::new(), b"a,b\n\xc3\xa9,1\n\xe9,2\n", &[]).fails(&["line 3", "not UTF-8", "--encoding"]);
    import(&Workdir::new(), "a,b", &["--encoding", "latin-99"]).fails(&["no encoding"]);
}

#[test]
fn a_column_has_one_type_over_the_whole_file() {
    let cases: [(&[&str], &[&str], Value, &str); _] = [
        (&["1", "-2", "1,5"], &[], json!([1, -2, 1.5]), ""),
        (&["1", "007"], &[], json!(["1", "007"]), ""),
        (&["4111111111111111", "1"], &[], json!(["4111111111111111", "1"]), ""),
        (&["+4930123456", "12E3"], &[], json!(["+4930123456", "12E3"]), ""),
        (&["192.168.100.200"], &[], json!(["192.168.100.200"]), ""),
        (&["1.5E-3", "−2", "1'000"], &[], json!([0.0015, -2, 1000]), ""),
        (&["(7)", "7-", "１２．５"], &[], json!([-7, -7, 12.5]), ""),
        (&["(1)", "(2)"], &[], json!(["(1)", "(2)"]), ""),
        (&["$5", "7 %"], &[], json!(["$5", "7 %"]), "have a unit"),
        (&["1", "2", "many"], &[], json!(["1", "2", "many"]), "\"many\" on line 4"),
        (&["1", "n/a"], &[], json!([1, null]), "\"n/a\" is read as null"),
        (&["NA", "DE"], &[], json!(["NA", "DE"]), ""),
        (
            &["1.234", "5"],
            &[],
            json!(["1.234", "5"]),
            "column `v` stays text, since \"1.234\" can be read two ways; settle it with --decimal",
        ),
        (&["1.234", "5"], &["--decimal", "comma"], json!([1234, 5]), ""),
        (&["1.234", "0.5"], &[], json!([1.234, 0.5]), ""),
        (&["1,5", "2.5"], &[], json!(["1,5", "2.5"]), "more than one way"),
        (&["007", "1"], &["--type", "v=number"], json!([7, 1]), ""),
        (&["1", " 2"], &["--no-infer"], json!(["1", " 2"]), ""),
        (&["yes", "NO"], &["--type", "v=boolean"], json!([true, false]), ""),
        (&["[1]", "{}"], &[], json!([[1], {}]), ""),
        (&["01/02/2024"], &[], json!(["01/02/2024"]), "--dates dmy or --dates mdy"),
        (&["01/02/2024"], &["--dates", "mdy"], json!(["2024-01-02"]), ""),
        (&["01/02/2024", "13/02/2024"], &[], json!(["2024-02-01", "2024-02-13"]), ""),
        (
            &["1.2.2024", "Mar 5, 2024", "2024/03/06"],
            &[],
            json!(["2024-02-01", "2024-03-05", "2024-03-06"]),
            "",
        ),
        (&["2024-03-01T13:00:00+01:00"], &[], json!(["2024-03-01T12:00:00.000000Z"]), ""),
        (&["2024-03-01 13:00"], &[], json!(["2024-03-01 13:00"]), "--timezone"),
        (
            &["2024-07-01 1:00 PM"],
            &["--timezone", "Europe/Berlin"],
            json!(["2024-07-01T11:00:00.000000Z"]),
            "",
        ),
    ];
    for (cells, options, expected, note) in cases {
        let (documents, notes) =
            read(format!("k;v\n{}", cells.iter().map(|it| format!("x;{it}\n")).collect::<String>()), options);
        assert_eq!(
            documents.as_array().unwrap().iter().map(|it| it["v"].clone()).collect::<Value>(),
            expected
        );
        assert!(notes.contains(note) && note.is_empty() == notes.is_empty(), "{cells:?}: {notes}");
    }
    let late = format!("k,v\n{}x,007\n", "x,1\n".repeat(100_000));
    let dir = Workdir::new();
    import(&dir, late, &[]).succeeds();
    assert_eq!(dir.count("rows", r#"{"v":"1"}"#), 100_000);
    assert_eq!(read("price\n1,5\n2,5\n", &[]).0, json!([{"price": 1.5}, {"price": 2.5}]));
}

#[test]
fn headers_become_fields() {
    let (documents, notes) = read("a,a,,No.,t.0,t.1,a.b,c\\.d\n1,2,3,4,5,6,7,8\n", &[]);
    assert_eq!(
        documents[0],
        json!({"a": 1, "a_2": 2, "column_3": 3, "No.": 4, "t": [5, 6], "a.b": 7, "c.d": 8})
    );
    assert_mentions(&notes, &["is named `a_2`", "`a.b` is not nested"]);
    assert_mentions(&read("ada,36\nbob,41\n", &[]).1, &["--header-line 0"]);
    assert_eq!(read("ada,36\n", &["--header-line", "0"]).0, json!([{"column_1": "ada", "column_2": 36}]));
    assert_eq!(read("x,y\na,b\n1,2\n", &["--header-line", "2"]).0, json!([{"a": 1, "b": 2}]));
    assert_mentions(&read("a,b,c\n1,2,3\n4,5\n", &[]).1, &["fewer cells", "line 3"]);
}

#[test]
fn what_cannot_be_read_is_refused_with_its_place() {
    let dir = Workdir::with_books();
    let cases: [(Vec<u8>, &[&str], &[&str]); _] = [
        ("a,b\n1,2\n1,2\n3,4,5\n".into(), &[], &["in, line 4", "3 cells"]),
        ("a,b\n1,2\n3,\"x\n4,5\n".into(), &[], &["in, line 3", "never closed"]),
        ("a,b\n0,0\n1,\"x\n2,\"y\"\n".into(), &[], &["in, line 3", "closing quote"]),
        ("a,b\n1,x\n".into(), &["--type", "b=number"], &["line 2", "\"x\" in column `b` is not a number"]),
        ("a,b\n1,x\n".into(), &["--type", "c=text"], &["`c`", "a, b"]),
        ("a,b\n1,2024-10-27 02:30\n".into(), &["--timezone", "Europe/Berlin"], &["line 2", "clocks change"]),
        ("_id,b\n1,x\n1,y\n".into(), &[], &["line 3", "duplicate"]),
        (gzip(&"a,b\n1,2\n".repeat(9))[..25].into(), &[], &["in"]),
        ("// books, all\n{\"a\":1}\n".into(), &[], &["expected a JSON object"]),
        ("<!DOCTYPE html>\n<p>a,b</p>".into(), &[], &["HTML"]),
        ("{}".into(), &["--dates", "dmy"], &["option for tables"]),
        (b"PK\x03\x04 cut off".into(), &[], &["not a complete xlsx workbook"]),
    ];
    for (file, options, fragments) in cases {
        import(&dir, file, options).fails(fragments);
    }
    assert_eq!(dir.run(&["collections"]).json()["name"], "books");
}

#[test]
fn bad_records_are_set_aside_on_request() {
    for (file, kept, rejected) in [
        ("_id;n\n1;5\n2;x\n1;6\n3;1;2\n4;7\n", 2, "_id;n\n2;x\n1;6\n3;1;2\n"),
        ("{\"_id\":1}\n{\"a\":\n{\"_id\":1}\n7\n{\"_id\":2}\n{\"cut", 2, "{\"a\":\n{\"_id\":1}\n7\n{\"cut\n"),
        ("[{}, 7, {\"_id\": 1.5}, {}]", 2, "7\n{\"_id\": 1.5}\n"),
    ] {
        let (dir, typed) = (Workdir::new(), ["--type", "n=number"]);
        let run = import(
            &dir,
            file,
            &[&["--skip-bad", "bad"], &typed[..if file.starts_with('_') { 2 } else { 0 }]].concat(),
        );
        assert_mentions(&run.stderr, &["skipped in, line "]);
        let skipped = rejected.lines().filter(|line| *line != "_id;n").count();
        assert_eq!(run.json(), json!({"inserted": kept, "updated": 0, "skipped": skipped}));
        assert_eq!((dir.count("rows", "{}"), &*dir.read("bad")), (kept, rejected));
        import(&dir, "{}", &["--skip-bad", "bad"]).fails(&["cannot create bad"]);
    }
    let dir = Workdir::new();
    import(&dir, "[{}, {oops}, {}]", &["--skip-bad", "bad"]).fails(&["cannot skip", "column 7"]);
    import(&dir, crate::workdir::numbered(1500), &["--skip-bad", "bad"]).succeeds();
    assert_eq!(dir.files(), ["drey.db", "in"]);
    let again = import(&dir, crate::workdir::numbered(2500), &["--skip-bad", "bad"]).json();
    assert_eq!(
        (again, dir.read("bad")),
        (json!({"inserted": 1000, "updated": 0, "skipped": 1500}), crate::workdir::numbered(1500))
    );
}

#[test]
fn a_workbook_keeps_the_types_of_its_cells() -> Result<(), rust_xlsxwriter::XlsxError> {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().set_name("Empty")?;
    workbook.add_worksheet().set_name("Notes")?.write_column(0, 0, ["note", "hi"])?;
    let sheet = workbook.add_worksheet().set_name("Sales")?;
    sheet.write(0, 0, "Sales of 2024")?.write_row(
        2,
        0,
        ["zip", "n", "day", "time", "ok", "sum", "at.city"],
    )?;
    let [day, clock] = ["dd/mm/yyyy", "hh:mm"].map(|format| Format::new().set_num_format(format));
    for (row, zip, n) in [(3, "12345", 1.234), (5, "54321", 2.0)] {
        sheet.write(row, 0, zip)?.write(row, 1, n)?.write(row, 4, true)?.write(row, 6, "Köln")?;
        sheet.write_with_format(row, 2, &ExcelDateTime::from_ymd(2024, 2, 1)?, &day)?;
        sheet.write_with_format(row, 3, &ExcelDateTime::from_hms(9, 30, 0)?, &clock)?;
        sheet.write_formula(row, 5, "=1+2")?.set_formula_result(row, 5, "3");
    }
    let file = workbook.save_to_buffer()?;
    let (documents, notes) = read(&file, &[]);
    let row = |zip, n| json!({"zip": zip, "n": n, "day": "2024-02-01", "time": "09:30:00", "ok": true, "sum": 3, "at": {"city": "Köln"}});
    assert_eq!(documents, json!([row("12345", json!(1.234)), row("54321", json!(2))]));
    assert_mentions(&notes, &["not \"Notes\"; choose with --sheet", "\"Sales of 2024\"", "numbers as text"]);
    assert_eq!(read(&file, &["--sheet", "notes"]).0, json!([{"note": "hi"}]));
    import(&Workdir::new(), &file, &["--sheet", "x"]).fails(&["only \"Empty\", \"Notes\", \"Sales\""]);
    Ok(())
}

#[test]
fn a_folder_has_a_file_for_each_document() {
    let dir = Workdir::new();
    std::fs::create_dir(dir.path("docs")).unwrap();
    for (name, text) in [
        ("7.json", "\u{feff}{\"n\": 1}"),
        ("a.JSON", r#"{"Id": "ada", "Data": {"n": 2}}"#),
        ("b.json", r#"{"_id": "bob", "Id": 1, "Data": {}}"#),
        ("broken.json", "{\n\"n\": }"),
        ("README.md", "# Docs"),
        (".DS_Store", ""),
    ] {
        dir.write(&format!("docs/{name}"), text);
    }
    dir.run(&["import", "rows", "docs"]).fails(&["docs/broken.json, line 2", "1 not read", "README.md"]);
    assert_eq!(dir.run(&["import", "rows", "docs", "--skip-bad", "bad"]).json()["skipped"], 1);
    let expected = [json!({"_id": 7, "n": 1}), json!({"_id": "ada", "n": 2}), json!({"_id": "bob"})];
    assert_eq!(dir.run(&["find", "rows", "--fields", "n"]).lines(), expected);
}

#[test]
fn an_exported_table_has_every_column_runs_no_formula_and_comes_back() {
    let dir = Workdir::new();
    let documents = json!([
        {"_id": 1, "a": "=1+1", "n": -5, "o": {"x": "007", "y.z": [1, "é"]}, "@k": "'+x"},
        {"_id": "2x", "a": "12", "n": u64::MAX, "o": 1.0, "e": "", "j": "[1]", "t": " a,\"b\"\r\nc", "b": "true", "u": {"": {}}},
    ]);
    dir.pipe(&["import", "rows", "-"], documents.to_string()).succeeds();
    let table = dir.run(&["export", "rows", "--format", "csv"]).succeeds();
    assert!(
        table.starts_with(
            "_id,a,n,o.x,o.y\\.z,\"'@k\",o,e,j,t,b,u,_rev,_created_at,_updated_at\n1,\"'=1+1\",-5,\"007\","
        ),
        "{table}"
    );
    for file in ["out.csv", "out.tsv"] {
        dir.run(&["export", "rows", file]).succeeds();
        dir.run(&["import", "back", file]).succeeds();
        assert_eq!(dir.run(&["export", "back"]).lines(), dir.run(&["export", "rows"]).lines());
        dir.run(&["drop", "back"]).succeeds();
    }
    assert_eq!(dir.run(&["export", "none", "--format", "csv"]).succeeds(), "");
}

#[test]
fn the_csv_spectrum_comes_out_right() {
    let Some(public) = crate::workdir::public_files() else { return };
    let (spectrum, mut pairs) = (public.join("csv-spectrum"), 0);
    for file in std::fs::read_dir(spectrum.join("csvs")).unwrap().map(|entry| entry.unwrap().path()) {
        let expected =
            std::fs::read(spectrum.join("json").join(file.with_extension("json").file_name().unwrap()))
                .unwrap();
        let expected = (serde_json::from_slice(&expected).unwrap(), String::new());
        assert_eq!(read(std::fs::read(&file).unwrap(), &["--no-infer"]), expected, "{file:?}");
        pairs += 1;
    }
    assert_eq!(pairs, 11);
}

#[test]
fn what_unpacks_past_a_limit_is_refused_before_it_is_parsed() -> Result<(), rust_xlsxwriter::XlsxError> {
    let (dir, array) = (Workdir::new(), format!("[{}0]", "[0],".repeat(4_300_000)));
    let too_large = "as compact JSON, and this one has more";
    let lines = gzip(&format!("{{\"n\":1}}\n{{\"a\":{array}}} {{\"n\":2}}"));
    import(&dir, &lines, &[]).fails(&["line 2 (document 2)", too_large]);
    import(&dir, gzip(&format!("n;a\n1;{array}\n")), &[]).fails(&["line 2", too_large]);
    // Each pair of columns makes an array that is nearly all nulls.
    let sparse: Vec<_> = (0..4000).map(|n| format!("a{n}.0,a{n}.7999")).collect();
    import(&dir, format!("{}\n{}\n", sparse.join(","), ["1"; 8000].join(",")), &[])
        .fails(&["line 2", too_large]);

    let (mut workbook, shared) = (Workbook::new(), "x".repeat(30_000));
    workbook.add_worksheet().write_row(0, 0, std::iter::repeat_n(&shared, 1200))?;
    import(&dir, workbook.save_to_buffer()?, &[])
        .fails(&["a row may have 33554432 bytes, and row 1 has more"]);
    assert_eq!(dir.count("rows", "{}"), 0);

    assert_mentions(&import(&dir, lines, &["--skip-bad", "rejects"]).stderr, &["skipped", too_large]);
    assert_eq!(dir.count("rows", "{}"), 2);
    Ok(())
}

#[test]
fn a_document_is_measured_as_it_is_stored() {
    let spelled =
        format!("{{\"a\": \"{}\",{}\"b\": 1}}", "\\u0041".repeat(3_000_000), " ".repeat(17_000_000));
    assert!(read(gzip(&spelled), &[]).0 == json!([{"a": "A".repeat(3_000_000), "b": 1}]));
}

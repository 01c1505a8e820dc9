use drey_query::compiled::{format_time, normalize_time};
use drey_query::{Document, ErrorKind, Id, limits};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::document;
use crate::reference::plain;

fn stored(value: Value) -> drey_query::Result<Value> {
    let mut document = document(value);
    document.normalize().map(|()| document.into())
}

#[test]
fn dotted_paths_get_set_and_remove() {
    let mut book = document(json!({"a": [{"b": 1}], "x.y": 2}));
    book.set("a.2.c", "new").unwrap();
    assert_eq!(book.remove("a.0.b"), Some(json!(1)));
    assert_eq!(book["a"], json!([{}, null, {"c": "new"}]));
    assert_eq!((book.get("x.y"), book.get("a.02"), book.get("a.9")), (None, None, None));
    assert_eq!(book.fields()["x.y"], 2);
    assert_eq!(book.set("a.2.c.d", 1).unwrap_err().kind(), ErrorKind::Inapplicable);
}

#[test]
fn what_cannot_be_stored_is_refused_by_its_place() {
    let raw_value = "$serde_json::private::RawValue";
    for (value, place) in [
        (json!({"a": [{"b": "x\0"}]}), "a.0.b".to_owned()),
        (json!({"a": {"k\0": 1}}), "a.k\0".to_owned()),
        (json!({"a": {raw_value: "["}}), format!("a.{raw_value}")),
    ] {
        let error = stored(value).unwrap_err();
        assert_eq!((error.kind(), error.place()), (ErrorKind::InvalidDocument, Some(place)));
        assert!(!error.to_string().contains('\0'));
    }
    let error = Document::encode(&std::collections::BTreeMap::from([("f", [1.0, f64::NAN])])).unwrap_err();
    assert_eq!(error.place().as_deref(), Some("f.1"));
}

#[test]
fn a_document_may_have_a_hundred_levels() {
    let nested = |levels| (0..levels).fold(json!(1), |inner, _| json!({"a": inner}));
    assert!(stored(nested(limits::DEPTH)).is_ok());
    assert_eq!(stored(nested(limits::DEPTH + 1)).unwrap_err().kind(), ErrorKind::TooLarge);
}

#[test]
fn times_have_one_stored_form() {
    for (written, form) in [
        (json!("2026-01-02T05:04:05+02:00"), "2026-01-02T03:04:05.000000Z"),
        (json!("2026-01-02 03:04:05.123456789z"), "2026-01-02T03:04:05.123456Z"),
        (json!("1969-12-31T23:59:59.9999999Z"), "1969-12-31T23:59:59.999999Z"),
        (json!("0001-01-01T00:00:00Z"), "0001-01-01T00:00:00.000000Z"),
        (json!("9999-12-31T23:59:59Z"), "9999-12-31T23:59:59.000000Z"),
        (json!("2026-01-02"), "2026-01-02T00:00:00.000000Z"),
        (json!(-1), "1969-12-31T23:59:59.999000Z"),
        (json!({"$numberLong": "1000"}), "1970-01-01T00:00:01.000000Z"),
        (json!({"$date": 0}), "1970-01-01T00:00:00.000000Z"),
    ] {
        assert_eq!(stored(json!({"at": {"$date": written}})), Ok(json!({"at": form})));
    }
    assert_eq!(stored(json!({"at": {"$date": "soon"}})), Ok(json!({"at": {"$date": "soon"}})));
    assert!(normalize_time("2026-01-02T03:04:05").unwrap_err().message().contains("offset"));
    assert_eq!([format_time(i64::MIN), format_time(i64::MAX)], [None, None]);
}

#[test]
fn ids_are_strings_or_signed_integers() {
    for bad in [json!(1.5), json!(u64::MAX), json!(null), json!([1]), json!("x".repeat(limits::ID_BYTES + 1))]
    {
        assert_eq!(Id::from_value(&bad).unwrap_err().place().as_deref(), Some("_id"));
    }
    assert_eq!(Id::from("-7").twin(), Some(Id::Int(-7)));
    assert_eq!(Id::from(7).twin(), Some(Id::from("7")));
    assert_eq!(["07", "+7", "-0"].map(|text| Id::from(text).twin()), [None, None, None]);
}

#[test]
fn a_document_that_does_not_fit_its_type_is_named_with_the_field() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Book {
        pages: Vec<u32>,
    }
    assert_eq!(plain::raw(&json!({"pages": [1]})).decode(), Ok(Book { pages: vec![1] }));
    let error =
        plain::raw(&json!({"_id": "dune", "é": "é", "pages": [1, "two"]})).decode::<Book>().unwrap_err();
    assert_eq!((error.kind(), error.place().as_deref()), (ErrorKind::Decode, Some("pages.1")));
    assert!(error.message().contains("dune"), "{error}");
}

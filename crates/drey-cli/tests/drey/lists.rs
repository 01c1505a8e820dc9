use serde_json::{Value, json};

use crate::server::{Server, encoded};
use crate::workdir::{Workdir, ids, numbered};

fn item_ids(page: &Value) -> Vec<i64> {
    ids(page["items"].as_array().unwrap())
}

#[test]
fn a_list_is_filtered_sorted_counted_and_projected() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let list = |query: &str| server.admin(&format!("GET /api/books?{query}"), "").is(200);
    let long = encoded(r#"{"pageCount":{"$gt":500}}"#);
    let page = list(&format!("filter={long}&sort=-pageCount&skip=3&fields=year&count=true"));
    let items = json!([{"_id": 4, "year": 1851}, {"_id": 5, "year": 1859}]);
    assert_eq!(page, json!({"items": items, "next": null, "total": 5}));
    assert_eq!(list("limit=0&count=true"), json!({"items": [], "next": null, "total": 12}));
    assert_eq!(
        item_ids(&list(&format!("filter={}", encoded(r#"{"title":"Война и мир"}"#).replace("%20", "+")))),
        [8]
    );
    assert_eq!(list("filter=&after=")["items"], json!(dir.run(&["find", "books"]).lines()));
    assert_eq!(server.admin("GET /api/absent", "").is(200), json!({"items": [], "next": null}));
}

#[test]
fn cursors_give_each_document_once() {
    let dir = Workdir::new();
    dir.pipe(
        &["import", "rows", "-"],
        r#"{"_id":1,"a":1} {"_id":2,"a":1} {"_id":3,"a":1} {"_id":4,"a":null} {"_id":5}"#,
    )
    .succeeds();
    let server = Server::start(&dir, "");
    for (sort, expected) in [("a", [4, 5, 1, 2, 3]), ("-a", [1, 2, 3, 4, 5])] {
        let (mut seen, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor.filter(|_| seen.len() <= 5) {
            let request = format!("GET /api/rows?sort={sort}&limit=2&fields=_id&count=true&after={after}");
            let page = server.admin(&request, "").is(200);
            assert_eq!(page["total"], 5);
            seen.extend(item_ids(&page));
            cursor = page["next"].as_str().map(str::to_owned);
        }
        assert_eq!(seen, expected);
    }
    let first = server.admin("GET /api/rows?sort=a&limit=2", "").is(200);
    let other_sort = format!("GET /api/rows?sort=-a&after={}", first["next"].as_str().unwrap());
    server.admin(&other_sort, "").refuses(400, &["sort"]);
}

#[test]
fn answers_have_their_stated_sizes() {
    let dir = Workdir::new();
    dir.pipe(&["import", "rows", "-"], numbered(10_001)).succeeds();
    let server = Server::start(&dir, "");
    assert_eq!(item_ids(&server.admin("GET /api/rows", "").is(200)).len(), 20);
    assert_eq!(item_ids(&server.admin("GET /api/rows?limit=1000", "").is(200)).len(), 1000);
    assert_eq!(
        item_ids(&server.admin("POST /api/_aggregate/rows", r#"[{"$skip":1}]"#).is(200)).len(),
        10_000
    );
    server.admin("POST /api/_aggregate/rows", "[]").refuses(400, &["10000", "$limit"]);
    let inflated = json!([{"$project": {"text": {"$literal": "x".repeat(1 << 20)}}}, {"$limit": 65}]);
    server.admin("POST /api/_aggregate/rows", &inflated.to_string()).refuses(400, &["67108864"]);
}

#[test]
fn a_bad_query_is_a_400_that_names_the_cause() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let filter = |text: &str| format!("filter={}", encoded(text));
    let cases: [(String, &[&str]); 15] = [
        (filter("{"), &["the filter", "invalid JSON"]),
        (filter(r#"{"year":{"$gtt":1}}"#), &["$gtt", "year"]),
        (filter(r#"{"a":{"$gtt":1}}"#) + "&limit=0", &["$gtt"]),
        (filter(r#"{"a":1,"a":2}"#), &["twice"]),
        (filter(&json!({"a": {"$regex": "a".repeat(5000)}}).to_string()), &["4096"]),
        (filter(&"[".repeat(5000)), &["100 levels"]),
        ("filter=%FF".into(), &["UTF-8"]),
        ("limit=1001".into(), &["limit", "1000"]),
        ("skip=-1".into(), &["skip"]),
        ("count=yes".into(), &["count"]),
        ("sort=a,,b".into(), &["sort"]),
        ("fields=a,-b".into(), &["projection"]),
        ("after=nonsense".into(), &["cursor"]),
        ("limit=1&limit=2".into(), &["limit", "twice"]),
        ("title=Emma".into(), &["unknown parameter `title`", "filter"]),
    ];
    for (query, fragments) in cases {
        server.admin(&format!("GET /api/books?{query}"), "").refuses(400, fragments);
    }
    server.admin("GET /api/no.dots", "").refuses(400, &["cannot name a collection"]);
    server.admin("GET /api/%FF", "").refuses(400, &["UTF-8"]);
    server.admin("POST /api/_aggregate/books", r#"[{"$out":"x"}]"#).refuses(400, &["$out"]);
    server.admin("POST /api/_aggregate/books", "{}").refuses(400, &["array"]);
}

#[test]
fn a_pipeline_answers_with_items() {
    let dir = Workdir::with_books();
    let pipeline = r#"[{"$match":{"tags":"sea"}},{"$group":{"_id":null,"pages":{"$sum":"$pageCount"}}}]"#;
    let answer = Server::start(&dir, "").admin("POST /api/_aggregate/books", pipeline).is(200);
    assert_eq!(answer, json!({"items": [{"_id": null, "pages": 927}]}));
}

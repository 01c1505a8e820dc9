use serde_json::{Value, json};

use crate::server::Server;
use crate::workdir::Workdir;

#[test]
fn writes_run_in_order_and_see_each_other() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let batch = json!([
        {"op": "create", "collection": "loans", "doc": {"_id": "a", "days": 1}},
        {"op": "update", "collection": "loans", "id": "a", "rev": 1, "patch": {"$inc": {"days": 6}}},
        {"op": "replace", "collection": "books", "id": "4", "doc": {"lent": true}},
        {"op": "delete", "collection": "books", "id": 5},
    ]);
    let items = server.admin("POST /api/_batch", &batch.to_string()).is(200)["items"].take();
    assert_eq!(
        (&items[0]["days"], &items[1]["days"], items.get(3)),
        (&json!(1), &json!(7), Some(&Value::Null))
    );
    assert_eq!(dir.run(&["find", "loans"]).json(), items[1]);
    assert_eq!(dir.run(&["find", "books", r#"{"_id":{"$in":[4,5]}}"#]).json(), items[2]);
    assert_eq!(server.admin("POST /api/_batch", "[]").is(200), json!({"items": []}));
}

#[test]
fn one_failure_undoes_the_whole_batch_and_is_pointed_out() {
    let dir = Workdir::with_books();
    let (server, before) = (Server::start(&dir, ""), dir.dump("books"));
    let first = json!({"op": "delete", "collection": "books", "id": 1});
    let cases = [
        (json!({"op": "create", "collection": "books", "doc": {"_id": 2}}), 409, "duplicate"),
        (json!({"op": "create", "collection": "books", "doc": {"_rev": 2}}), 422, "_rev"),
        (json!({"op": "update", "collection": "books", "id": 2, "rev": 5, "patch": {}}), 412, "revision 1"),
        (first.clone(), 404, "no document"),
        (json!({"op": "delete", "collection": "books", "id": 2, "revision": 5}), 400, "`revision`"),
        (json!({"op": "delete", "collection": "books", "id": 2, "rev": null}), 400, "`rev`"),
        (json!({"op": "delete", "collection": "books"}), 400, "`id` is missing"),
        (json!({"op": "erase", "collection": "books"}), 400, "`erase`"),
        (json!(7), 400, "object"),
    ];
    for (second, status, cause) in cases {
        let problem =
            server.admin("POST /api/_batch", &json!([first, second]).to_string()).refuses(status, &[cause]);
        assert_eq!(problem["index"], 1);
    }
    server.admin("POST /api/_batch", &json!(vec![&first; 1001]).to_string()).refuses(400, &["1000"]);
    server.admin("POST /api/_batch", &first.to_string()).refuses(400, &["array"]);
    assert_eq!(dir.dump("books"), before);
}

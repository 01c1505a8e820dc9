use serde_json::json;

use crate::server::{Server, TOKEN};
use crate::workdir::Workdir;

/// The collection, what is public on it, and an anonymous caller's status for each request in [`requests`].
const TABLE: [(&str, &[&str], [u16; 7]); 7] = [
    ("closed", &[], [401, 401, 404, 401, 404, 404, 404]),
    ("readable", &["read"], [200, 200, 200, 401, 401, 401, 401]),
    ("inbox", &["create"], [401, 401, 404, 201, 404, 404, 404]),
    ("blind", &["update", "delete"], [401, 401, 404, 401, 404, 404, 404]),
    ("editable", &["read", "update"], [200, 200, 200, 401, 200, 200, 401]),
    ("erasable", &["read", "delete"], [200, 200, 200, 401, 401, 401, 204]),
    ("open", &["read", "create", "update", "delete"], [200, 200, 200, 201, 200, 200, 204]),
];

fn requests(name: &str) -> [(String, &'static str); 7] {
    [
        (format!("GET /api/{name}"), ""),
        (format!("POST /api/_aggregate/{name}"), "[]"),
        (format!("GET /api/{name}/1"), ""),
        (format!("POST /api/{name}"), "{}"),
        (format!("PUT /api/{name}/1"), r#"{"a":1}"#),
        (format!("PATCH /api/{name}/1"), r#"{"a":2}"#),
        (format!("DELETE /api/{name}/1"), ""),
    ]
}

fn serve_table(dir: &Workdir) -> Server {
    let mut rules = String::new();
    for (name, public, _) in TABLE {
        rules.extend(public.iter().map(|operation| format!("collections.{name}.{operation} = 'public'\n")));
    }
    let server = Server::start(dir, &rules);
    for (name, ..) in TABLE {
        server.admin(&format!("POST /api/{name}"), r#"{"_id":1}"#).is(201);
    }
    server
}

#[test]
fn each_rule_opens_its_routes_and_no_others() {
    let dir = Workdir::new();
    let server = serve_table(&dir);
    for (name, _, statuses) in TABLE {
        let stored = || server.admin(&format!("GET /api/{name}"), "").is(200);
        for (position, ((request, body), status)) in requests(name).into_iter().zip(statuses).enumerate() {
            let before = stored();
            server.anonymous(&request, body).is(status);
            assert_eq!(stored() != before, position >= 3 && status < 400, "{request}");
        }
    }
    for ((request, body), status) in requests("closed").into_iter().zip(TABLE[6].2) {
        server.admin(&request, body).is(status);
    }
}

#[test]
fn a_batch_is_held_to_the_same_rules() {
    let dir = Workdir::new();
    let server = serve_table(&dir);
    for (name, _, statuses) in TABLE {
        let writes = [
            json!({"op": "create", "collection": name, "doc": {}}),
            json!({"op": "replace", "collection": name, "id": 1, "doc": {"a": 1}}),
            json!({"op": "update", "collection": name, "id": 1, "patch": {"a": 2}}),
            json!({"op": "delete", "collection": name, "id": 1}),
        ];
        let stored = || server.admin(&format!("GET /api/{name}"), "").is(200);
        for (write, &status) in writes.into_iter().zip(&statuses[3..]) {
            let before = stored();
            server.anonymous("POST /api/_batch", &json!([write]).to_string()).is(if status < 400 {
                200
            } else {
                status
            });
            assert_eq!(stored() != before, status < 400, "{write}");
        }
    }
}

#[test]
fn a_lookup_needs_the_right_to_read_its_target() {
    let dir = Workdir::new();
    let server = serve_table(&dir);
    let join = |from: &str| {
        json!([{"$lookup": {"from": from, "localField": "_id", "foreignField": "_id", "as": "other"}}])
            .to_string()
    };
    let request = "POST /api/_aggregate/readable";
    server.anonymous(request, &join("closed")).refuses(401, &["closed"]);
    assert_eq!(server.anonymous(request, &join("open")).is(200)["items"][0]["other"][0]["_id"], 1);
    assert_eq!(server.admin(request, &join("closed")).is(200)["items"][0]["other"][0]["_id"], 1);
    server.admin(request, &join("_changes")).is(404);
}

#[test]
fn a_closed_document_looks_the_same_whether_or_not_it_exists() {
    let dir = Workdir::with_books();
    let server = Server::start(&dir, "");
    let present = server.send("DELETE /api/books/1", &[("if-match", "\"9\"")], "").is(404);
    server.admin("DELETE /api/books/1", "").is(204);
    assert_eq!(server.anonymous("DELETE /api/books/1", "").is(404), present);
}

#[test]
fn only_the_exact_token_is_the_admin() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "collections.books.read = 'public'");
    let wrong = [format!("Bearer {TOKEN}x"), format!("Bearer {}", &TOKEN[1..]), format!("Basic {TOKEN}")];
    for credentials in wrong {
        let answer = server.send("GET /api/books", &[("authorization", &credentials)], "");
        assert_eq!(answer.header("www-authenticate"), "Bearer");
        answer.is(401);
    }
    server.send("GET /api/notes", &[("authorization", &format!("bearer {TOKEN}"))], "").is(200);
}

#[test]
fn dreys_own_collections_are_not_served() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    for name in ["_users", "%5Fusers"] {
        for (request, body) in requests(name) {
            server.admin(&request, body).is(404);
        }
    }
    server.admin("POST /api/_batch", r#"[{"op":"create","collection":"_users","doc":{}}]"#).is(404);
}

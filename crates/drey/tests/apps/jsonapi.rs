//! JSON:API.

use std::path::PathBuf;
use std::sync::Mutex;

use drey::prelude::*;
use drey::web::testing::{TestRequest, TestResponse};
use serde_json::Value;

use crate::library::{self, output_of};
use crate::sites::Site;
use crate::world::*;

on_every_engine!(resources_are_read_and_written);

const MEDIA_TYPE: &str = "application/vnd.api+json";
const NONE: Value = Value::Null;

/// A request with `data` as its primary data, unless that is null.
pub fn request(caller: &Caller, line: &str, data: Value) -> TestRequest {
    let request = caller.send(line, NONE).header("accept", MEDIA_TYPE);
    if data.is_null() { request } else { request.body(MEDIA_TYPE, json!({"data": data}).to_string()) }
}

/// An anonymous client that keeps every document that it gets.
struct Client {
    world: World,
    documents: Mutex<Vec<Value>>,
}

impl Client {
    async fn of(world: World) -> Self {
        library::fill(world.db()).await.unwrap();
        Self { world, documents: Mutex::default() }
    }

    fn request(&self, line: &str, data: Value) -> TestRequest {
        request(&self.world.anonymous(), line, data)
    }

    fn keep(&self, response: TestResponse, status: u16) -> Value {
        let response = response.expect(status);
        if status == 204 {
            return NONE;
        }
        assert_eq!(response.header("content-type"), MEDIA_TYPE, "{}", response.text());
        self.documents.lock().unwrap().push(response.json());
        response.json()
    }

    async fn send(&self, line: &str, data: Value, status: u16) -> Value {
        self.keep(self.request(line, data).await, status)
    }

    /// Takes a path or a link.
    async fn get(&self, target: &str) -> Value {
        self.send(&format!("GET {}", &target[target.find("/api").unwrap()..]), NONE, 200).await
    }

    async fn stored(&self, id: impl Into<Id>) -> Document {
        self.world.db().collection("books").get(id.into()).await.unwrap().unwrap()
    }
}

fn ids(resources: &Value) -> Value {
    resources.as_array().unwrap().iter().map(|it| it["id"].clone()).collect()
}

fn tags(ids: &[&str]) -> Value {
    ids.iter().map(|id| json!({"type": "tags", "id": id})).collect()
}

async fn read(client: &Client) {
    let emma = client.get("/api/books/1?include=author.best,tags,vault").await;
    assert_eq!(
        emma["data"]["attributes"],
        json!({"title": "Emma", "year": 1815, "print": {"city": "London"}})
    );
    let others = &emma["data"]["meta"]["fields"];
    assert_eq!([&others["type"], &others["a.b c"], &others["_rev"]], [&json!("novel"), &json!(1), &json!(1)]);
    assert_eq!(emma["data"]["relationships"]["tags"]["data"], tags(&["sea", "8"]));
    // Neither the book itself again, nor what is closed.
    assert_eq!(ids(&emma["included"]), json!(["1", "8", "sea"]));
    assert_eq!(ids(&client.get("/api/books?include=author").await["included"]), json!(["1"]));
    let sparse =
        client.get("/api/books/2?include=author&fields[books]=title,cost,author&fields[authors]=").await;
    assert_eq!(
        (&sparse["data"]["attributes"], &sparse["included"][0]["attributes"]),
        (&json!({"title": "Persuasion"}), &json!({}))
    );
    assert_eq!(sparse["data"]["relationships"].as_object().unwrap().len(), 1);

    for (query, expected) in [
        ("sort=-id", json!(["a/b", "2", "1"])),
        ("filter[title]=1984", json!(["a/b"])),
        ("filter[title][lt]=2", json!(["a/b"])),
        ("filter[year][gte]=1817&filter[author]=1", json!(["2"])),
        ("filter[id]=1,a/b", json!(["1", "a/b"])),
        ("filter[year][nin]=1815,1817", json!(["a/b"])),
        ("filter[print.city][exists]=true", json!(["1"])),
        ("filter[_search]=persuasion", json!(["2"])),
        (&format!("filter={}&filter[year][ne]=1815", encoded(r#"{"author":1}"#)), json!(["2"])),
    ] {
        assert_eq!(ids(&client.get(&format!("/api/books?{query}")).await["data"]), expected, "{query}");
    }
    for start in ["page[size]=2", "page[size]=2&page[number]=1", "page[limit]=2&page[offset]=0"] {
        let first = client.get(&format!("/api/books?sort=-year&{start}")).await;
        let second = client.get(first["links"]["next"].as_str().unwrap()).await;
        assert_eq!([ids(&first["data"]), ids(&second["data"])], [json!(["a/b", "2"]), json!(["1"])]);
        assert_eq!((&second["links"]["next"], &second["links"]["first"]), (&NONE, &first["links"]["self"]));
    }
    let middle = client.get("/api/books?page[size]=1&page[number]=2").await;
    for (link, id) in [("prev", "1"), ("last", "a/b")] {
        let page = client.get(middle["links"][link].as_str().unwrap()).await;
        assert_eq!((ids(&page["data"]), &page["meta"]["total"]), (json!([id]), &json!(3)));
    }

    let links = &emma["data"]["relationships"]["author"]["links"];
    assert_eq!(
        client.get(links["self"].as_str().unwrap()).await["data"],
        json!({"type": "authors", "id": "1"})
    );
    assert_eq!(client.get(links["related"].as_str().unwrap()).await["data"]["attributes"]["name"], "Austen");
    assert_eq!(ids(&client.get("/api/books/1/tags?sort=-id").await["data"]), json!(["sea", "8"]));
    assert_eq!(
        ids(&client.get("/api/books/1/relationships/tags?include=tags").await["included"]),
        json!(["8", "sea"])
    );
    assert_eq!(client.get("/api/books/2/tags").await["data"], json!([]));
    for closed in ["/api/books/a%2Fb/author", "/api/books/1/vault"] {
        assert_eq!(client.get(closed).await["data"], NONE);
    }
}

async fn write(client: &Client) {
    let new = json!({
        "type": "books", "id": "new", "attributes": {"title": "Ahab"}, "meta": {"fields": {"id": 4, "$x.y": 1}},
        "relationships": {"author": {"data": {"type": "authors", "id": "1"}}, "tags": {"data": tags(&["7", "8"])}},
    });
    let send =
        || client.request("POST /api/books?include=author", new.clone()).header("idempotency-key", "k");
    let (first, again) = (send().await, send().await);
    assert!(
        first.header("location").ends_with("/api/books/new") && again.header("idempotent-replayed") == "true"
    );
    assert_eq!(first.text(), again.text());
    assert_eq!(ids(&client.keep(first, 201)["included"]), json!(["1"]));
    let stored = client.stored("new").await;
    assert_eq!(
        json!(["author", "tags", "id", "$x.y"].map(|it| &stored.fields()[it])),
        json!([1, ["7", 8], 4, 1])
    );
    client.send("POST /api/books", new, 409).await;

    // An attribute is set whole and can be null, and what is hidden stays.
    let change = json!({"type": "books", "id": "1", "attributes": {"print": {}, "note": null}, "meta": {"fields": {"a.b c": 2}}});
    let tag = client.request("GET /api/books/1", NONE).await.header("etag").to_owned();
    client.request("GET /api/books/1", NONE).header("if-none-match", &tag).await.expect(304);
    client.world.anonymous().get("/api/books/1").header("if-none-match", &tag).await.expect(200);
    for status in [200, 412] {
        client.keep(
            client.request("PATCH /api/books/1", change.clone()).header("if-match", &tag).await,
            status,
        );
    }
    let stored = client.stored(1).await;
    let kept = ["title", "cost", "print", "note", "a.b c"].map(|it| &stored.fields()[it]);
    assert_eq!(json!(kept), json!(["Emma", 5, {"run": 2000}, null, 2]));

    for (method, given, expected) in [
        ("POST", tags(&["8", "sea"]), json!([8, "sea"])),
        ("POST", tags(&["8", "7"]), json!([8, "sea", "7"])),
        ("DELETE", tags(&["7", "8", "absent"]), json!(["sea"])),
        ("PATCH", tags(&[]), json!([])),
    ] {
        client.send(&format!("{method} /api/books/2/relationships/tags"), given, 204).await;
        assert_eq!(client.stored(2).await["tags"], expected);
    }
    let unlink =
        client.request("PATCH /api/books/2/relationships/author", NONE).body(MEDIA_TYPE, r#"{"data":null}"#);
    client.keep(unlink.await, 204);
    assert_eq!(client.stored(2).await["author"], NONE);
    client.send("DELETE /api/books/new", NONE, 204).await;
    client.send("GET /api/books/new", NONE, 404).await;
}

async fn refuse(client: &Client) {
    let before = client.world.db().collection("books").all().all().await.unwrap();
    let book = |member: &str, value: Value| json!({"type": "books", "id": "1", member: value});
    let (patch, nobody) = ("PATCH /api/books/1", json!({"author": {"data": {"type": "authors", "id": "9"}}}));
    for (line, data, status, source) in [
        ("GET /api/books?limit=1", NONE, 400, "limit"),
        ("GET /api/books?include=title", NONE, 400, "include"),
        ("GET /api/books?include=author.best.author.best", NONE, 400, "include"),
        ("GET /api/books?page[size]=1001", NONE, 400, "page[size]"),
        ("GET /api/books?page[number]=0", NONE, 400, "page[number]"),
        ("GET /api/books?page[number]=1&page[offset]=1", NONE, 400, "page[offset]"),
        ("GET /api/books?filter[year][near]=1", NONE, 400, "filter[year][near]"),
        ("GET /api/books?filter[]=1", NONE, 400, ""),
        ("GET /api/books/%FF", NONE, 400, ""),
        ("GET /api/books/1/title", NONE, 404, ""),
        ("GET /api/vault", NONE, 401, ""),
        ("DELETE /api/books", NONE, 405, ""),
        ("PUT /api/books/1", book("attributes", json!({})), 405, ""),
        ("POST /api/books", json!([]), 400, "/data"),
        ("POST /api/books", json!({"type": "tags"}), 409, "/data/type"),
        ("POST /api/books", json!({"type": "books"}), 422, "/data/attributes/title"),
        ("PATCH /api/books/2", book("attributes", json!({})), 409, "/data/id"),
        ("PATCH /api/books/1?include=x", book("attributes", json!({"year": 1})), 400, "include"),
        (patch, book("attributes", json!({"type": 1})), 400, "/data/attributes/type"),
        (patch, book("attributes", json!({"author": 2})), 400, "/data/attributes/author"),
        (patch, book("attributes", json!({"print": {"city": 1}})), 422, "/data/attributes/print/city"),
        (patch, book("attributes", json!({"prize": true})), 401, ""),
        (patch, book("attributes", json!({"cost": 1})), 403, ""),
        (patch, book("meta", json!({"fields": {"_owner": "me"}})), 422, "/data/meta/fields/_owner"),
        (patch, book("relationships", nobody), 404, "/data/relationships/author"),
        ("POST /api/books/1/relationships/tags", tags(&["absent"]), 404, ""),
        ("POST /api/books/1/relationships/author", json!([]), 403, ""),
        ("PATCH /api/books/1/relationships/tags", json!([{"type": "books", "id": "1"}]), 409, "/data/0/type"),
    ] {
        let error = &client.send(line, data, status).await["errors"][0];
        let place = error["source"].as_object().and_then(|it| it.values().next()?.as_str());
        assert_eq!(
            (&error["status"], place.unwrap_or_default()),
            (&json!(status.to_string()), source),
            "{line}"
        );
    }
    client.send("GET /api/books/1/no/such/route", NONE, 404).await;
    let foreign = client.request("DELETE /api/books/2", NONE).header("origin", "null");
    client.keep(foreign.await, 403);
    client.keep(request(&client.world.bearing("wrong"), "GET /api/books", NONE).await, 401);
    assert_eq!(client.world.db().collection("books").all().all().await.unwrap(), before);

    let caller = client.world.anonymous();
    for (parameters, accepted, sent) in
        [(";charset=utf-8", 406, 415), (r#"; ext="urn:x""#, 406, 415), (r#"; profile="urn:a;b,c""#, 200, 201)]
    {
        let media_type = format!("{MEDIA_TYPE}{parameters}");
        client.keep(caller.get("/api/books").header("accept", &media_type).await, accepted);
        let author =
            caller.send("POST /api/authors", NONE).body(&media_type, r#"{"data":{"type":"authors"}}"#);
        client.keep(author.await, sent);
    }
    client.keep(
        caller.get("/api/books").header("accept", &format!("{MEDIA_TYPE};a=b, {MEDIA_TYPE};q=0.5")).await,
        200,
    );
    client.keep(caller.send("POST /api/authors", json!({})).header("accept", MEDIA_TYPE).await, 415);
    let plain =
        caller.get("/api/books").header("accept", &format!("{MEDIA_TYPE};q=0.5, application/json")).await;
    assert_eq!(plain.header("content-type"), "application/json");
}

async fn tour(world: World) -> Vec<Value> {
    let client = Client::of(world).await;
    read(&client).await;
    refuse(&client).await;
    write(&client).await;
    client.documents.into_inner().unwrap()
}

async fn resources_are_read_and_written(place: &Site) -> drey::Result<()> {
    tour(World::on(place, library::RULES).await).await;
    Ok(())
}

#[tokio::test]
async fn the_validator_of_schemathesis_finds_every_response_valid_by_the_public_schema() {
    let Some(public) = std::env::var_os("DREY_PUBLIC_FILES").map(PathBuf::from) else {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "DREY_PUBLIC_FILES is not set");
        return eprintln!("skipped: DREY_PUBLIC_FILES is not set");
    };
    let mut documents = tour(World::new(library::RULES).await).await;
    // This one shows that the validator can say no.
    documents.insert(0, json!({"data": {"type": "books", "id": "1", "attributes": {"_rev": 1}}}));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, json!(documents).to_string()).unwrap();
    let script = "import json, sys, jsonschema_rs as js; schema, all = (json.load(open(it, 'rb')) for it in sys.argv[1:]); \
                  print(json.dumps([it for it in all if not js.is_valid(schema, it, validate_formats=True)]))";
    let mut python = library::python_tool("python");
    let invalid = output_of(
        python.args(["-c", script]).arg(public.join("jsonapi-schema/schema-1.0.json")).arg(file.path()),
    );
    assert_eq!(invalid.parse::<Value>().unwrap(), json!([documents[0]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn kitsu_reads_writes_and_links() {
    let (server, mut node) = (library::listening().await, std::process::Command::new("node"));
    node.args([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/apps/clients/kitsu.cjs"), server.url()]);
    assert_eq!(output_of(node.env("NODE_PATH", crate::browser::npm(""))), "done\n");
}

//! Rules for collections and fields.

use drey::prelude::*;
use drey::web::Config;
use drey::web::testing::TestClient;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(
    a_rule_is_part_of_the_query,
    a_write_is_checked_before_and_after,
    lookups_and_links_keep_to_the_rules
);

const NOTES: &str = r#"
    [collections.notes]
    read = ["owner", {shared = "@user"}, {"$caller" = "role:editor", state = "review"}, '{"due": {"$lt": "2000-01-01T02:00:00+02:00"}}']
    create = {"$caller" = "user", state = {"$ne" = "done"}}
    update = [{_owner = "@user", state = {"$ne" = "done"}}, "role:editor"]
    delete = "owner"
    fields.rating.write = "role:editor"
    fields.diary.read = "owner"
    schema.properties = {due = {format = "date-time"}, parent = {link = "notes"}}
    [collections.links]
    read = "public"
    schema.properties = {notes = {items = {link = "notes"}}, vault = {link = "vault"}}
"#;

async fn cast(place: &Site) -> (World, [Caller; 3]) {
    let world = World::on(place, NOTES).await;
    let (ada, bob, ed) =
        (world.user("ada", &[]).await, world.user("bob", &[]).await, world.user("ed", &["editor"]).await);
    for (owner, note) in [
        (&ada, json!({"_id": 1, "diary": "mine"})),
        (&bob, json!({"_id": 2})),
        (&ada, json!({"_id": 3, "shared": [bob.id], "diary": "mine", "parent": 1})),
        (&bob, json!({"_id": 4, "state": "review"})),
        (&ada, json!({"_id": 5, "due": "1999-12-31T23:00:00Z"})),
        (&ada, json!({"_id": 6, "due": "2000-01-01T01:00:00Z", "shared": "@user"})),
    ] {
        assert_eq!(owner.send("POST /api/notes", note).await.expect(201).json()["_owner"], owner.id);
    }
    (world, [ada, bob, ed])
}

async fn a_rule_is_part_of_the_query(place: &Site) -> drey::Result<()> {
    let (world, [ada, bob, ed]) = cast(place).await;
    let wide = encoded(json!({"$or": [{"_id": {"$gt": 0}}, {"_owner": {"$exists": true}}]}));
    for (caller, expected) in
        [(&ada, vec![1, 3, 5, 6]), (&bob, vec![2, 3, 4, 5]), (&ed, vec![4, 5]), (&world.anonymous(), vec![5])]
    {
        assert_eq!(caller.ids(&format!("/api/notes?filter={wide}")).await, json!(expected));
        let page = caller.get("/api/notes?limit=1&count=true").await.json();
        assert_eq!((&page["total"], page["next"].is_null()), (&json!(expected.len()), expected.len() == 1));
        let counted = caller.send("POST /api/_aggregate/notes", json!([{"$count": "n"}])).await.json();
        assert_eq!(counted["items"][0]["n"], expected.len());
        for id in 1..=7 {
            caller.get(&format!("/api/notes/{id}")).await.expect(if expected.contains(&id) {
                200
            } else {
                404
            });
        }
    }
    let diary = async |caller: &Caller| caller.get("/api/notes/3").await.json()["diary"].clone();
    assert_eq!([diary(&ada).await, diary(&bob).await], [json!("mine"), Value::Null]);
    bob.get("/api/notes?sort=diary").await.expect(403);
    Ok(())
}

async fn a_write_is_checked_before_and_after(place: &Site) -> drey::Result<()> {
    let (world, [ada, bob, ed]) = cast(place).await;
    let stored = async || world.db().collection("notes").all().all().await.unwrap();
    let before = stored().await;
    let second = json!({"op": "update", "collection": "notes", "id": 3, "patch": {"a": 1}});
    for (caller, line, body, status) in [
        (&world.anonymous(), "POST /api/notes", json!({}), 401),
        (&ada, "POST /api/notes", json!({"state": "done"}), 403),
        (&ada, "POST /api/notes", json!({"rating": 5}), 403),
        (&ada, "POST /api/notes", json!({"_owner": bob.id}), 422),
        (&world.root(), "POST /api/notes", json!({"_owner": bob.id}), 422),
        (&ada, "POST /api/notes", json!({"_rev": 9, "_created_at": "2000-01-01T00:00:00Z"}), 422),
        (&ada, "PATCH /api/notes/1", json!({"state": "done"}), 403),
        (&ada, "PATCH /api/notes/1", json!({"$inc": {"rating": 1}}), 403),
        (&ada, "PATCH /api/notes/1", json!({"$rename": {"diary": "rating"}}), 403),
        (&ada, "PATCH /api/notes/1", json!({"_owner": bob.id}), 422),
        (&ada, "PATCH /api/notes/1", json!({"$unset": {"_owner": 1}}), 422),
        (&ada, "PUT /api/notes/1", json!({"_owner": bob.id}), 422),
        (&bob, "PATCH /api/notes/1", json!({"a": 1}), 404),
        (&bob, "PUT /api/notes/3", json!({}), 403),
        (&bob, "DELETE /api/notes/3", Value::Null, 403),
        (&ed, "PATCH /api/notes/1", json!({"a": 1}), 404),
        (&bob, "POST /api/_batch", json!([{"op": "delete", "collection": "notes", "id": 2}, second]), 403),
        (&ada, "POST /api/_auth.users", json!({}), 404),
        (
            &world.root(),
            "POST /api/_batch",
            json!([{"op": "create", "collection": "_auth.users", "doc": {}}]),
            404,
        ),
    ] {
        assert_eq!(caller.status(line, body.clone()).await, status, "{line} {body}");
    }
    assert_eq!(stored().await, before);
    ed.send("PATCH /api/notes/4", json!({"rating": 5})).await.expect(200);
    bob.send("PUT /api/notes/4", json!({"text": "new"})).await.expect(403);
    let put = bob
        .send("PUT /api/notes/4", json!({"text": "new", "rating": 5, "state": "review"}))
        .await
        .expect(200)
        .json();
    assert_eq!(put["_owner"], bob.id);
    ed.send("PATCH /api/notes/4", json!({"state": "done"})).await.expect(200);
    bob.send("PATCH /api/notes/4", json!({"state": "open"})).await.expect(403);
    Ok(())
}

async fn lookups_and_links_keep_to_the_rules(place: &Site) -> drey::Result<()> {
    let (world, [_, bob, _]) = cast(place).await;
    world.db().collection("vault").insert(json!({"_id": 1, "code": "mine"})).await?;
    world.db().collection("links").insert(json!({"_id": 1, "notes": [1, 3], "vault": 1})).await?;
    let expanded =
        bob.get("/api/links/1?expand=notes.parent,vault&fields=vault,notes").await.expect(200).json();
    assert_eq!([&expanded["notes"][0], &expanded["notes"][1]["parent"], &expanded["vault"]], [1, 1, 1]);
    let lookup = |from, field| {
        bob.send(
            "POST /api/_aggregate/links",
            json!([{"$lookup": {"from": from, "localField": "notes", "foreignField": field, "as": "found"}}]),
        )
    };
    let found = &lookup("notes", "_id").await.expect(200).json()["items"][0]["found"];
    assert_eq!((found.as_array().unwrap().len(), &found[0]["_id"]), (1, &json!(3)));
    assert!(!format!("{expanded}{found}").contains("mine"));
    for (from, field, status) in [("vault", "_id", 403), ("notes", "diary", 403), ("_auth.users", "_id", 404)]
    {
        lookup(from, field).await.expect(status);
    }
    Ok(())
}

#[tokio::test]
async fn a_rule_that_cannot_be_enforced_keeps_the_server_from_starting() {
    let settings = r#"
        collections.a = {read = "everyone", create = {x = {"$near" = 1}}, write = "public", hidden = "x", fields.y.see = "user"}
        collections.b.hidden = ["tags.0"]
    "#;
    let faults = TestClient::with_config(Server::new().app(Api::new()), Config::from_toml(settings))
        .await
        .unwrap_err();
    assert_has(
        &faults.to_string(),
        &["\"everyone\"", "$near", "`write`", "`hidden`", "`fields`", "`tags.0`"],
    );
}

#[tokio::test]
async fn the_rules_of_a_field_hold_for_its_earlier_names() {
    let world = World::new(
        r#"[collections.bills]
        read = "public"
        create = "public"
        fields.is_paid.write = "admin"
        schema.properties = {is_paid = {aliases = ["paid"]}, card = {aliases = ["cc"], properties.pin = {hidden = true}}}"#,
    )
    .await;
    world.db().collection("bills").insert(json!({"_id": 1, "cc": {"pin": 7, "bank": "x"}})).await.unwrap();
    let caller = world.anonymous();
    assert_eq!(caller.get("/api/bills/1").await.json()["cc"], json!({"bank": "x"}));
    caller.get("/api/bills?sort=cc.pin").await.expect(403);
    caller.send("POST /api/bills", json!({"paid": true})).await.expect(401);
}

#[tokio::test]
async fn a_time_with_an_offset_does_not_get_round_a_write_rule() {
    let world = World::new(
        r#"[collections.loans]
        read = "public"
        update = "public"
        fields.due.write = "admin"
        schema.properties.due.format = "date-time""#,
    )
    .await;
    world.db().collection("loans").insert(json!({"_id": 1, "due": "2030-01-01T00:00:00Z"})).await.unwrap();
    // As text it is earlier, and as an instant later.
    let later = json!({"$max": {"due": "2029-12-31T23:00:00-12:00"}});
    world.anonymous().send("PATCH /api/loans/1", later.clone()).await.expect(401);
    assert_eq!(
        world.root().send("PATCH /api/loans/1", later).await.json()["due"],
        "2030-01-01T11:00:00.000000Z"
    );
}

#[tokio::test]
async fn narrow_holds_a_write_to_the_document_as_it_was() {
    use drey::apps::access::{Call, Operation};
    let rules = Rules::public().narrow(async |call: Call| {
        Ok(if call.operation == Operation::Read { Filter::all() } else { field("locked").eq(false) })
    });
    let server = Server::new().setup(|app| {
        app.collection_api("files", rules);
    });
    let world = World::with("memory:", server, "").await;
    let files = [json!({"_id": 1, "locked": true}), json!({"_id": 2, "locked": false})];
    world.db().collection("files").insert_many(files).await.unwrap();
    world.anonymous().send("DELETE /api/files/1", Value::Null).await.expect(401);
    world.anonymous().send("PATCH /api/files/1", json!({"locked": false})).await.expect(401);
    world.anonymous().send("DELETE /api/files/2", Value::Null).await.expect(204);
}

#[tokio::test]
async fn a_duplicate_does_not_name_the_document_of_someone_else() {
    let rules = "collections.cars = {read = 'owner', create = 'user', schema.properties.plate.unique = true}";
    let world = World::new(rules).await;
    world.db().collection("cars").insert(json!({"_id": "theirs", "plate": "a"})).await.unwrap();
    let refused =
        world.user("ada", &[]).await.send("POST /api/cars", json!({"plate": "a"})).await.expect(409).text();
    assert!(!refused.contains("theirs"), "{refused}");
}

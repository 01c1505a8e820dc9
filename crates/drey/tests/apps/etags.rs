//! An `ETag` stands for one version of one document.

use drey::prelude::*;
use serde_json::Value;

use crate::jsonapi;
use crate::sites::Site;
use crate::world::*;

on_every_engine!(
    a_tag_never_matches_a_later_document_of_the_same_id,
    tags_built_from_the_revision_still_work
);

const NOTES: &str = r#"
    [collections.notes]
    read = "public"
    create = "public"
    update = "public"
    delete = "public"
    schema.properties.parent = {link = "notes"}
"#;
const NONE: Value = Value::Null;

async fn a_tag_never_matches_a_later_document_of_the_same_id(place: &Site) -> drey::Result<()> {
    for hidden in ["", "hidden = ['_updated_at']"] {
        let world = World::on(place, &format!("{NOTES}{hidden}")).await;
        let (anyone, notes) = (world.anonymous(), world.db().collection("notes"));
        let create = async || {
            let created = anyone.send("POST /api/notes", json!({"_id": 1})).await.expect(201);
            let resource = jsonapi::request(&anyone, "GET /api/notes/1", NONE).await;
            [created, resource].map(|answer| answer.header("etag").to_owned())
        };
        let stale = create().await;
        notes.delete(1).await?;
        let current = create().await;

        for ([plain, resource], status) in [(&stale, 200), (&current, 304)] {
            anyone.get("/api/notes/1").header("if-none-match", plain).await.expect(status);
            for line in ["GET /api/notes/1", "GET /api/notes/1/relationships/parent"] {
                jsonapi::request(&anyone, line, NONE).header("if-none-match", resource).await.expect(status);
            }
        }
        let resource = json!({"type": "notes", "id": "1", "attributes": {"n": 1}});
        let batch =
            |tag: &str| json!([{"op": "update", "collection": "notes", "id": 1, "etag": tag, "patch": {}}]);
        for tag in &stale {
            for method in ["GET", "PUT", "PATCH", "DELETE"] {
                anyone
                    .send(&format!("{method} /api/notes/1"), json!({"n": 1}))
                    .header("if-match", tag)
                    .await
                    .expect(412);
            }
            jsonapi::request(&anyone, "PATCH /api/notes/1", resource.clone())
                .header("if-match", tag)
                .await
                .expect(412);
            anyone.send("POST /api/_batch", batch(tag)).await.expect(412);
        }
        anyone.send("POST /api/_batch", batch("none")).await.expect(400);
        anyone.send("POST /api/_batch", batch(&current[0])).await.expect(200);
        let changed = anyone
            .send("PUT /api/notes/1", json!({"n": 2}))
            .header("if-match", &current[1])
            .await
            .expect(200);
        assert_eq!(changed.json()["_rev"], 2);
        anyone.send("DELETE /api/notes/1", NONE).header("if-match", changed.header("etag")).await.expect(204);

        // These have the same revision and times.
        notes.insert_many([json!({"_id": 2}), json!({"_id": 3})]).await?;
        let other = anyone.get("/api/notes/2").await;
        anyone.get("/api/notes/3").header("if-match", other.header("etag")).await.expect(412);
        notes.clear().await?;
    }
    Ok(())
}

async fn tags_built_from_the_revision_still_work(place: &Site) -> drey::Result<()> {
    let world = World::on(place, NOTES).await;
    let anyone = world.anonymous();
    anyone.send("POST /api/notes", json!({"_id": 1})).await.expect(201);
    for (tag, plain, resource) in [("\"1\"", 304, 200), ("\"1-jsonapi\"", 200, 304), ("\"2\"", 200, 200)] {
        anyone.get("/api/notes/1").header("if-none-match", tag).await.expect(plain);
        jsonapi::request(&anyone, "GET /api/notes/1", NONE)
            .header("if-none-match", tag)
            .await
            .expect(resource);
    }
    for (tag, status) in [("\"1\"", 200), ("\"1\"", 412), ("\"2-jsonapi\"", 200), ("\"2-jsonapi\"", 412)] {
        anyone
            .send("PATCH /api/notes/1", json!({"$inc": {"n": 1}}))
            .header("if-match", tag)
            .await
            .expect(status);
    }
    Ok(())
}

#[tokio::test]
async fn if_none_match_guards_a_write() {
    let world = World::new(NOTES).await;
    let anyone = world.anonymous();
    let created = anyone.send("POST /api/notes", json!({"_id": 1})).await.expect(201);
    let write = |line: &str, tag: &str| anyone.send(line, json!({"n": 1})).header("if-none-match", tag);
    for method in ["PUT", "PATCH", "DELETE"] {
        for tag in ["*", created.header("etag")] {
            write(&format!("{method} /api/notes/1"), tag).await.expect(412);
        }
    }
    write("PUT /api/notes/2", "*").await.expect(404);
    assert_eq!(write("PUT /api/notes/1", "\"7\"").await.expect(200).json()["_rev"], 2);
}

//! A write over HTTP goes to the engine together with its audit entry.

use drey::apps::audit::Audit;
use drey::prelude::*;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(only_a_stored_change_has_an_entry, contended_patches_all_count);

const RULES: &str = r#"
    [collections.items]
    read = "public"
    create = { n = { "$lt" = 10 } }
    update = { n = { "$lt" = 10 } }
    delete = "user"
    schema.properties = { n = { type = "integer", unique = true }, parent = { link = "items" } }
"#;

async fn entries(db: &Db) -> drey::Result<Value> {
    let entries = Audit::entries(db).find(field("details.collection").eq("items")).all().await?;
    Ok(entries
        .iter()
        .map(|entry| json!([entry["action"], entry["details.id"], entry["details.fields"]]))
        .collect())
}

async fn only_a_stored_change_has_an_entry(place: &Site) -> drey::Result<()> {
    let world = World::on(place, RULES).await;
    let ada = world.user("ada", &[]).await;
    for (request, body, status) in [
        ("POST /api/items", json!({"_id": "a", "n": 1, "gone": 1, "same": {"x": 1, "y": 2}}), 201),
        ("POST /api/items", json!({"_id": "b", "n": 2, "parent": "a"}), 201),
        ("POST /api/items", json!({"n": "one"}), 422),
        ("POST /api/items", json!({"n": 1}), 409),
        ("POST /api/items", json!({"n": 10}), 403),
        ("POST /api/items", json!({"n": 3, "parent": "nobody"}), 422),
        ("PATCH /api/items/a", json!({"n": 1}), 200),
        ("PATCH /api/items/a", json!({"n": 2}), 409),
        ("PATCH /api/items/a", json!({"$inc": {"n": 9}}), 403),
        ("PATCH /api/items/c", json!({"n": 4}), 404),
        ("PUT /api/items/a", json!({"new": 1, "same": {"y": 2, "x": 1}, "n": 5}), 200),
        ("DELETE /api/items/a", Value::Null, 409),
        ("DELETE /api/items/b", Value::Null, 204),
    ] {
        assert_eq!(ada.status(request, body.clone()).await, status, "{request} {body}");
    }
    let expected = json!([
        ["create", "a", null],
        ["create", "b", null],
        ["update", "a", ["new", "n", "gone"]],
        ["delete", "b", null]
    ]);
    assert_eq!(entries(world.db()).await?, expected);
    assert_eq!(ada.ids("/api/items").await, json!(["a"]));
    Ok(())
}

async fn contended_patches_all_count(place: &Site) -> drey::Result<()> {
    let world = World::on(place, "").await;
    let root = world.root();
    root.send("POST /api/items", json!({"_id": "a", "n": 0})).await.expect(201);
    let patches = (0..30).map(|_| root.status("PATCH /api/items/a", json!({"$inc": {"n": 1}})));
    assert_eq!(futures_util::future::join_all(patches).await, [200; 30]);
    assert_eq!(root.get("/api/items/a").await.json()["n"], 30);
    assert_eq!(entries(world.db()).await?.as_array().unwrap().len(), 31);
    Ok(())
}

mod embedded {
    use super::*;

    on_engines!([sqlite, memory, dir]: generated_ids_are_in_the_order_of_the_commits);

    /// A client that asks for the ids after the last one that it saw must miss nothing.
    async fn generated_ids_are_in_the_order_of_the_commits(place: &Site) -> drey::Result<()> {
        let world = World::on(place, RULES).await;
        world.db().collection("items").create_index("n,_id").await?;
        let root = world.root();
        root.send("POST /api/items", json!({"n": 1})).await.expect(201);
        let writer = world.db().begin().await?;
        let first = async {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
            writer.collection("items").insert(json!({"n": 2})).await?;
            writer.commit().await
        };
        let (status, committed) = tokio::join!(root.status("POST /api/items", json!({"n": 3})), first);
        assert_eq!((status, committed?), (201, ()));
        let items = world.db().collection("items").all().all().await?;
        assert_eq!(items.iter().map(|item| item["n"].clone()).collect::<Value>(), json!([1, 2, 3]));
        assert_eq!(entries(world.db()).await?[1][1], items[2]["_id"]);
        assert_eq!(world.db().check().await?, []);
        Ok(())
    }
}

#[cfg(feature = "postgres")]
#[test]
fn a_write_and_its_entry_are_one_statement_on_an_own_server() {
    let cluster = crate::servers::Cluster::start();
    // A trigger sees the statement that the client sent.
    let spy = "CREATE TABLE seen (query text);
        CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
            INSERT INTO public.seen VALUES (current_query()); RETURN NULL; END $$;
        CREATE TRIGGER spy AFTER INSERT OR UPDATE OR DELETE ON drey__items FOR EACH ROW EXECUTE FUNCTION spy()";
    crate::sites::run(Box::pin(async {
        let world =
            World::with(&cluster.url(), Server::new(), "collections.items.schema.required = ['n']").await;
        let root = world.root();
        // The first entry creates the audit log, and the sweep gives it an index.
        root.send("POST /api/items", json!({"n": 0})).await.expect(201);
        world.db().sweep().await?;
        root.send("POST /api/items", json!({"n": 0})).await.expect(201);
        cluster.sql(spy);
        root.send("POST /api/items", json!({"_id": "a", "n": 1})).await.expect(201);
        root.send("PATCH /api/items/a", json!({"n": 2})).await.expect(200);
        root.send("PUT /api/items/a", json!({"n": 3})).await.expect(200);
        root.send("DELETE /api/items/a", Value::Null).await.expect(204);
        // Only a statement that runs without a transaction checks the version of the catalog.
        let lone = "SELECT count(*) FROM seen WHERE query LIKE '%xmin%' AND query LIKE '%audit.entries%'";
        assert_eq!(cluster.sql(lone), "4");
        assert_eq!(entries(world.db()).await?.as_array().unwrap().len(), 6);
        Ok(())
    }));
}

//! A hidden field cannot be learnt.

use drey::prelude::*;
use serde_json::Value;

use crate::sites::Site;
use crate::world::*;

on_every_engine!(
    no_answer_depends_on_a_hidden_field,
    no_resource_depends_on_a_hidden_field,
    the_expiry_is_hidden_with_its_field
);

const RULES: &str = r#"
    [collections.people]
    read = "public"
    create = "public"
    update = "public"
    hidden = ["secret", "card.pin", "pets.chip"]
    schema.properties = {name = {search = true}, secret = {search = true}, note = {hidden = true}, friend = {link = "people"}}
"#;

/// Everything that the client sends. Some are refused, and some are answered.
fn probes() -> Vec<(String, Value, u16)> {
    let get = |query: String, status| (format!("GET /api/people?count=true&{query}"), Value::Null, status);
    let filters = [
        json!({"secret": "apple"}),
        json!({"$or": [{"name": "x"}, {"note": {"$regex": "^a"}}]}),
        json!({"card": {"pin": "apple"}}),
        json!({"pets.0.chip": "apple"}),
        json!({"pets": {"$elemMatch": {"chip": "apple"}}}),
        json!({"secret": {"$exists": true}}),
        json!({"$expr": {"$eq": ["$secret", "apple"]}}),
        json!({"$expr": {"$gt": ["$$ROOT", {"_id": 1}]}}),
        json!({"pets": {"$gt": {"chip": "b"}}}),
    ];
    let pipelines = [
        json!([{"$match": {"secret": "apple"}}]),
        json!([{"$group": {"_id": "$card", "all": {"$push": "$$ROOT"}}}]),
        json!([{"$sort": {"secret": 1}}, {"$project": {"x": "$secret", "y": "$pets.chip"}}]),
        json!([{"$unwind": "$pets"}]),
        json!([{"$lookup": {"from": "people", "localField": "friend", "foreignField": "_id", "as": "f"}}]),
    ];
    let patches = [
        json!({"$rename": {"secret": "shown"}}),
        json!({"$rename": {"card": "shown"}}),
        json!({"$rename": {"name": "secret"}}),
        json!({"$set": {"secret": "apple"}}),
        json!({"$max": {"card.pin": "b"}}),
        json!({"$inc": {"note": 1}}),
        json!({"$pull": {"pets": {"chip": "apple"}}}),
        json!({"secret": "apple"}),
        json!({"card": null}),
        json!({"pets": {"kind": "dog"}}),
    ];
    let mut probes = Vec::from(filters.map(|it| get(format!("filter={}", encoded(it)), 403)));
    probes.extend(["sort=secret", "sort=-card", "sort=pets.chip"].map(|it| get(it.to_owned(), 403)));
    probes.extend(
        ["", "fields=secret,card.pin", "expand=friend", "sort=card.bank&limit=1"]
            .map(|it| get(it.to_owned(), 200)),
    );
    probes.push(get(format!("filter={}", encoded(json!({"pets": {"$elemMatch": {"kind": "cat"}}}))), 200));
    probes.extend(
        ["apple", "app*", "ada", "ada -apple", "ada apple"]
            .map(|it| get(format!("search={}", encoded(it)), 200)),
    );
    probes.extend(pipelines.map(|it| ("POST /api/_aggregate/people".to_owned(), it, 200)));
    probes.extend(patches.map(|it| ("PATCH /api/people/1".to_owned(), it, 403)));
    let seen = json!({"name": "Ada", "card": {"bank": "x"}, "pets": [{"kind": "cat"}]});
    probes.extend([
        ("GET /api/people/2?expand=friend".to_owned(), Value::Null, 200),
        ("PUT /api/people/1".to_owned(), json!({"secret": "apple"}), 403),
        ("PUT /api/people/1".to_owned(), json!({"card": {}, "pets": []}), 403),
        ("PUT /api/people/1".to_owned(), seen, 200),
        ("PATCH /api/people/1".to_owned(), json!({"card": {"bank": "y"}}), 200),
        (
            "POST /api/_batch".to_owned(),
            json!([{"op": "update", "collection": "people", "id": 1, "patch": {"age": 1}}]),
            200,
        ),
    ]);
    probes
}

fn timeless(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(timeless),
        Value::Object(fields) => fields.retain(|name, inner| {
            timeless(inner);
            !name.ends_with("ated_at")
        }),
        _ => {}
    }
}

async fn no_answer_depends_on_a_hidden_field(place: &Site) -> drey::Result<()> {
    let world = World::on(place, RULES).await;
    let (people, mut transcripts) = (world.db().collection("people"), Vec::new());
    for word in ["apple", "zebra ada ada"] {
        people.clear().await?;
        let person = json!({
            "_id": 1, "name": "Ada", "secret": word, "note": word, "card": {"bank": "x", "pin": word}, "pets": [{"kind": "cat", "chip": word}],
        });
        let created = world.anonymous().send("POST /api/people", person).await.expect(201).text();
        people.insert(json!({"_id": 2, "name": "Ada Bo", "secret": "m", "friend": 1})).await?;
        let mut transcript = Vec::new();
        for (line, body, status) in probes() {
            let mut answer = world.anonymous().send(&line, body.clone()).await.json();
            assert_eq!(
                answer["status"].as_u64().unwrap_or(200),
                u64::from(status),
                "{line} {body}: {answer}"
            );
            assert!(!format!("{answer}{created}").contains(word), "{line} {body}: {answer}");
            timeless(&mut answer);
            transcript.push(answer);
        }
        assert_eq!(people.get(1).await?.unwrap().to_string().matches(word).count(), 4);
        assert_eq!(world.root().ids(&format!("/api/people?search={}", encoded(word))).await, json!([1]));
        assert_eq!(world.anonymous().ids("/api/people?search=ada").await, json!([1, 2]));
        transcripts.push(transcript);
    }
    assert_eq!(transcripts[0], transcripts[1]);
    Ok(())
}

#[tokio::test]
async fn an_error_quotes_no_hidden_value() {
    let world = World::new(RULES).await;
    let people = world.db().collection("people");
    people.create_index(Index::new("name,secret").unique()).await.unwrap();
    people
        .insert_many([
            json!({"_id": 1, "name": "a", "secret": "apple"}),
            json!({"_id": 2, "name": "b", "secret": "apple"}),
        ])
        .await
        .unwrap();
    assert!(
        !world
            .anonymous()
            .send("PATCH /api/people/2", json!({"name": "a"}))
            .await
            .expect(409)
            .text()
            .contains("apple")
    );
}

async fn no_resource_depends_on_a_hidden_field(place: &Site) -> drey::Result<()> {
    let links = r#"friend = {link = "people"}, crush = {link = "people", hidden = true}, foes = {items = {link = "people"}, hidden = true}"#;
    let world = World::on(place, &RULES.replace(r#"friend = {link = "people"}"#, links)).await;
    let person = |member: &str, value: Value| json!({"type": "people", "id": "1", member: value});
    let two = json!({"type": "people", "id": "2"});
    let probes = [
        ("GET /api/people?include=friend.crush,foes", Value::Null, 200),
        ("GET /api/people/1?include=crush,foes&fields[people]=secret,card,pets,crush,foes", Value::Null, 200),
        ("GET /api/people?filter[_search]=apple", Value::Null, 200),
        ("GET /api/people?filter[secret]=apple", Value::Null, 403),
        ("GET /api/people?filter[crush][exists]=true", Value::Null, 403),
        ("GET /api/people?sort=card.pin", Value::Null, 403),
        ("GET /api/people/2/friend?include=crush", Value::Null, 200),
        ("GET /api/people/2/relationships/friend?include=friend.foes", Value::Null, 200),
        ("GET /api/people/1/crush", Value::Null, 403),
        ("GET /api/people/1/foes", Value::Null, 403),
        ("GET /api/people/1/relationships/crush", Value::Null, 403),
        ("PATCH /api/people/1/relationships/crush", two.clone(), 403),
        ("DELETE /api/people/1/relationships/foes", json!([two]), 403),
        ("PATCH /api/people/1", person("relationships", json!({"crush": {"data": two}})), 403),
        ("PATCH /api/people/1", person("attributes", json!({"secret": "apple"})), 403),
        ("PATCH /api/people/1", person("attributes", json!({"pets": []})), 403),
        ("PATCH /api/people/1?include=crush", person("attributes", json!({"card": {"bank": "y"}})), 200),
    ];
    let (people, mut transcripts) = (world.db().collection("people"), Vec::new());
    for (word, other) in [("apple", json!(2)), ("zebra", Value::Null)] {
        people.clear().await?;
        people.insert(json!({"_id": 2})).await?;
        let foes = Vec::from_iter(other.as_u64());
        let ada = json!({"_id": 1, "secret": word, "card": {"pin": word}, "pets": [{"chip": word}], "crush": other, "foes": foes});
        people.insert(ada).await?;
        people.update(2, Update::new().set("friend", 1)).await?;
        let mut transcript = Vec::new();
        for (line, data, status) in probes.clone() {
            let mut answer =
                crate::jsonapi::request(&world.anonymous(), line, data).await.expect(status).json();
            timeless(&mut answer);
            transcript.push(answer);
        }
        assert_eq!(people.get(1).await?.unwrap().to_string().matches(word).count(), 3);
        transcripts.push(transcript);
    }
    assert_eq!(transcripts[0], transcripts[1]);
    Ok(())
}

#[tokio::test]
async fn a_lookup_finds_all_partners_however_large_their_hidden_fields() {
    let world = World::new(RULES).await;
    let (people, secret) = (world.db().collection("people"), "-".repeat(12 << 20));
    for id in 0..5 {
        people.insert(json!({"_id": id, "team": 1, "card": {"pin": secret}})).await.unwrap();
    }
    let lookup = json!({"from": "people", "localField": "team", "foreignField": "team", "as": "mates"});
    let pipeline = json!([{"$limit": 1}, {"$lookup": lookup}]);
    let answer = world.anonymous().send("POST /api/_aggregate/people", pipeline).await.expect(200).json();
    assert_eq!(answer["items"][0]["mates"].as_array().unwrap().len(), 5);
}

async fn the_expiry_is_hidden_with_its_field(place: &Site) -> drey::Result<()> {
    let rules = r#"
        [collections.offers]
        read = "public"
        create = "public"
        update = "public"
        hidden = ["terms", "terms.until"]
        schema.properties.parent = {link = "offers"}
        schema.properties.terms.properties.until = {format = "date-time", expires = "1h"}
    "#;
    let world = World::on(place, rules).await;
    let (anyone, offers) = (world.anonymous(), world.db().collection("offers"));
    let lookup = json!({"from": "offers", "localField": "parent", "foreignField": "_id", "as": "to"});
    let requests = [
        ("POST /api/offers", json!({"_id": 1, "terms": {"until": "2999-01-02T03:04:05Z"}}), 201),
        ("PATCH /api/offers/1", json!({"parent": 1}), 200),
        ("PUT /api/offers/1", json!({"parent": 1, "n": 1}), 200),
        ("GET /api/offers/1?expand=parent", Value::Null, 200),
        ("GET /api/offers?fields=_expires_at", Value::Null, 200),
        ("GET /api/offers?sort=_expires_at", Value::Null, 403),
        (
            &format!("GET /api/offers?filter={}", encoded(json!({"_expires_at": {"$gt": "3"}}))),
            Value::Null,
            403,
        ),
        (
            "POST /api/_aggregate/offers",
            json!([{"$project": {"at": "$_expires_at", "parent": 1}}, {"$lookup": lookup}]),
            200,
        ),
        (
            "POST /api/_batch",
            json!([{"op": "update", "collection": "offers", "id": 1, "patch": {"n": 2}}]),
            200,
        ),
        // A right guess must fare like a wrong one.
        ("PUT /api/offers/1", json!({"_expires_at": "2999-01-02T04:04:05.000000Z"}), 403),
        ("PATCH /api/offers/1", json!({"$max": {"_expires_at": "2"}}), 403),
        ("GET /openapi.json", Value::Null, 200),
    ];
    for (line, body, status) in requests {
        let text = anyone.send(line, body).await.expect(status).text();
        assert!(!text.contains("2999"), "{line}: {text}");
    }
    let resource = crate::jsonapi::request(&anyone, "GET /api/offers/1", Value::Null).await.expect(200);
    assert!(!resource.text().contains("2999"));
    assert_eq!(offers.get(1).await?.unwrap()["_expires_at"], "2999-01-02T04:04:05.000000Z");
    assert_has(&world.root().get("/api/offers/1").await.text(), &["_expires_at"]);
    Ok(())
}

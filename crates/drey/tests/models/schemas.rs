use drey::prelude::*;
use drey::{ErrorKind, Result, Schema};

use crate::blog::faulty_fields;
use crate::sites::{Site, refused};

on_every_engine!(
    a_json_schema_declares_times_links_and_indexes,
    stored_times_are_converted_when_they_are_declared,
    a_copy_takes_the_schema_along,
);

fn loans() -> Result<Schema> {
    Schema::new(json!({
        "required": ["renewals", "overdue"],
        "additionalProperties": false,
        "properties": {
            "renewals": {"type": "integer"},
            "overdue": {"type": "boolean"},
            "due": {"type": "string", "format": "date-time", "index": true},
            "book": {"link": "books", "on_delete": "cascade"},
        },
        "indexes": [{"fields": "book,-due", "unique": true}],
    }))
}

async fn a_json_schema_declares_times_links_and_indexes(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let (books, collection) = (db.collection("books"), db.collection("loans"));
    collection.set_schema(&loans()?).await?;
    assert_eq!(collection.indexes().await?.len(), 2);
    books.insert(json!({"_id": 1})).await?;
    let error = refused(collection.insert(json!({"due": "soon", "colour": 1})).await, ErrorKind::Invalid);
    assert_eq!(faulty_fields(&error), ["colour", "due", "overdue", "renewals"]);

    let loan = |due| json!({"renewals": 0, "overdue": false, "book": 1, "due": due});
    assert_eq!(
        collection.insert(loan("2024-03-01T13:00:00+01:00")).await?["due"],
        "2024-03-01T12:00:00.000000Z"
    );
    refused(collection.insert(loan("2024-03-01T12:00:00Z")).await, ErrorKind::DuplicateKey);
    books.delete(1).await?;
    assert_eq!(collection.all().count().await?, 0);

    assert!(collection.remove_schema().await?);
    collection.insert(json!({"colour": 1})).await.map(drop)
}

async fn stored_times_are_converted_when_they_are_declared(site: &Site) -> Result<()> {
    let collection = site.open().await?.collection("loans");
    let dues = ["2024-03-01T12:00:00.5Z", "2024-03-01T13:00:00+01:00", "soon"];
    collection.insert_many(dues.iter().zip(0..).map(|(due, id)| json!({"_id": id, "due": due}))).await?;
    collection.set_schema(&loans()?).await?;
    assert_eq!(collection.all().sort("due").ids().await?, [1, 0, 2].map(Id::from));
    Ok(())
}

async fn a_copy_takes_the_schema_along(site: &Site) -> Result<()> {
    let (source, target) = (Db::open("memory:").await?, site.open().await?);
    source.collection("loans").set_schema(&loans()?).await?;
    source.collection("books").insert(json!({"_id": 1})).await?;
    source.collection("loans").insert(json!({"renewals": 0, "overdue": false, "book": 1})).await?;
    let migrations = drey::Migrations::new().then("first", |_| async { Ok(()) });
    migrations.run(&source).await?;
    source.copy_to(&target, |_| {}).await?;
    assert!(migrations.run(&target).await?.is_empty());
    assert_eq!(target.collection("loans").schema().await?, Some(loans()?));
    target.collection("books").delete(1).await?;
    assert_eq!(target.collection("loans").all().count().await?, 0);
    Ok(())
}

#[tokio::test]
async fn each_keyword_accepts_and_refuses() -> Result<()> {
    let collection = Db::open("memory:").await?.collection("values");
    for (field, good, bad) in [
        (json!({"type": ["integer", "null"]}), json!(2.0), json!(2.5)),
        (json!({"enum": [1, "a"]}), json!(1.0), json!(true)),
        (json!({"const": {"a": 1, "b": 2}}), json!({"b": 2, "a": 1}), json!({"a": 1})),
        (json!({"exclusiveMinimum": 0}), json!(0.1), json!(0)),
        (json!({"exclusiveMaximum": u64::MAX}), json!(u64::MAX - 1), json!(u64::MAX)),
        (json!({"multipleOf": 0.01}), json!(19.99), json!(19.999)),
        (json!({"maxLength": 1}), json!("𝄞"), json!("ab")),
        (json!({"minItems": 1, "uniqueItems": true}), json!([1, true]), json!([1, 1.0])),
        (json!({"maxProperties": 0}), json!({}), json!({"a": 1})),
        (json!({"additionalProperties": {"type": "string"}}), json!({"a": ""}), json!({"_a": 1})),
        (json!({"format": "date"}), json!("2024-02-29"), json!("2023-02-29")),
        (json!({"format": "uuid"}), json!("123e4567-e89b-12d3-a456-426614174000"), json!("123e4567")),
        (json!({"not": {"type": "null"}}), json!(0), json!(null)),
        (json!({"oneOf": [{"minimum": 1}, {"maximum": 2}]}), json!(3), json!(2)),
        (json!({"allOf": [{"minimum": 1}, {"maximum": 2}]}), json!(2), json!(3)),
        (json!({"if": {"type": "string"}, "then": {"minLength": 1}, "else": false}), json!("a"), json!(1)),
        (json!({"type": "array", "items": {"$ref": "#/properties/v"}}), json!([[[]]]), json!([[1]])),
    ] {
        collection.set_schema(&Schema::new(json!({"properties": {"v": field}}))?).await?;
        collection.insert(json!({"v": good})).await?;
        let error = refused(collection.insert(json!({"v": bad})).await, ErrorKind::Invalid);
        assert!(error.place().unwrap().starts_with('v'), "{field}: {error}");
    }
    Ok(())
}

#[test]
fn a_schema_that_would_not_be_enforced_is_refused() {
    for (schema, place) in [
        (json!([]), "#:"),
        (json!({"properties": {"a": {"tpye": "string"}}}), "#/properties/a/tpye"),
        (json!({"properties": {"a": {"pattern": "("}}}), "#/properties/a/pattern"),
        (json!({"properties": {"a": {"$ref": "other.json"}}}), "#/properties/a/$ref"),
        (json!({"properties": {"a": {"on_delete": "cascade"}}}), "#/properties/a"),
        (
            json!({"properties": {"a": {"type": "string", "link": "b", "on_delete": "unlink"}}}),
            "#/properties/a",
        ),
        (json!({"indexes": [{"fields": "a", "uniq": true}]}), "#/indexes"),
        (json!({"$ref": "#"}), "cycle"),
    ] {
        let error = refused(Schema::new(schema), ErrorKind::InvalidSchema);
        assert!(error.to_string().contains(place), "{error}");
    }
}

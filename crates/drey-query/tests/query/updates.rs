use drey_query::{ErrorKind, Filter, Update};
use serde_json::{Value, json};

use crate::document;
use crate::reference::random::Random;
use crate::reference::same;

fn updated(before: Value, update: impl Into<Update>) -> drey_query::Result<Value> {
    let mut changed = document(before);
    update.into().apply(&mut changed).map(|()| changed.into())
}

#[test]
fn operators_that_the_corpus_leaves_out() {
    let rows = json!([
        [{"a": {"b": 1, "c": 2}}, {"$rename": {"a.b": "x.y"}}, {"a": {"c": 2}, "x": {"y": 1}}],
        [{"a": 1, "b": 2}, {"$rename": {"a": "b"}}, {"b": 1}],
        [{"b": 2}, {"$rename": {"a": "b"}}, {"b": 2}],
        [{"a": [1, 2]}, {"$unset": {"a.0": 1}}, {"a": [null, 2]}],
        [{"a": []}, {"$set": {"a.3": 1, "a.1.x": 2}}, {"a": [null, {"x": 2}, null, 1]}],
        [{}, {"$setOnInsert": {"a": 1}}, {}],
        [{"n": i64::MAX}, {"$inc": {"n": 1}}, {"n": 1_u64 << 63}],
        [{"n": 9007199254740993_i64}, {"$mul": {"n": 1}}, {"n": 9007199254740993_i64}],
        [{"a": "x"}, {"$min": {"a": 5}}, {"a": 5}],
        [{"a": [1, true]}, {"$pull": {"a": 1.0}}, {"a": [true]}],
        [{"a": [[1], [9], 1]}, {"$pull": {"a": {"$gt": 5}}}, {"a": [[1], 1]}],
        [{"a": [{"x": 1, "y": 2}]}, {"$addToSet": {"a": {"y": 2, "x": 1}}}, {"a": [{"x": 1, "y": 2}]}],
        [{"a": [1, 4]}, {"$push": {"a": {"$each": [2, 3], "$position": -1}}}, {"a": [1, 2, 3, 4]}],
        [{"a": [1, 4]}, {"$push": {"a": {"$each": [3], "$sort": -1, "$slice": 2}}}, {"a": [4, 3]}],
        [{"a": [{"x": 2}]}, {"$push": {"a": {"$each": [{"x": 1}], "$sort": {"x": 1}}}}, {"a": [{"x": 1}, {"x": 2}]}],
        [{}, {"$set": {"at": {"$date": "2024-03-01"}}}, {"at": "2024-03-01T00:00:00.000000Z"}],
    ]);
    for row in rows.as_array().unwrap() {
        assert_eq!(updated(row[0].clone(), &row[1]).as_ref(), Ok(&row[2]), "{row}");
    }
}

#[test]
fn an_update_that_does_not_fit_names_the_field_and_changes_nothing() {
    let before =
        document(json!({"_id": 1, "_rev": 2, "s": "x", "big": u64::MAX, "f": 1e308, "l": [{"x": 1}]}));
    let updates: [(Update, &str); 9] = [
        (Update::new().set("new", 1).inc("s", 1), "s"),
        (Update::new().inc("big", 1), "big"),
        (Update::new().mul("f", 10), "f"),
        (Update::new().push("s", 1), "s"),
        (Update::new().set("s.x", 1), "s.x"),
        (Update::new().rename("l.0.x", "y"), "l.0.x"),
        (Update::new().set("_id", 2), "_id"),
        (Update::replace(json!({"_id": 2})), "_id"),
        (Update::custom(|document| document.set("_rev", 9).unwrap()), "_rev"),
    ];
    for (update, place) in updates {
        let mut after = before.clone();
        let error = update.apply(&mut after).unwrap_err();
        assert_eq!((error.kind(), error.place().as_deref()), (ErrorKind::Inapplicable, Some(place)));
        assert_eq!(after, before);
    }
}

#[test]
fn builders_take_operands_as_data() {
    let operator = json!({"$each": [1]});
    let update = Update::new().push("a", &operator).add_to_set("b", &operator).pull("c", json!({"$gt": 0}));
    assert_eq!(
        updated(json!({"c": [1, {"$gt": 0}]}), update),
        Ok(json!({"a": [operator], "b": [operator], "c": [1]}))
    );
}

#[test]
fn merge_and_replace_keep_what_the_store_owns() {
    let before = json!({"_id": 1, "_rev": 3, "a": {"b": 1, "c": 2}, "l": [1], "gone": 1});
    let patch = Update::merge(json!({"a": {"b": null, "d": {"e": null}}, "l": [null], "gone": null}));
    assert_eq!(
        updated(before.clone(), patch),
        Ok(json!({"_id": 1, "_rev": 3, "a": {"c": 2, "d": {}}, "l": [null]}))
    );
    assert_eq!(
        updated(before, Update::replace(json!({"z": 1, "_rev": 1}))),
        Ok(json!({"_id": 1, "_rev": 3, "z": 1}))
    );
}

#[test]
fn an_upsert_starts_from_the_equalities_of_its_filter() {
    let edit = Update::new().inc("n", 2).set_on_insert("new", true).compile().unwrap();
    let upserted = |filter: Value| edit.upserted(&Filter::from(filter).compile().unwrap()).map(Value::from);
    let filter = json!({"_id": 7, "a.b": 1, "n": 1, "c": {"$gt": 1}, "$or": [{"x": 1}, {"y": 1}]});
    assert_eq!(upserted(filter), Ok(json!({"_id": 7, "a": {"b": 1}, "n": 3, "new": true})));
    assert_eq!(upserted(json!({"$and": [{"a": 1}, {"a": 2}]})).unwrap_err().kind(), ErrorKind::InvalidQuery);
}

#[test]
fn the_order_of_operators_and_fields_means_nothing() {
    fn reversed(value: &Value, levels: usize) -> Value {
        let Some(fields) = value.as_object().filter(|_| levels > 0) else { return value.clone() };
        fields.iter().rev().map(|(name, inner)| (name, reversed(inner, levels - 1))).collect()
    }
    let mut random = Random::new(9);
    for _ in 0..10_000 {
        let (before, update) = (random.document(), random.update());
        match (updated(before.clone(), &update), updated(before.clone(), reversed(&update, 2))) {
            (Ok(a), Ok(b)) => assert!(same(&a, &b, 0.0), "{update} on {before}"),
            (a, b) => assert!(a.is_err() && b.is_err(), "{update} on {before}"),
        }
    }
}

/// Removing the fields one by one would move tens of billions of them.
#[test]
fn removals_from_a_wide_document_keep_the_order_of_the_rest() -> drey_query::Result<()> {
    const WIDTH: usize = 400_000;
    let fields = |numbers: &mut dyn Iterator<Item = usize>,
                  prefix: &str,
                  value: fn(usize) -> Value|
     -> Value { numbers.map(|n| (format!("{prefix}{n}"), value(n))).collect() };
    let wide = fields(&mut (0..WIDTH), "f", |n| n.into());
    let text = |updated: Value| updated["inner"].to_string();
    let before = || json!({"inner": wide});

    let nulls = fields(&mut (0..WIDTH).step_by(2), "f", |_| Value::Null);
    let odd = fields(&mut (1..WIDTH).step_by(2), "f", |n| n.into()).to_string();
    assert!(text(updated(before(), Update::merge(json!({"inner": nulls})))?) == odd);

    let unset = fields(&mut (0..5000), "inner.f", |_| 1.into());
    let rename = fields(&mut (5000..10_000), "inner.f", |n| format!("inner.g{n}").into());
    let mut expected = fields(&mut (10_000..WIDTH), "f", |n| n.into());
    (5000..10_000).for_each(|n| expected[format!("g{n}")] = n.into());
    let expected = expected.to_string();
    assert!(text(updated(before(), json!({"$unset": unset, "$rename": rename}))?) == expected);

    let hidden = drey_query::Projection::without((0..10_000).map(|n| format!("f{n}"))).compile()?;
    let shown = hidden.apply(drey_query::RawDocument::from(&document(wide)).json())?;
    let expected = fields(&mut (10_000..WIDTH), "f", |n| n.into()).to_string();
    assert!(shown.as_str() == expected);
    Ok(())
}

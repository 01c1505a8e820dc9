use drey_query::{ErrorKind, Pipeline, Projection, field, limits};
use serde_json::{Value, json};

use crate::reference::{bare, plain};

fn run(documents: &Value, pipeline: impl Into<Pipeline>) -> drey_query::Result<Value> {
    let documents: Vec<_> = documents.as_array().unwrap().iter().map(plain::raw).collect();
    plain::aggregate(&|_| documents.clone(), "own", &pipeline.into()).map(|rows| plain::values(&rows))
}

#[test]
fn no_input_gives_no_group_and_no_count() {
    assert_eq!(run(&json!([]), json!([{"$group": {"_id": null, "n": {"$sum": 1}}}])), Ok(json!([])));
    assert_eq!(run(&json!([]), json!([{"$count": "n"}])), Ok(json!([])));
}

#[test]
fn accumulators_treat_missing_null_and_other_types_as_mongodb_does() {
    let documents = json!([{"_id": 1}, {"_id": 2, "v": 3}, {"_id": 3, "v": null}, {"_id": 4, "v": "x"}, {"_id": 5, "v": 3}]);
    let expected = json!({
        "$sum": 6, "$avg": 3.0, "$min": 3, "$max": "x", "$first": null, "$last": 3,
        "$push": [3, null, "x", 3], "$addToSet": [null, 3, "x"],
    });
    for (operator, result) in expected.as_object().unwrap() {
        let rows = run(&documents, json!([{"$group": {"_id": null, "r": {operator: "$v"}}}]));
        assert_eq!(rows, Ok(json!([{"_id": null, "r": result}])), "{operator}");
    }
}

#[test]
fn sums_lose_nothing_to_rounding() {
    let sum = |values: Value| {
        let pipeline = Pipeline::new().unwind("v").group(json!({"_id": 0, "sum": {"$sum": "$v"}}));
        run(&json!([{"v": values}]), pipeline).unwrap()[0]["sum"].clone()
    };
    assert_eq!(sum(json!([i64::MAX, i64::MAX, i64::MIN])), json!(i64::MAX - 1));
    assert_eq!(sum(json!([1e100, 1.5, -1e100])), json!(1.5));
}

#[test]
fn unwind_can_keep_empty_rows_and_number_the_others() {
    let documents =
        json!([{"_id": 1, "t": [7, 8]}, {"_id": 2, "t": []}, {"_id": 3, "t": null}, {"_id": 4, "t": 9}]);
    let unwind =
        json!([{"$unwind": {"path": "$t", "preserveNullAndEmptyArrays": true, "includeArrayIndex": "i"}}]);
    let expected = json!([
        {"_id": 1, "t": 7, "i": 0}, {"_id": 1, "t": 8, "i": 1},
        {"_id": 2, "i": null}, {"_id": 3, "t": null, "i": null}, {"_id": 4, "t": 9, "i": null},
    ]);
    assert_eq!(run(&documents, unwind), Ok(expected));
}

#[test]
fn lookup_joins_through_arrays() {
    let documents = json!([{"_id": 1, "_rev": 1}, {"_id": 2}, {"_id": 3, "parts": [2, 1, 2, 9]}]);
    let pipeline = Pipeline::new().filter(field("_id").eq(3)).lookup("own", "parts", "_id", "found.all");
    let rows = run(&documents, pipeline.project("found").limit(u64::MAX)).map(bare);
    assert_eq!(rows, Ok(json!([{"_id": 3, "found": {"all": [{"_id": 1}, {"_id": 2}]}}])));
}

#[test]
fn projections_keep_drop_and_compute() {
    let documents = json!([{"_id": 1, "n": 6, "s": "a", "o": [{"x": 1, "y": 2}, 5]}]);
    let rows: [(Projection, Value); 7] = [
        ("n,o.x".into(), json!({"_id": 1, "n": 6, "o": [{"x": 1}]})),
        ("-_id,-n,-o.x".into(), json!({"s": "a", "o": [{"y": 2}, 5]})),
        (Projection::only([""; 0]), json!({"_id": 1})),
        (Projection::without(["o", "s"]), json!({"_id": 1, "n": 6})),
        (json!({"_id": 0, "a.b": "$o.y", "gone": "$nothing"}).into(), json!({"a": {"b": [2]}})),
        (json!({"_id": {"$divide": [{"$add": ["$n", {"$size": "$o"}]}, 2]}}).into(), json!({"_id": 4.0})),
        (
            json!({"_id": {"$cond": [{"$gt": ["$n", 5]}, {"$concat": ["$s", "!"]}, 0]}}).into(),
            json!({"_id": "a!"}),
        ),
    ];
    for (projection, row) in rows {
        assert_eq!(run(&documents, Pipeline::new().project(projection)), Ok(json!([row])));
    }
    let error = run(&documents, json!([{"$project": {"r": {"$divide": ["$n", 0]}}}])).unwrap_err();
    assert_eq!((error.kind(), error.place().as_deref()), (ErrorKind::Inapplicable, Some("r")));
}

#[test]
fn a_row_cannot_grow_without_bound() {
    let documents = json!([{"_id": 1, "a": "x".repeat(1 << 20)}]);
    let copies = vec!["$a"; 100_000];
    for expression in [json!(copies), json!({"$concat": copies}), json!({"$size": [copies]})] {
        let error = run(&documents, json!([{"$project": {"a": expression}}])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
    }
    let wrap = json!({"$project": {"a": [["$a"]]}});
    let error = run(&json!([{"a": 1}]), json!(vec![wrap; limits::STAGES])).unwrap_err();
    assert!(error.message().contains("120 levels"), "{error}");
}

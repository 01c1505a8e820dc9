use drey_query::{Error, ErrorKind, Filter, Pipeline, Projection, Sort, Update, field, limits};
use serde_json::{Value, json};

use crate::document;
use crate::reference::plain;
use crate::reference::random::Random;

/// Each row is the input, words of the cause, and the place.
#[track_caller]
fn assert_refused(rows: Value, compile: impl Fn(&Value) -> Option<Error>) {
    for row in rows.as_array().unwrap() {
        let error = compile(&row[0]).unwrap_or_else(|| panic!("{row} was accepted"));
        assert_eq!(error.kind(), ErrorKind::InvalidQuery, "{row}");
        assert!(error.message().contains(row[1].as_str().unwrap()), "{row}: {error}");
        assert_eq!(error.place().as_deref(), row[2].as_str(), "{row}");
    }
}

#[test]
fn filters() {
    let rows = json!([
        [[1], "expected an object", null],
        [{"$where": "1"}, "unknown operator `$where`", null],
        [{"$or": [{}, {"price": {"$gtt": 1}}]}, "unknown operator `$gtt`", "$or.1.price"],
        [{"$and": []}, "at least one", "$and"],
        [{"a": {"$gt": 1, "b": 2}}, "among operators", "a"],
        [{"a..b": 1}, "empty part", "a..b"],
        [{"a": {"$in": 1}}, "expected an array", "a.$in"],
        [{"a": {"$in": [1, {"$gt": 1}]}}, "found operators", "a.$in.1"],
        [{"a": {"$mod": [0, 0]}}, "zero", "a.$mod"],
        [{"a": {"$size": -1}}, "not negative", "a.$size"],
        [{"a": {"$type": "date"}}, "unknown type `date`", "a.$type"],
        [{"a": {"$not": 1}}, "expected operators", "a.$not"],
        [{"a": {"$regex": "a(b"}}, "at character 2", "a.$regex"],
        [{"a": {"$regex": "(?=a)"}}, "look-around", "a.$regex"],
        [{"a": {"$regex": "a", "$options": "g"}}, "unknown option `g`", "a.$regex"],
        [{"a": "\0"}, "U+0000", "a"],
        [{"a": {"$gt": {"$date": "soon"}}}, "`soon` is not a time", "a.$gt"],
        [{"$expr": {"$gt": ["$a"]}}, "expected 2 arguments", "$expr.$gt"],
        [{"$expr": {"$gt": [{"$divide": ["$a", "$b"]}, 1]}}, "only fields", "$expr"],
        [{"$expr": {"$eq": [["$a", "$a"], 1]}}, "only fields", "$expr"],
    ]);
    assert_refused(rows, |spec| Filter::from(spec).compile().err());
    assert_eq!(
        field("a").gt(f64::NAN).compile().unwrap_err().to_string(),
        "JSON cannot hold NaN (at `a` in the filter)"
    );
}

#[test]
fn updates() {
    let rows = json!([
        [{}, "at least one operator", null],
        [{"a": 1}, "put it in `$set`", null],
        [{"$sett": {"a": 1}}, "unknown operator `$sett`", null],
        [{"$set": 1}, "expected an object", "$set"],
        [{"$inc": {"a": "1"}}, "expected a number", "$inc.a"],
        [{"$set": {"a": 1}, "$unset": {"a.b": 1}}, "conflict", null],
        [{"$rename": {"a": "a"}}, "conflict", null],
        [{"$set": {"_rev": 1}}, "kept by the store", "$set._rev"],
        [{"$set": {"a.$.b": 1}}, "positional", "$set.a.$.b"],
        [{"$pop": {"a": 2}}, "-1 for the first", "$pop.a"],
        [{"$push": {"a": {"$slice": 1}}}, "`$each`", "$push.a"],
        [{"$pull": {"a": {"$gtt": 1}}}, "unknown operator `$gtt`", "$pull.a"],
    ]);
    assert_refused(rows, |spec| Update::from(spec).compile().err());
}

#[test]
fn pipelines() {
    let rows = json!([
        [{}, "expected an array", null],
        [[{"$limit": 1}, {"$out": "x"}], "unknown stage `$out`", "1"],
        [[{"$skip": 1, "$limit": 1}], "exactly one", "0"],
        [[{"$limit": 1.5}], "whole number", "0.$limit"],
        [[{"$match": {"a": {"$gtt": 1}}}], "`$gtt`", "0.$match.a"],
        [[{"$group": {"n": {"$sum": 1}}}], "`_id` is missing", "0.$group"],
        [[{"$group": {"_id": 1, "n": {"$median": 1}}}], "`$median`", "0.$group.n"],
        [[{"$sort": {"a": "up"}}], "1 or -1", "0.$sort.a"],
        [[{"$unwind": "tags"}], "start with `$`", "0.$unwind"],
        [[{"$project": {"a": 1, "b": 0}}], "either keep", "0.$project"],
        [[{"$project": {"a": 1, "a.b": 1}}], "a path inside it", "0.$project.a.b"],
        [[{"$lookup": {"from": "x", "pipeline": []}}], "unknown option `pipeline`", "0.$lookup"],
    ]);
    assert_refused(rows, |spec| Pipeline::from(spec).compile().err());
}

#[test]
fn text() {
    let rows = json!([
        ["{\"a\":\n 1,}", "line 2 column 4", null],
        [r#"{"a": {"$gt": 1}, "a": {"$lt": 5}}"#, "duplicate key: `a` is given twice", null],
        ["[".repeat(1_000_000), "invalid JSON", null],
    ]);
    assert_refused(rows, |text| text.as_str().unwrap().parse::<Filter>().err());
    let rows = json!([["a,-a", "named twice", null], ["a,,b", "empty part", "1"]]);
    assert_refused(rows, |text| Sort::from(text.as_str().unwrap()).compile().err());
}

#[test]
fn each_limit_is_exact_and_stated() {
    #[track_caller]
    fn assert_limit<T>(limit: usize, attempt: impl Fn(usize) -> drey_query::Result<T>) {
        assert_eq!(attempt(limit).err(), None);
        let error = attempt(limit + 1).err().expect("the limit was not enforced");
        assert_eq!(error.kind(), ErrorKind::TooLarge);
        assert!(error.message().contains(&limit.to_string()), "{error}");
    }
    let names = |count: usize| (0..count).map(|n| format!("f{n}"));
    let each = |count, value: Value| names(count).map(|name| (name, value.clone())).collect::<Value>();
    assert_limit(limits::CONDITIONS, |count| Filter::from(each(count, json!(1))).compile());
    assert_limit(limits::CONDITIONS, |count| Update::from(json!({"$set": each(count, json!(1))})).compile());
    assert_limit(limits::REGEXES, |count| Filter::from(each(count, json!({"$regex": "a"}))).compile());
    assert_limit(limits::REGEX_BYTES, |bytes| field("a").regex(&"a".repeat(bytes)).compile());
    assert_limit(limits::DEPTH, |parts| field(vec!["a"; parts].join(".")).eq(1).compile());
    assert_limit(limits::DEPTH, |levels| {
        field("a").eq((0..levels).fold(json!(1), |it, _| json!([it]))).compile()
    });
    assert_limit(limits::SORT_FIELDS, |count| names(count).fold(Sort::new(), Sort::asc).compile());
    assert_limit(limits::STAGES, |count| Pipeline::from(json!(vec![json!({"$skip": 0}); count])).compile());
    assert_limit(limits::ARRAY_PADDING, |position| {
        Update::new().set(&format!("a.{position}"), 1).apply(&mut document(json!({"a": []})))
    });
}

#[test]
fn a_regex_neither_explodes_nor_backtracks() {
    assert_eq!(
        field("a").regex("((a{1000}){1000}){1000}").compile().unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    let text = document(json!({"a": "a".repeat(50_000) + "!"}));
    assert_eq!(field("a").regex("^(a+)+$").matches(&text), Ok(false));
}

/// Puts something else at one place in `value`.
fn garble(random: &mut Random, value: &mut Value) {
    let children: Vec<&mut Value> = match value {
        Value::Array(elements) => elements.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    let chosen = random.below(children.len() * 4 + 1) / 4;
    match children.into_iter().nth(chosen) {
        Some(child) => garble(random, child),
        None if random.one_in(3) => *value = random.filter(&[], 1),
        None => *value = random.value(2),
    }
}

#[test]
fn garbled_queries_never_panic() {
    let mut random = Random::new(10);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut specs =
            [random.filter(&[], 2), random.update(), random.projection(), random.pipeline(&[], "own")];
        specs.iter_mut().for_each(|spec| garble(&mut random, spec));
        let [filter, update, projection, pipeline] = specs;
        let value = random.document();
        let raw = plain::raw(&value);
        let failures = [
            Filter::from(filter).matches(&document(value.clone())).is_err(),
            Update::from(update).apply(&mut document(value)).is_err(),
            Projection::from(projection).compile().and_then(|shape| shape.apply(raw.json())).is_err(),
            plain::aggregate(&|_| vec![raw.clone()], "own", &pipeline.into()).is_err(),
        ];
        refused += failures.iter().filter(|failed| **failed).count();
    }
    assert!((2000..10_000).contains(&refused), "{refused} of 12,000 were refused");
}

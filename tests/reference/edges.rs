//! Filters and sorts on which similar systems go wrong, and those that the corpus leaves out.
//! The answers follow the MongoDB manual. Documents get the ids 0, 1, 2 and so on.

use serde_json::{Value, json};

pub struct Edge {
    pub documents: Vec<Value>,
    /// Each has a `filter`, a `sort` and the `ids` that they give.
    pub cases: Vec<Value>,
}

/// A row is `[filter, ids]`, or `[sort, ids]` with the sort as text.
fn edge(documents: Value, rows: Value) -> Edge {
    let mut documents = documents.as_array().unwrap().clone();
    for (id, document) in documents.iter_mut().enumerate() {
        document["_id"] = id.into();
    }
    let case = |row: &Value| match &row[0] {
        Value::String(sort) => json!({"filter": {}, "sort": [sort], "ids": row[1]}),
        filter => json!({"filter": filter, "sort": [], "ids": row[1]}),
    };
    Edge { documents, cases: rows.as_array().unwrap().iter().map(case).collect() }
}

pub fn all() -> Vec<Edge> {
    [nulls(), arrays(), types(), text()].into_iter().flatten().collect()
}

fn nulls() -> Vec<Edge> {
    vec![
        edge(
            json!([{"a": {}}, {"a": {"b": null}}, {"a": {"b": 1}}]),
            json!([
                [{"a.b": null}, [0, 1]],
                [{"a.b": {"$exists": false}}, [0]],
                [{"a.b": {"$ne": null}}, [2]],
                [{"a.b": {"$type": "null"}}, [1]],
                [{"a.b": {"$gte": null}}, [0, 1]],
                [{"a.b": {"$lte": null}}, [0, 1]],
                [{"a.b": {"$gt": null}}, []],
                [{"a.b": {"$lt": null}}, []],
                [{"a.b": {"$not": {"$gt": 0}}}, [0, 1]],
                [{"a.b": {"$in": [null, 1]}}, [0, 1, 2]],
                ["-a.b", [2, 0, 1]],
            ]),
        ),
        edge(
            json!([{"a": [{"b": 5}]}, {"a": [{}]}, {"a": []}, {"a": [{}, {"b": 5}]}, {"a": [5, {"b": 5}]}, {"a": 5}]),
            json!([[{"a.b": null}, [1, 3, 5]], [{"a.b": {"$exists": false}}, [1, 2, 5]], [{"a": null}, []]]),
        ),
    ]
}

fn arrays() -> Vec<Edge> {
    vec![
        edge(
            json!([{"a": [5, {}]}, {"a": [{"0": 5}]}]),
            json!([[{"a.0": 5}, [0, 1]], [{"a": {"$elemMatch": {"0": null}}}, [0]]]),
        ),
        edge(
            json!([{"t": ["x", "y"]}, {"t": ["z"]}, {}, {"t": "x"}, {"t": []}, {"t": [["x"]]}]),
            json!([
                [{"t": {"$in": ["x"]}}, [0, 3]],
                [{"t": {"$nin": ["x"]}}, [1, 2, 4, 5]],
                [{"t": {"$in": ["x", "y"]}}, [0, 3]],
                [{"$or": [{"t": "x"}, {"t": "y"}]}, [0, 3]],
                [{"t": {"$gte": "x"}}, [0, 1, 3]],
                [{"t": {"$all": ["x"]}}, [0, 3]],
                [{"t": {"$all": ["y", "x"]}}, [0]],
                [{"t": {"$all": []}}, []],
                [{"t": {"$in": []}}, []],
                [{"t": []}, [4]],
                [{"t": ["x"]}, [5]],
                [{"t": ["x", "y"]}, [0]],
                [{"t": ["y", "x"]}, []],
                [{"t": {"$type": "string"}}, [0, 1, 3]],
                [{"t": {"$type": "array"}}, [0, 1, 4, 5]],
                [{"t": {"$size": 1}}, [1, 5]],
                [{"t": {"$elemMatch": {"$eq": "x"}}}, [0]],
                ["t", [4, 2, 0, 3, 1, 5]],
                ["-t", [5, 1, 0, 3, 2, 4]],
            ]),
        ),
        edge(
            json!([{"n": [1, 9]}, {"n": [5]}, {"n": 5}]),
            json!([
                [{"n": {"$gt": 4, "$lt": 6}}, [0, 1, 2]],
                [{"n": {"$gt": 8, "$lt": 2}}, [0]],
                [{"n": {"$elemMatch": {"$gt": 4, "$lt": 6}}}, [1]],
                [{"n.0": 5}, [1]],
                ["n", [0, 1, 2]],
                ["-n", [0, 1, 2]],
            ]),
        ),
        edge(
            json!([
                {"a": [{"b": [{"c": 1}, {"c": [2, 3]}]}, {"b": {"c": 4}}]},
                {"a": [[{"b": {"c": 1}}]]},
                {"a": {"0": {"b": {"c": 4}}}},
                {"a": [{"x": 1, "y": 2}, {"x": 2, "y": 1}]},
            ]),
            json!([
                [{"a.b.c": 1}, [0]],
                [{"a.b.c": 3}, [0]],
                [{"a.b.c": {"$all": [1, 4]}}, [0]],
                [{"a.b.1.c.0": 2}, [0]],
                [{"a.0.b.c": 1}, [0, 1]],
                [{"a.0.b.c": 4}, [2]],
                [{"a.x": 1, "a.y": 1}, [3]],
                [{"a": {"$elemMatch": {"x": 1, "y": 1}}}, []],
                [{"a": {"y": 2, "x": 1}}, [3]],
            ]),
        ),
    ]
}

fn types() -> Vec<Edge> {
    vec![
        edge(
            json!([{"v": true}, {"v": 1}, {"v": 1.0}, {"v": "1"}, {"v": false}, {"v": 0}, {"v": {}}, {"v": null}]),
            json!([
                [{"v": true}, [0]],
                [{"v": 1}, [1, 2]],
                [{"v": {"$in": [0, "1"]}}, [3, 5]],
                [{"v": {"$gte": 0}}, [1, 2, 5]],
                [{"v": {"$gt": false}}, [0]],
                [{"v": {"$type": "double"}}, [2]],
                [{"v": {"$type": ["int", "object"]}}, [1, 5, 6]],
                ["v", [7, 5, 1, 2, 3, 6, 4, 0]],
            ]),
        ),
        edge(
            json!([
                {"v": 9007199254740993_i64}, {"v": 9007199254740992_i64}, {"v": 9007199254740992.0},
                {"v": u64::MAX}, {"v": 18446744073709551616.0}, {"v": i64::MIN}, {"v": -1e300},
            ]),
            json!([
                [{"v": 9007199254740993_i64}, [0]],
                [{"v": 9007199254740992.0}, [1, 2]],
                [{"v": {"$gt": u64::MAX}}, [4]],
                [{"v": {"$lt": i64::MIN}}, [6]],
                [{"v": {"$mod": [2, 1]}}, [0, 3]],
                [{"v": {"$mod": [-1, 0], "$lt": 0}}, [5]],
                ["v", [6, 5, 1, 2, 0, 3, 4]],
            ]),
        ),
        edge(
            json!([{"at": {"$date": "2024-03-01T12:00:00.5Z"}}, {"at": {"$date": "2024-03-01T12:00:00Z"}}]),
            json!([
                [{"at": {"$gte": {"$date": "2024-03-01T13:00:00+02:00"}}}, [0, 1]],
                [{"at": {"$date": "2024-03-01T14:00:00+02:00"}}, [1]],
                [{"at": {"$in": [{"$date": 1709294400500_i64}]}}, [0]],
                ["at", [1, 0]],
            ]),
        ),
    ]
}

fn text() -> Vec<Edge> {
    let long = |end: &str| "x".repeat(10_000) + end;
    vec![
        edge(
            json!([{"s": "Äpfel"}, {"s": "Москва"}, {"s": "apfel"}, {"s": "Zebra"}, {"s": "😀"}, {"s": "\u{ffff}"}]),
            json!([
                [{"s": {"$regex": "^äpfel$", "$options": "i"}}, [0]],
                [{"s": {"$regex": "москва", "$options": "i"}}, [1]],
                [{"s": {"$regex": r"^\w+$"}}, [2, 3]],
                [{"s": {"$regex": r"\bpfel"}}, [0]],
                [{"s": {"$regex": "^a|a$"}}, [2, 3]],
                [{"s": {"$regex": "^.$"}}, [4, 5]],
                ["s", [3, 2, 0, 1, 5, 4]],
            ]),
        ),
        edge(
            json!([{"s": long("b")}, {"s": long("a")}, {"s": long("")}, {"s": "'; DROP TABLE t; --\"\\"}]),
            json!([
                [{"s": long("a")}, [1]],
                [{"s": {"$gt": long("a")}}, [0]],
                [{"s": {"$lt": long("b")}}, [1, 2, 3]],
                [{"s": "'; DROP TABLE t; --\"\\"}, [3]],
                ["s", [3, 2, 1, 0]],
                ["-s", [0, 1, 2, 3]],
            ]),
        ),
    ]
}

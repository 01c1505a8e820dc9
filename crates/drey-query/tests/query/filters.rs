use drey_query::{Collation, Filter, Sort, field};
use serde_json::{Value, json};

use crate::document;
use crate::reference::corpus::{self, Marks};
use crate::reference::random::Random;
use crate::reference::{edges, plain};

fn holds(filter: impl Into<Filter>, value: Value) -> bool {
    filter.into().matches(&document(value)).unwrap()
}

#[test]
fn edge_cases() {
    let mut marks = Marks::default();
    for edge in edges::all() {
        let stored = |value| {
            let mut document = document(value);
            document.normalize().unwrap();
            (&document).into()
        };
        let documents: Vec<_> = edge.documents.into_iter().map(stored).collect();
        for case in &edge.cases {
            let found =
                plain::find(&documents, &Filter::from(&case["filter"]), &Sort::from(corpus::sort(case)));
            marks.check(case, found.map(|found| plain::ids(&found)));
        }
    }
    marks.finish();
}

#[test]
fn builders_mean_what_their_json_means() {
    let pairs = [
        (field("a").eq(1), json!({"a": 1})),
        (field("a").ne(1), json!({"a": {"$ne": 1}})),
        (field("n").gt(0) & field("n").lte(3), json!({"n": {"$gt": 0, "$lte": 3}})),
        (field("n").lt(0) | field("s").gte("b"), json!({"$or": [{"n": {"$lt": 0}}, {"s": {"$gte": "b"}}]})),
        (!field("o.x").exists(true), json!({"o.x": {"$exists": false}})),
        (field("a").has_type("object"), json!({"a": {"$type": "object"}})),
        (field("s").regex("b$"), json!({"s": {"$regex": "b$"}})),
        (field("s").starts_with("\\"), json!({"s": {"$regex": r"^\\"}})),
        (field("t").size(2), json!({"t": {"$size": 2}})),
        (field("t").is_in([1, 2]), json!({"t": {"$in": [1, 2]}})),
        (field("t").not_in([1, 2]), json!({"t": {"$nin": [1, 2]}})),
        (field("t").contains_all([1, 2]), json!({"t": {"$all": [1, 2]}})),
        (field("n").modulo(2, 1), json!({"n": {"$mod": [2, 1]}})),
        (field("o").elem_match(json!({"x": 1})), json!({"o": {"$elemMatch": {"x": 1}}})),
    ];
    let mut random = Random::new(1);
    let documents = random.several(3000, 3000, |it| plain::raw(&it.document()));
    for (built, spec) in pairs {
        let found = plain::find(&documents, &built, &Sort::new()).unwrap();
        assert!((1..documents.len()).contains(&found.len()), "{spec} tells no documents apart");
        assert!(found == plain::find(&documents, &Filter::from(&spec), &Sort::new()).unwrap(), "{spec}");
    }
}

#[test]
fn builders_take_paths_and_operands_as_data() {
    let operator = json!({"$elemMatch": {"$gt": 0}});
    for filter in
        [field("a").eq(&operator), field("a").is_in([&operator]), field("a").contains_all([&operator])]
    {
        assert!(!holds(&filter, json!({"a": [1]})));
        assert!(holds(&filter, json!({"a": operator})));
    }
    assert!(!holds(field("$comment").eq(1), json!({})));
    assert!(holds(field("$or").eq(1), json!({"$or": 1})));
}

#[test]
fn a_condition_holds_beside_a_callers_or() {
    let theirs = Filter::from(json!({"$or": [{"owner": "eve"}, {"owner": {"$exists": true}}]}));
    for filter in [theirs.clone() & field("owner").eq("ada"), field("owner").eq("ada") & theirs] {
        assert!(holds(&filter, json!({"owner": "ada"})));
        assert!(!holds(&filter, json!({"owner": "eve"})));
    }
}

#[test]
fn empty_joins_are_everything_and_nothing() {
    assert!(holds(Filter::and(Vec::<Filter>::new()), json!({})));
    assert!(!holds(Filter::or(Vec::<Filter>::new()), json!({})));
    assert!(!holds(field("a").contains_all([0; 0]), json!({"a": []})));
}

#[test]
fn a_closure_runs_after_the_other_conditions() {
    let closure = Filter::custom(|document| document["n"].as_i64().unwrap() % 2 == 1);
    let filter = closure & field("n").has_type("int");
    assert!(holds(&filter, json!({"n": 3})));
    assert!(!holds(&filter, json!({"n": 4})));
    assert!(!holds(&filter, json!({"n": "would panic"})));
}

#[test]
fn collations_ignore_case_and_accents() {
    let equal = |stored: &str, asked: &str, collation| {
        let in_long_list = field("s").is_in([json!(asked), json!(1), json!(2), json!("x"), json!("y")]);
        let [alone, listed] =
            [field("s").eq(asked), in_long_list].map(|it| holds(it.collate(collation), json!({"s": stored})));
        assert_eq!(alone, listed);
        alone
    };
    for (stored, asked) in
        [("Äpfel", "äpfel"), ("Москва", "москва"), ("Straße", "STRASSE"), ("é", "E\u{301}")]
    {
        assert!(equal(stored, asked, Collation::IgnoreCase), "{stored}");
        assert!(!equal(stored, asked, Collation::Exact), "{stored}");
    }
    assert!(!equal("Äpfel", "apfel", Collation::IgnoreCase));
    assert!(equal("Łódź", "lodz", Collation::IgnoreCaseAndAccents));
    assert!(!equal("कि", "क", Collation::IgnoreCaseAndAccents));
}

#[test]
fn the_times_of_the_store_compare_as_instants() {
    let stored = json!({"_created_at": "2024-03-01T12:00:00.000000Z"});
    assert!(holds(json!({"_created_at": {"$gte": "2024-03-01T13:00:00+02:00"}}), stored.clone()));
    assert!(holds(field("_created_at").lt("2024-03-01T12:00:00.5Z"), stored));
}

#[test]
fn random_filters_obey_the_laws_of_logic() {
    let mut random = Random::new(2);
    for _ in 0..3000 {
        let (a, b, value) = (random.filter(&[], 2), random.filter(&[], 2), random.document());
        let holds = |filter: &Value| holds(filter, value.clone());
        assert_eq!(holds(&json!({"$and": [a, b]})), holds(&a) && holds(&b), "{a} {b} {value}");
        assert_eq!(holds(&json!({"$nor": [a, b]})), !holds(&a) && !holds(&b), "{a} {b} {value}");

        let (path, list) = (random.path(), random.several(0, 9, |it| it.value(1)));
        let any_equal = list.iter().any(|member| holds(&json!({path: member})));
        assert_eq!(holds(&json!({path: {"$in": list}})), any_equal, "{path} {list:?} {value}");
    }
}

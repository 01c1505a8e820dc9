use std::cmp::Ordering;

use drey_query::compiled::{Json, Kind, Number, key};
use drey_query::{Collation, Id};
use serde_json::{Map, Value, json};

use crate::reference::random::Random;

/// The order of values, written without keys.
fn compare(a: &Value, b: &Value) -> Ordering {
    fn sorted(fields: &Map<String, Value>) -> Value {
        let mut fields: Vec<_> = fields.iter().collect();
        fields.sort_by_key(|(name, _)| *name);
        json!(fields)
    }
    match (a, b) {
        (Value::Number(_), Value::Number(_)) => Number::of(a).cmp(&Number::of(b)),
        (Value::String(a), Value::String(b)) => a.chars().cmp(b.chars()),
        (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
        (Value::Array(a), Value::Array(b)) => {
            a.iter().zip(b).map(|(a, b)| compare(a, b)).find(|it| it.is_ne()).unwrap_or(a.len().cmp(&b.len()))
        }
        (Value::Object(a), Value::Object(b)) => compare(&sorted(a), &sorted(b)),
        _ => Kind::of(a).cmp(&Kind::of(b)),
    }
}

#[test]
fn keys_sort_as_their_values_in_both_directions() {
    let mut random = Random::new(3);
    for _ in 0..50_000 {
        let (a, b) = (random.value(3), random.value(3));
        let (mut of_a, mut of_b) = (key::of(&a), key::of(&b));
        assert_eq!(of_a.cmp(&of_b), compare(&a, &b), "{a} {b}");
        assert!(of_a == of_b || !of_a.starts_with(&of_b), "the key of {b} is a prefix of that of {a}");
        key::invert(&mut of_a);
        key::invert(&mut of_b);
        assert_eq!(of_a.cmp(&of_b), compare(&b, &a), "{a} {b}");
    }
}

#[test]
fn integers_and_floats_interleave_exactly() {
    let mut random = Random::new(4);
    for _ in 0..50_000 {
        let int = i128::from(random.0.u64(..) >> random.below(14)) * random.pick(&[1, -1]);
        let int = int.max(i64::MIN.into());
        let float = (int + random.0.i128(-3000..3000)) as f64;
        let (a, b) = (json!(int), json!(float));
        assert_eq!(key::of(&a).cmp(&key::of(&b)), int.cmp(&(float as i128)), "{a} {b}");
        assert_eq!(compare(&a, &b), int.cmp(&(float as i128)), "{a} {b}");
    }
}

#[test]
fn stored_text_and_trees_have_the_same_keys() {
    let mut random = Random::new(5);
    for _ in 0..20_000 {
        let value = random.value(3);
        let collation = random.pick(&[Collation::Exact, Collation::IgnoreCaseAndAccents]);
        let (mut of_text, mut of_tree) = (Vec::new(), Vec::new());
        key::push_json(&mut of_text, Json::new(value.to_string().as_bytes()), collation);
        key::push_value(&mut of_tree, &value, collation);
        assert_eq!(of_text, of_tree, "{value}");
    }
}

#[test]
fn ids_come_back_from_their_keys_in_order() {
    let mut random = Random::new(6);
    for _ in 0..20_000 {
        let (a, b) = (Id::from_value(&random.id()).unwrap(), Id::Int(random.0.i64(..) >> random.below(64)));
        assert_eq!(a.key().cmp(&b.key()), a.cmp(&b));
        for id in [a, b] {
            assert_eq!(id.key(), key::of(&id.clone().into()));
            assert_eq!(Id::from_key(&id.key()), Some(id));
        }
    }
}

#[test]
fn after_prefix_ends_the_range_of_a_prefix() {
    assert_eq!(key::after_prefix(&[1, 2]), Some(vec![1, 3]));
    assert_eq!(key::after_prefix(&[1, 0xff, 0xff]), Some(vec![2]));
    assert_eq!(key::after_prefix(&[0xff]), None);
}

/// Keys lie in users' files, in indexes and cursors.
#[test]
fn the_bytes_of_keys_are_fixed() {
    let expected = b"\x60\x20\x30\xbf\xf0\0\0\0\0\0\0\x80\0\x40a\0\x50\x01k\0\x70\x01\0\0";
    assert_eq!(key::of(&json!([null, 1, "a", {"k": true}])), expected);
}

use drey_query::compiled::{Json, Kind, Path};
use drey_query::{Filter, Id, Pipeline, Projection, RawDocument, Sort};
use serde_json::{Value, json};

use crate::reference::random::Random;
use crate::reference::{plain, same};

/// The tree, built by the scanner alone.
fn walk(json: Json<'_>) -> Value {
    match json.kind() {
        Kind::Array => json.elements().map(walk).collect(),
        Kind::Object => json.fields().map(|(name, value)| (name.text(), walk(value))).collect(),
        _ => json.to_value(),
    }
}

#[test]
fn reads_what_serde_json_wrote() {
    let mut random = Random::new(7);
    for _ in 0..5000 {
        let mut value = random.document();
        // A quote or an escape at each offset of a machine word.
        value["padded"] =
            json!("p".repeat(random.below(40)) + random.pick(&["", "\"", "\\", "\\\"", "\u{1f}"]));
        value["float"] = json!(f64::from_bits(random.0.u64(..)));
        let text = value.to_string();
        assert!(same(&walk(Json::new(text.as_bytes())), &value, 0.0), "{text}");
        for (name, field) in Json::new(text.as_bytes()).fields() {
            assert_eq!(field.bytes(), value[&*name.text()].to_string().as_bytes());
        }
    }
}

#[test]
fn a_field_is_never_confused_with_text_that_looks_like_it() {
    const NAMES: [&str; 12] = ["a", "b", ",", ":", "}", "{", "\\", "\"a", "],", ":1,", "a,", ",\"a\":"];
    fn decoy(random: &mut Random, depth: usize) -> Value {
        match random.below(4) {
            0 if depth > 0 => random.several(0, 3, |it| decoy(it, depth - 1)).into(),
            1 if depth > 0 => {
                random.several(0, 3, |it| (it.pick(&NAMES), decoy(it, depth - 1))).into_iter().collect()
            }
            2 => json!(1),
            _ => json!(random.pick(&NAMES)),
        }
    }
    let mut random = Random::new(11);
    for _ in 0..10_000 {
        let mut fields = random.several(0, 4, |it| (it.pick(&NAMES), decoy(it, 2)));
        fields.insert(random.below(fields.len() + 1), ("padding", json!("p".repeat(300))));
        let (text, value) = (Value::from_iter(fields.clone()).to_string(), Value::from_iter(fields));
        for name in NAMES {
            let found = Path::parse(name).unwrap().through_objects(Json::new(text.as_bytes())).unwrap();
            assert_eq!(found.map(Json::to_value).as_ref(), value.get(name), "{name} in {text}");
        }
    }
}

fn damaged(random: &mut Random) -> Vec<u8> {
    let mut text = random.document().to_string().into_bytes();
    for _ in 0..=random.below(4) {
        let at = random.below(text.len());
        match random.below(4) {
            0 => text.truncate(at + 1),
            1 => text[at] = random.0.u8(..),
            2 => text[at] = random.pick(b"\"\\{}[],:-e."),
            _ => text.insert(at, random.pick(b"\"\\{}[],: 9")),
        }
    }
    text
}

#[test]
fn damaged_text_never_panics_or_hangs() {
    let mut random = Random::new(8);
    let mut unreadable = 0;
    for _ in 0..10_000 {
        let text = damaged(&mut random);
        let json = Json::new(&text);
        assert!(json.bytes().len() <= text.len());
        walk(json);
        Id::from_key(&text[..text.len().min(11)]);
        Filter::from(random.filter(&[], 1)).compile().unwrap().matches(json).unwrap();
        Sort::from(random.sort(1)).compile().unwrap().key(json);
        drop(Projection::from(random.projection()).compile().unwrap().apply(json));
        let Ok(row) = RawDocument::from_stored_bytes(text) else { continue };
        unreadable += usize::from(row.parse().is_err());
        let pipeline = Pipeline::from(random.pipeline(&[], "same"));
        drop(plain::aggregate(&|_| vec![row.clone()], "same", &pipeline));
    }
    assert!(unreadable > 3000, "only {unreadable} texts were really damaged");
}

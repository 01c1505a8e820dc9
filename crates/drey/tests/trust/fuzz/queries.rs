//! Every engine refuses the same queries, and gives the same answers to the rest.

use drey::prelude::*;
use drey::{ErrorKind, Result, Schema};
use serde_json::Value;

use super::{each_seed, mutate_text, mutate_value};
use crate::random::Random;
use crate::sites::Site;

on_engines!([sqlite, postgres]: queries_are_refused_or_answered_as_in_memory);

pub async fn items(site: &Site) -> Result<Collection> {
    let (items, mut random) = (site.open().await?.collection("items"), Random::new(1));
    let item = |id: i64| {
        let own = [("_id", json!(id)), ("title", json!(format!("red fox 北京 v1.{id}")))];
        Value::from_iter(own.map(|(name, value)| (name.to_owned(), value)).into_iter().chain(random.fields()))
    };
    items.insert_many((0..40).map(item).collect::<Vec<_>>()).await?;
    for index in [Index::new("n,-s"), Index::new("t"), Index::all_paths(), Index::text("title")] {
        items.create_index(index).await?;
    }
    Ok(items)
}

/// The ids or the number of the results, which no engine rounds or stamps in its own way.
async fn ask(items: &Collection, kind: usize, input: &Value) -> Result<Value> {
    let text = input.as_str().unwrap_or_default();
    Ok(match kind {
        0 | 1 => json!(items.find(input).ids().await?),
        2 => json!(items.aggregate(input.clone()).all().await?.len()),
        3 => json!(items.all().fields(input.clone()).all().await?.len()),
        4 => json!(items.all().sort(text).ids().await?),
        5 => json!(items.find(json!({"s": {"$regex": text}})).ids().await?),
        6 => items.search(text).snippets().all().await?.iter().map(|hit| json!(hit.document.id())).collect(),
        _ => unreachable!(),
    })
}

#[track_caller]
fn blames_the_input(error: &drey::Error, input: &Value) {
    use ErrorKind::*;
    let kinds = [InvalidQuery, InvalidDocument, Inapplicable, TooLarge, InvalidName, InvalidSchema, Invalid];
    assert!(kinds.contains(&error.kind()), "{input}: {error:?}");
}

async fn queries_are_refused_or_answered_as_in_memory(site: &Site) -> Result<()> {
    let (items, reference, mut counts) = (items(site).await?, items(&Site::memory()).await?, [0; 2]);
    each_seed(1500, async |random| {
        let kind = random.below(7);
        let mut input = match kind {
            0 | 1 => random.filter(&["n", "t"], 2),
            2 => random.pipeline(&["n"], "items"),
            3 => random.projection(),
            4 => json!(random.sort(1)),
            5 => json!(random.pick(&[r"^(a|b)+c?$", r"[^a-z\d]{1,3}\b", r"(?i)é\p{L}*?", r"\Aa.\n\z"])),
            _ => json!(random.pick(&["\"red fox\" -v1.2", "北京 v1*", "fox OR it's"])),
        };
        match &mut input {
            Value::String(text) => *text = mutate_text(text, random),
            tree => mutate_value(tree, random),
        }
        let answers = [ask(&items, kind, &input).await, ask(&reference, kind, &input).await];
        answers.iter().filter_map(|it| it.as_ref().err()).for_each(|error| blames_the_input(error, &input));
        let [ours, expected] = answers.map(|it| it.map_err(|error| error.kind()));
        assert_eq!(ours, expected, "{input}");
        counts[usize::from(ours.is_ok())] += 1;
        Ok(())
    })
    .await?;
    assert!(
        counts.iter().all(|count| *count * 5 > counts[0] + counts[1]),
        "refused and answered: {counts:?}"
    );
    Ok(())
}

#[test]
fn updates_and_schemas_store_only_what_a_check_accepts() {
    crate::sites::run(Box::pin(each_seed(1500, async |random| {
        let db = Db::open("memory:").await?;
        let (items, mut update) = (db.collection("items"), random.update());
        let mut schema = json!({"indexes": [{"fields": "n,-t"}], "$defs": {"any": {"not": {"const": 1}}}, "properties": {
            "s": {"anyOf": [{"type": "string", "pattern": "^.", "maxLength": 9}, {}]}, "a": {"$ref": "#/$defs/any"},
            "t": {"items": {"multipleOf": 0.5}}, "n": {"minimum": -9}, "at": {"format": "date-time", "expires": "9d"},
        }});
        mutate_value(if random.one_in(3) { &mut schema } else { &mut update }, random);
        let write = async {
            items.set_schema(&Schema::new(schema.clone())?).await?;
            items.insert(random.document()).await?;
            items.all().upsert(update.clone()).await
        };
        write.await.err().inspect(|error| blames_the_input(error, &json!([schema, update])));
        assert_eq!(db.check().await?, [], "{schema} {update}");
        Ok(())
    })));
}

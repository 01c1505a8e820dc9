use std::collections::BTreeMap;
use std::fmt;

use drey_db::{
    Collation, Collection, Db, Direction, ErrorKind, Filter, Find, Id, Index, Projection, RawDocument, Sort,
};
use drey_query::compiled::{Json, Kind, Path, key};
use serde_json::{Value, json};

use super::model::{Model, Table, kind_of};
use super::{COLLECTIONS, compare};
use crate::reference::random::Random;
use crate::reference::{bare, plain, same};
use crate::support::{ids, paged_ids};

/// A random choice of documents, in an order.
pub struct Selection {
    pub filter: Value,
    sort: String,
    collation: Collation,
    from: Option<Id>,
    pub skip: usize,
    pub limit: Option<usize>,
    indexes: Vec<Index>,
}

impl fmt::Debug for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { filter, sort, collation, from, skip, limit, indexes } = self;
        write!(
            f,
            "{filter} by {sort:?} {collation:?} from {from:?} skip {skip} limit {limit:?} on {}",
            json!(indexes)
        )
    }
}

/// The fields of one of the indexes, if there is one with fields.
fn indexed_fields(random: &mut Random, table: &Table) -> Sort {
    let with_fields: Vec<_> = table.indexes.iter().filter(|index| !index.covers_all_paths()).collect();
    if with_fields.is_empty() { Sort::new() } else { random.pick(&with_fields).fields() }
}

impl Selection {
    pub fn new(random: &mut Random, table: &Table) -> Self {
        let indexed = indexed_fields(random, table);
        let paths: Vec<_> = indexed.fields().map(|(path, _)| path).collect();
        let mut filter = random.filter(&paths, 2);
        // Values that are really stored, in the first fields of the index, which leaves the others for the order.
        let pinned =
            if random.one_in(3) && !table.documents.is_empty() { random.below(paths.len() + 1) } else { 0 };
        if pinned > 0 {
            let stored = &table.documents.values().nth(random.below(table.documents.len())).unwrap().document;
            let equal = paths[..pinned].iter().map(|path| (*path, json!({"$eq": stored[path]}))).collect();
            filter = if random.one_in(3) { json!({"$and": [filter, equal]}) } else { equal };
        }
        let sort = match random.below(4) {
            0 => String::new(),
            1 => random.sort(1),
            _ => {
                let turned = random.one_in(2);
                let (start, length) = (random.pick(&[0, pinned]), random.pick(&[1, 2, 3, 3]));
                let fields = indexed.fields().skip(start).take(length).map(|(path, direction)| {
                    format!("{}{path}", if (direction == Direction::Descending) != turned { "-" } else { "" })
                });
                let tie = (!paths.contains(&"_id") && random.one_in(3)).then(|| "-_id".to_owned());
                fields.chain(tie).collect::<Vec<_>>().join(",")
            }
        };
        Self {
            filter,
            sort,
            collation: if random.one_in(12) { Collation::IgnoreCaseAndAccents } else { Collation::Exact },
            from: random.one_in(10).then(|| Id::from_value(&random.id()).unwrap()),
            skip: if random.one_in(5) { random.below(6) } else { 0 },
            limit: random.one_in(3).then(|| random.below(8)),
            indexes: table.indexes.clone(),
        }
    }

    pub fn on_engine(&self, collection: &Collection) -> Find {
        let mut find =
            collection.find(&self.filter).sort(&*self.sort).collate(self.collation).skip(self.skip as u64);
        if let Some(id) = &self.from {
            find = find.from_id(id);
        }
        self.limit.into_iter().fold(find, |find, limit| find.limit(limit as u64))
    }

    pub fn filter(&self) -> Filter {
        Filter::from(&self.filter).collate(self.collation)
    }

    pub fn on_model(&self, table: &Table) -> Vec<RawDocument> {
        let sort = Sort::from(&*self.sort).collate(self.collation);
        let descending = sort.fields().any(|field| field == ("_id", Direction::Descending));
        let reached =
            |id: Id| self.from.as_ref().is_none_or(|from| if descending { id <= *from } else { id >= *from });
        let found = plain::find(&table.raw(), &self.filter(), &sort).unwrap().into_iter();
        found
            .filter(|it| reached(it.id().unwrap()))
            .skip(self.skip)
            .take(self.limit.unwrap_or(usize::MAX))
            .collect()
    }
}

pub async fn check(random: &mut Random, seed: u64, db: &Db, model: &Model, name: &str) {
    if random.one_in(6) {
        return check_pipeline(random, seed, db, model, name).await;
    }
    let table = model.collection(name);
    let selection = Selection::new(random, &table);
    let (find, found) = (selection.on_engine(&db.collection(name)), selection.on_model(&table));
    let (count, expected) = (Ok(found.len().into()), Ok(plain::ids(&found)));

    let mut ways = vec![("planned", find.clone()), ("scanned", find.clone().scan())];
    for index in &table.indexes {
        let hinted = find.clone().hint(index.name());
        let may_lose = index.is_sparse() || index.covers_all_paths();
        if !(may_lose
            && hinted.clone().exists().await.is_err_and(|error| error.kind() == ErrorKind::InvalidQuery))
        {
            ways.push((index.name(), hinted));
        }
    }
    for (way, find) in &ways {
        compare(seed, &("ids", way, &selection), ids(find.clone()).await, &expected);
        compare(seed, &("count", way, &selection), find.clone().count().await.map(Value::from), &count);
    }

    let (way, find) = random.pick(&ways);
    let whole = selection.skip == 0 && selection.limit.is_none();
    match random.below(6) {
        0..3 if whole => {
            let size = (1 + random.below(3) + found.len() / 6) as u64;
            compare(seed, &("pages", size, way, &selection), paged_ids(&find, size).await, &expected);
        }
        3 if whole => {
            let (mut ids, mut sorted) = (Vec::new(), Vec::from_iter(found.iter().map(|it| it.id().unwrap())));
            for part in find.split(1 + random.below(3)).await.unwrap() {
                ids.extend(part.unordered().ids().await.unwrap());
            }
            ids.sort();
            sorted.sort();
            compare(seed, &("parts", way, &selection), Ok(ids.into()), &Ok(sorted.into()));
        }
        4 => {
            let path = random.path();
            let expected = Ok(distinct(&found, path, selection.collation));
            compare(
                seed,
                &("distinct", path, way, &selection),
                find.distinct(path).await.map(Value::from),
                &expected,
            );
        }
        _ => {
            let projection = Projection::from(if random.one_in(2) { random.projection() } else { json!({}) });
            let shape = projection.compile().unwrap();
            let rows: Vec<_> = found.iter().map(|document| shape.apply(document.json()).unwrap()).collect();
            let answer = find.fields(projection.clone()).all().await.map(bare);
            compare(seed, &(projection, way, &selection), answer, &Ok(bare(plain::values(&rows))));
        }
    }
}

fn distinct(documents: &[RawDocument], path: &str, collation: Collation) -> Value {
    let mut found: Vec<Json<'_>> = Vec::new();
    for document in documents {
        Path::parse(path).unwrap().any(document.json(), &mut |place| {
            match place {
                Some(array) if array.kind() == Kind::Array => found.extend(array.elements()),
                other => found.extend(other),
            }
            false
        });
    }
    let keyed = found.iter().rev().map(|json| {
        let mut key = Vec::new();
        key::push_json(&mut key, *json, collation);
        (key, json.to_value())
    });
    BTreeMap::from_iter(keyed).into_values().collect()
}

async fn check_pipeline(random: &mut Random, seed: u64, db: &Db, model: &Model, name: &str) {
    let indexed = indexed_fields(random, &model.collection(name));
    let foreign = random.pick(&COLLECTIONS);
    let pipeline = random.pipeline(&Vec::from_iter(indexed.fields().map(|(path, _)| path)), foreign);
    let expected = plain::aggregate(&|name| model.collection(name).raw(), name, &(&pipeline).into());
    let expected = expected.map(|rows| bare(plain::values(&rows))).map_err(kind_of);
    let answer = db.collection(name).aggregate(&pipeline).all().await.map(bare);
    if !matches!((&answer, &expected), (Ok(answer), Ok(expected)) if same(answer, expected, 1e-9)) {
        compare(seed, &format_args!("{pipeline}"), answer, &expected);
    }
}

use std::collections::BTreeSet;

use drey_db::{Collection, Db, Document, Index, Result};
use serde_json::Value;

use crate::reference::corpus::{self, Marks};
use crate::reference::{bare, edges};
use crate::support::{Site, ids, paged_ids};

on_every_engine!(
    corpus_without_indexes,
    corpus_with_ascending_indexes,
    corpus_with_descending_sparse_indexes,
    corpus_with_the_index_on_all_paths,
    corpus_of_updates,
    edge_cases_with_each_kind_of_index,
);

/// The indexes for some paths.
type Indexing = fn(BTreeSet<String>) -> Vec<Index>;

const NONE: Indexing = |_| Vec::new();
const ASCENDING: Indexing = |paths| paths.iter().map(|path| Index::new(path.as_str())).collect();
const SPARSE: Indexing = |paths| paths.iter().map(|path| Index::new(format!("-{path}")).sparse()).collect();
const ALL_PATHS: Indexing = |_| vec![Index::all_paths()];

fn gather_paths(filter: &Value, paths: &mut BTreeSet<String>) {
    for (name, condition) in filter.as_object().into_iter().flatten() {
        if !name.starts_with('$') {
            paths.insert(name.clone());
        } else if let Value::Array(branches) = condition {
            branches.iter().for_each(|branch| gather_paths(branch, paths));
        }
    }
}

async fn load(
    collection: &Collection,
    documents: &[Value],
    cases: &[&Value],
    indexing: Indexing,
) -> Result<()> {
    let mut paths = BTreeSet::new();
    for case in cases {
        gather_paths(case.get("filter").unwrap_or(&case["pipeline"][0]["$match"]), &mut paths);
        let sorted = case["sort"].as_array().into_iter().flatten();
        paths.extend(sorted.map(|field| field.as_str().unwrap().trim_start_matches('-').to_owned()));
    }
    paths.remove("_id");
    // Half of the documents are there when an index is built, and half come later.
    let (early, late) = documents.split_at(documents.len() / 2);
    collection.insert_many(early).await?;
    for index in indexing(paths) {
        collection.create_index(index).await?;
    }
    collection.insert_many(late).await.map(drop)
}

async fn answer(db: &Db, case: &Value) -> Result<Value> {
    let collection = db.collection(corpus::dataset(case));
    if let Some(pipeline) = case.get("pipeline") {
        return collection.aggregate(pipeline).all().await.map(bare);
    }
    let mut find = collection.find(&case["filter"]);
    if let (Some(skip), Some(limit)) = (case["skip"].as_u64(), case["limit"].as_u64()) {
        find = find.sort(corpus::sort(case)).skip(skip).limit(limit);
    }
    let found = find.clone().ids().await?;
    assert_eq!(find.count().await?, found.len() as u64, "{case}");
    Ok(found.into())
}

async fn check_corpus(site: &Site, indexing: Indexing) -> Result<()> {
    let (db, mut marks) = (site.open().await?, Marks::default());
    let cases = ["filters", "sorts", "pipelines"].map(corpus::cases).concat();
    for dataset in corpus::DATASETS {
        let own: Vec<_> = cases.iter().filter(|case| corpus::dataset(case) == dataset).collect();
        load(&db.collection(dataset), &corpus::documents(dataset), &own, indexing).await?;
    }
    for case in &cases {
        marks.check(case, answer(&db, case).await);
    }
    marks.finish();
    Ok(())
}

async fn corpus_without_indexes(site: &Site) -> Result<()> {
    check_corpus(site, NONE).await
}

async fn corpus_with_ascending_indexes(site: &Site) -> Result<()> {
    check_corpus(site, ASCENDING).await
}

async fn corpus_with_descending_sparse_indexes(site: &Site) -> Result<()> {
    check_corpus(site, SPARSE).await
}

async fn corpus_with_the_index_on_all_paths(site: &Site) -> Result<()> {
    check_corpus(site, ALL_PATHS).await
}

async fn corpus_of_updates(site: &Site) -> Result<()> {
    let (db, mut marks) = (site.open().await?, Marks::default());
    for index in ["$**", "n", "nums,-s", "tags", "objs.x", "obj.list"] {
        db.collection("indexed").create_index(index).await?;
    }
    for case in corpus::cases("updates") {
        for collection in ["plain", "indexed"].map(|name| db.collection(name)) {
            let before: Document = collection.insert(&case["doc"]).await?;
            let id = before.id().unwrap();
            let outcome = collection.update(&id, &case["update"]).await;
            let stored = collection.get(&id).await?.unwrap();
            assert_eq!(outcome.clone().unwrap_or(Some(before)), Some(stored.clone()), "{case}");
            marks.check(&case, outcome.map(|_| bare(stored)));
            collection.delete(id).await?;
        }
    }
    marks.finish();
    Ok(())
}

async fn edge_cases_with_each_kind_of_index(site: &Site) -> Result<()> {
    let (collection, mut marks) = (site.open().await?.collection("edges"), Marks::default());
    for edge in edges::all() {
        for indexing in [NONE, ASCENDING, SPARSE, ALL_PATHS] {
            load(&collection, &edge.documents, &Vec::from_iter(&edge.cases), indexing).await?;
            for case in &edge.cases {
                let find = collection.find(&case["filter"]).sort(corpus::sort(case));
                marks.check(case, paged_ids(&find, 2).await);
                assert_eq!(
                    find.clone().count().await?,
                    case["ids"].as_array().unwrap().len() as u64,
                    "{case}"
                );
                marks.check(case, ids(find).await);
            }
            collection.drop().await?;
        }
    }
    marks.finish();
    Ok(())
}

use drey_db::{Collection, Find, Result};
use serde_json::{Value, json};

pub use crate::sites::{Site, WORKER_URL, refused};

impl Site {
    /// The collection `items`, which holds the array `documents`.
    pub async fn items(&self, documents: Value) -> Result<Collection> {
        let items = self.open().await?.collection("items");
        items.insert_many(documents.as_array().unwrap()).await?;
        Ok(items)
    }
}

/// An array of `count` documents with the ids 0, 1, 2 and so on, and the fields that `fields` gives for each.
pub fn numbered(count: i64, fields: impl Fn(i64) -> Value) -> Value {
    let document = |id| {
        let mut document = fields(id);
        document["_id"] = json!(id);
        document
    };
    (0..count).map(document).collect()
}

pub async fn ids(find: Find) -> Result<Value> {
    Ok(find.ids().await?.into())
}

/// The documents of a collection without their revisions and times.
pub async fn contents(collection: &Collection) -> Result<Value> {
    Ok(crate::reference::bare(collection.all().all().await?))
}

/// The ids on all pages of `size`.
pub async fn paged_ids(find: &Find, size: u64) -> Result<Value> {
    let (mut ids, mut rest) = (Vec::new(), find.clone());
    loop {
        let page = rest.page(size).await?;
        assert!(page.items.len() as u64 <= size);
        assert!(ids.is_empty() || !page.items.is_empty(), "a cursor led to an empty page");
        ids.extend(page.items.iter().map(|document| document["_id"].clone()));
        let Some(cursor) = page.next else { return Ok(ids.into()) };
        assert_eq!(page.items.len() as u64, size);
        assert!(ids.len() < 100_000, "the pages do not end");
        rest = find.clone().after(&cursor);
    }
}

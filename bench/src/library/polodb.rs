//! PoloDB syncs each commit. Its indexes have one field, and its `$group` takes no key, so a scan stands in.

use std::collections::BTreeMap;
use std::path::Path;

use polodb_core::bson::{Document, doc};
use polodb_core::{Collection, CollectionT, Database, IndexModel};
use serde::Deserialize;

use super::{Order, Store, WRITERS};
use crate::Result;

pub struct Polo(Database);

/// Its errors cannot be sent between threads.
fn plain<T>(result: polodb_core::Result<T>) -> Result<T> {
    Ok(result.map_err(|error| error.to_string())?)
}

impl Polo {
    pub fn open(path: &Path) -> Result<Self> {
        let polo = Self(plain(Database::open_path(path))?);
        plain(polo.orders().create_index(IndexModel { keys: doc! {"shop": 1}, options: None }))?;
        Ok(polo)
    }

    fn orders(&self) -> Collection<Order> {
        self.0.collection("orders")
    }
}

impl Store for Polo {
    fn get(&self, id: &str) -> Result<Order> {
        Ok(plain(self.orders().find_one(doc! {"_id": id}))?.ok_or("an order is missing")?)
    }

    fn top(&self, shop: u32) -> Result<Vec<Order>> {
        // Version 5.3 answers nothing when a query that uses an index has a sort.
        let found = plain(self.orders().find(doc! {"shop": i64::from(shop)}).run())?;
        let mut found: Vec<_> = plain(found.collect())?;
        found.sort_unstable_by_key(|order| std::cmp::Reverse(order.last));
        found.truncate(10);
        Ok(found)
    }

    fn count(&self, shop: u32) -> Result<u64> {
        let orders = self.0.collection::<Document>("orders");
        plain(orders.find(doc! {"shop": i64::from(shop)}).run())?.map(|it| plain(it).map(|_| 1)).sum()
    }

    fn below(&self, bound: u32) -> Result<Vec<Order>> {
        plain(plain(self.orders().find(doc! {"middle": {"$lt": i64::from(bound)}}).run())?.collect())
    }

    fn group(&self) -> Result<Vec<(String, u64, u64)>> {
        #[derive(Deserialize, serde::Serialize)]
        struct Summed {
            status: String,
            first: u64,
        }

        let mut groups = BTreeMap::<_, (u64, u64)>::new();
        for order in plain(self.0.collection::<Summed>("orders").find(doc! {}).run())? {
            let order = plain(order)?;
            let (count, sum) = groups.entry(order.status).or_default();
            (*count, *sum) = (*count + 1, *sum + order.first);
        }
        Ok(groups.into_iter().map(|(status, (count, sum))| (status, count, sum)).collect())
    }

    fn insert(&self, orders: &[Order]) -> Result {
        plain(self.orders().insert_many(orders)).map(drop)
    }

    fn update(&self, id: &str) -> Result<u32> {
        plain(self.orders().update_one(doc! {"_id": id}, doc! {"$inc": {"last": 1_i64}}))?;
        Ok(self.get(id)?.last)
    }

    fn insert_each(&self, orders: &[Order]) -> Result {
        std::thread::scope(|scope| {
            let write = |share: &[Order]| share.chunks(1).try_for_each(|one| self.insert(one));
            let shares = orders.chunks(orders.len() / WRITERS);
            let writers: Vec<_> = shares.map(|share| scope.spawn(move || write(share))).collect();
            writers.into_iter().try_for_each(|writer| writer.join().map_err(|_| "a writer panicked")?)
        })
    }
}

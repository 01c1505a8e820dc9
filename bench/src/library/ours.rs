use drey::{Collection, Db, Doc, Update, field};
use serde_json::json;
use tokio::runtime::Runtime;

use super::{Order, Store, WRITERS};
use crate::Result;

pub struct Drey<'a> {
    runtime: &'a Runtime,
    db: Db,
    orders: Collection,
}

impl<'a> Drey<'a> {
    pub fn open(runtime: &'a Runtime, url: &str) -> Result<Self> {
        let db = runtime.block_on(Db::open(url))?;
        let orders = db.collection("orders");
        runtime.block_on(orders.create_index("shop,-last"))?;
        Ok(Self { runtime, db, orders })
    }

    pub fn settle(&self) -> Result {
        Ok(self.runtime.block_on(self.db.checkpoint())?)
    }
}

impl Store for Drey<'_> {
    fn get(&self, id: &str) -> Result<Order> {
        Ok(self
            .runtime
            .block_on(self.db.get::<Order>(id))?
            .map(Doc::into_inner)
            .ok_or("an order is missing")?)
    }

    fn top(&self, shop: u32) -> Result<Vec<Order>> {
        let find = self.orders.find(field("shop").eq(shop)).sort("-last").limit(10);
        Ok(self.runtime.block_on(find.decode().all())?)
    }

    fn count(&self, shop: u32) -> Result<u64> {
        Ok(self.runtime.block_on(self.orders.find(field("shop").eq(shop)).count())?)
    }

    fn below(&self, bound: u32) -> Result<Vec<Order>> {
        Ok(self.runtime.block_on(self.orders.find(field("middle").lt(bound)).unordered().decode().all())?)
    }

    fn group(&self) -> Result<Vec<(String, u64, u64)>> {
        let pipeline =
            json!([{"$group": {"_id": "$status", "count": {"$sum": 1}, "sum": {"$sum": "$first"}}}]);
        let rows = self.runtime.block_on(self.orders.aggregate(pipeline).all())?;
        rows.iter()
            .map(|row| Ok(serde_json::from_value(json!([row["_id"], row["count"], row["sum"]]))?))
            .collect()
    }

    fn insert(&self, orders: &[Order]) -> Result {
        Ok(self.runtime.block_on(self.orders.insert_many(orders)).map(drop)?)
    }

    fn update(&self, id: &str) -> Result<u32> {
        let after = self.runtime.block_on(self.orders.update(id, Update::new().inc("last", 1)))?;
        Ok(after.and_then(|it| it["last"].as_u64()).ok_or("an order is missing")? as u32)
    }

    fn insert_each(&self, orders: &[Order]) -> Result {
        let start = |share: &[Order]| {
            let (collection, share) = (self.orders.clone(), share.to_vec());
            self.runtime.spawn(async move {
                for order in &share {
                    collection.insert(order).await?;
                }
                Result::Ok(())
            })
        };
        let writers: Vec<_> = orders.chunks(orders.len() / WRITERS).map(start).collect();
        writers.into_iter().try_for_each(|writer| self.runtime.block_on(writer)?)
    }
}

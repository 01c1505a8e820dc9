//! One connection, since SQLite has one writer at a time and more could only add waiting.

use std::path::Path;

use rusqlite::{Connection, Params, params};

use super::order::{TIME, stored};
use super::{Order, Store};
use crate::Result;

pub struct ByHand {
    connection: Connection,
    /// Whether it keeps the index, the revision check and the log. Without them a write is bare.
    is_whole: bool,
}

impl ByHand {
    pub fn open(path: &Path, is_whole: bool) -> Result<Self> {
        let connection = crate::data::connect(path)?;
        connection
            .execute_batch("CREATE TABLE orders (id TEXT PRIMARY KEY, rev INTEGER, doc TEXT NOT NULL)")?;
        if is_whole {
            connection.execute_batch(
                "CREATE INDEX by_shop ON orders (json_extract(doc, '$.shop'), json_extract(doc, '$.last') DESC, id);
                 CREATE TABLE changes (seq INTEGER PRIMARY KEY, at TEXT, collection TEXT, id TEXT, op TEXT,
                     rev INTEGER, actor TEXT, before TEXT);
                 CREATE INDEX past ON changes (collection, id) WHERE before IS NOT NULL",
            )?;
        }
        Ok(Self { connection, is_whole })
    }

    pub fn settle(&self) -> Result {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    fn execute(&self, sql: &str, parameters: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(parameters)?)
    }

    fn orders(&self, sql: &str, parameters: impl Params) -> Result<Vec<Order>> {
        let read = |row: &rusqlite::Row<'_>| Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?);
        self.connection.prepare_cached(sql)?.query_and_then(parameters, read)?.collect()
    }

    fn log(&self, id: &str, operation: &str, rev: i64, before: Option<&str>) -> Result {
        let sql = "INSERT INTO changes VALUES (NULL, ?1, 'orders', ?2, ?3, ?4, NULL, ?5)";
        if self.is_whole {
            self.execute(sql, params![TIME, id, operation, rev, before]).map(drop)
        } else {
            Ok(())
        }
    }
}

impl Store for ByHand {
    fn get(&self, id: &str) -> Result<Order> {
        let read = |row: &rusqlite::Row<'_>| Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?);
        let mut statement = self.connection.prepare_cached("SELECT doc FROM orders WHERE id = ?1")?;
        statement.query_and_then([id], read)?.next().ok_or("an order is missing")?
    }

    fn top(&self, shop: u32) -> Result<Vec<Order>> {
        let sql = "SELECT doc FROM orders WHERE json_extract(doc, '$.shop') = ?1
                   ORDER BY json_extract(doc, '$.last') DESC, id LIMIT 10";
        self.orders(sql, [shop])
    }

    fn count(&self, shop: u32) -> Result<u64> {
        let sql = "SELECT count(*) FROM orders WHERE json_extract(doc, '$.shop') = ?1";
        Ok(self.connection.prepare_cached(sql)?.query_row([shop], |row| row.get::<_, u32>(0))?.into())
    }

    fn below(&self, bound: u32) -> Result<Vec<Order>> {
        self.orders("SELECT doc FROM orders WHERE json_extract(doc, '$.middle') < ?1", [bound])
    }

    fn group(&self) -> Result<Vec<(String, u64, u64)>> {
        let sql = "SELECT json_extract(doc, '$.status'), count(*), sum(json_extract(doc, '$.first'))
                   FROM orders GROUP BY 1";
        let read = |row: &rusqlite::Row<'_>| {
            Ok((row.get(0)?, row.get::<_, i64>(1)? as u64, row.get::<_, i64>(2)? as u64))
        };
        self.connection.prepare_cached(sql)?.query_and_then([], read)?.collect()
    }

    fn insert(&self, orders: &[Order]) -> Result {
        self.execute("BEGIN IMMEDIATE", [])?;
        for order in orders {
            self.execute("INSERT INTO orders VALUES (?1, 1, ?2)", [&order.id, &stored(order, 1)?])?;
            self.log(&order.id, "insert", 1, None)?;
        }
        self.execute("COMMIT", []).map(drop)
    }

    fn update(&self, id: &str) -> Result<u32> {
        self.execute("BEGIN IMMEDIATE", [])?;
        let mut statement = self.connection.prepare_cached("SELECT rev, doc FROM orders WHERE id = ?1")?;
        let (rev, before): (i64, String) = statement.query_row([id], |row| row.try_into())?;
        let mut order: Order = serde_json::from_str(&before)?;
        order.last += 1;
        let sql = "UPDATE orders SET rev = rev + 1, doc = ?3 WHERE id = ?1 AND rev = ?2";
        if self.execute(sql, params![id, rev, stored(&order, rev + 1)?])? != 1 {
            return Err("a revision has changed".into());
        }
        self.log(id, "update", rev + 1, Some(&before))?;
        self.execute("COMMIT", []).map(|_| order.last)
    }
}

//! Prepared statements, as few round trips as the work allows, and as many connections as Drey's pool has.

use std::sync::Arc;

use tokio::runtime::Runtime;
use tokio_postgres::{Client, NoTls, Row, Statement};

use super::order::{TIME, stored};
use super::{Order, Store};
use crate::Result;

const CONNECTIONS: usize = 16;

pub struct ByHand<'a> {
    runtime: &'a Runtime,
    links: Vec<Arc<Link>>,
}

struct Link {
    client: Client,
    get: Statement,
    top: Statement,
    count: Statement,
    below: Statement,
    group: Statement,
    insert: Statement,
    update: Statement,
}

impl<'a> ByHand<'a> {
    /// Unless it `is_whole`, it keeps no index and no log.
    pub fn open(runtime: &'a Runtime, url: &str, is_whole: bool) -> Result<Self> {
        let connect = |number| runtime.block_on(Link::connect(url, is_whole, number == 0)).map(Arc::new);
        Ok(Self { runtime, links: (0..CONNECTIONS).map(connect).collect::<Result<_>>()? })
    }

    fn rows(&self, statement: &Statement, number: u32) -> Result<Vec<Row>> {
        Ok(self.runtime.block_on(self.links[0].client.query(statement, &[&number.cast_signed()]))?)
    }
}

impl Link {
    async fn connect(url: &str, is_whole: bool, creates: bool) -> Result<Self> {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        let table = if is_whole { "orders" } else { "bare" };
        if creates {
            let columns = r#"id text COLLATE "C" PRIMARY KEY, rev int8 NOT NULL, doc jsonb NOT NULL"#;
            client.batch_execute(&format!("CREATE TABLE {table} ({columns})")).await?;
        }
        if creates && is_whole {
            let script = r#"CREATE INDEX ON orders (((doc -> 'shop')::int), ((doc -> 'last')::int) DESC, id);
                CREATE TABLE changes (seq bigserial PRIMARY KEY, xid xid8 DEFAULT pg_current_xact_id(), at text,
                    collection text COLLATE "C", id text COLLATE "C", op text, rev int8, actor text, before text);
                CREATE INDEX ON changes (xid);
                CREATE INDEX ON changes (collection, id, seq) WHERE before IS NOT NULL"#;
            client.batch_execute(script).await?;
        }
        let logged = |write: String, operation: &str, before: &str| {
            match is_whole {
            true => format!(
                "WITH written AS ({write} RETURNING id, rev) INSERT INTO changes (at, collection, op, id, rev, before)
                 SELECT '{TIME}', 'orders', '{operation}', id, rev, {before} FROM written"
            ),
            false => format!("{write} RETURNING {before}"),
        }
        };
        let prepare = async |sql: String| client.prepare(&sql).await;
        let (orders, in_shop) = (format!("SELECT doc::text FROM {table}"), "WHERE (doc -> 'shop')::int = $1");
        let insert = format!(
            "INSERT INTO {table} SELECT id, 1, doc::jsonb FROM unnest($1::text[], $2::text[]) AS given (id, doc)"
        );
        let update =
            format!("UPDATE {table} SET rev = rev + 1, doc = $3::text::jsonb WHERE id = $1 AND rev = $2");
        let sums = "doc ->> 'status', count(*), sum((doc -> 'first')::int)";
        Ok(Self {
            get: prepare(format!("SELECT doc::text, rev FROM {table} WHERE id = $1")).await?,
            top: prepare(format!("{orders} {in_shop} ORDER BY (doc -> 'last')::int DESC, id LIMIT 10"))
                .await?,
            count: prepare(format!("SELECT count(*) FROM {table} {in_shop}")).await?,
            below: prepare(format!("{orders} WHERE (doc -> 'middle')::int < $1")).await?,
            group: prepare(format!("SELECT {sums} FROM {table} GROUP BY 1")).await?,
            insert: prepare(logged(insert, "insert", "NULL")).await?,
            update: prepare(logged(update, "update", "$4::text")).await?,
            client,
        })
    }

    async fn insert(&self, orders: &[Order]) -> Result {
        let ids: Vec<_> = orders.iter().map(|order| &order.id).collect();
        let texts = orders.iter().map(|order| stored(order, 1)).collect::<Result<Vec<_>>>()?;
        Ok(self.client.execute(&self.insert, &[&ids, &texts]).await.map(drop)?)
    }
}

fn order(row: &Row) -> Result<Order> {
    Ok(serde_json::from_str(row.try_get(0)?)?)
}

impl Store for ByHand<'_> {
    fn get(&self, id: &str) -> Result<Order> {
        let link = &self.links[0];
        order(&self.runtime.block_on(link.client.query_one(&link.get, &[&id]))?)
    }

    fn top(&self, shop: u32) -> Result<Vec<Order>> {
        self.rows(&self.links[0].top, shop)?.iter().map(order).collect()
    }

    fn count(&self, shop: u32) -> Result<u64> {
        Ok(self.rows(&self.links[0].count, shop)?[0].try_get::<_, i64>(0)? as u64)
    }

    fn below(&self, bound: u32) -> Result<Vec<Order>> {
        self.rows(&self.links[0].below, bound)?.iter().map(order).collect()
    }

    fn group(&self) -> Result<Vec<(String, u64, u64)>> {
        let link = &self.links[0];
        let read = |row: &Row| {
            Ok((row.try_get(0)?, row.try_get::<_, i64>(1)? as u64, row.try_get::<_, i64>(2)? as u64))
        };
        self.runtime.block_on(link.client.query(&link.group, &[]))?.iter().map(read).collect()
    }

    fn insert(&self, orders: &[Order]) -> Result {
        self.runtime.block_on(self.links[0].insert(orders))
    }

    fn update(&self, id: &str) -> Result<u32> {
        let link = &self.links[0];
        self.runtime.block_on(async {
            let row = link.client.query_one(&link.get, &[&id]).await?;
            let (mut order, before, rev) =
                (order(&row)?, row.try_get::<_, &str>(0)?, row.try_get::<_, i64>(1)?);
            order.last += 1;
            match link.client.execute(&link.update, &[&id, &rev, &stored(&order, rev + 1)?, &before]).await? {
                1 => Ok(order.last),
                _ => Err("a revision has changed".into()),
            }
        })
    }

    fn insert_each(&self, orders: &[Order]) -> Result {
        let start = |(share, link): (&[Order], &Arc<Link>)| {
            let (link, share) = (link.clone(), share.to_vec());
            self.runtime.spawn(async move {
                for one in share.chunks(1) {
                    link.insert(one).await?;
                }
                Result::Ok(())
            })
        };
        let writers: Vec<_> = orders.chunks(orders.len() / CONNECTIONS).zip(&self.links).map(start).collect();
        writers.into_iter().try_for_each(|writer| self.runtime.block_on(writer)?)
    }
}

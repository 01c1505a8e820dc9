//! The same work through Drey's library, through hand-written SQL, and through PoloDB.

pub mod order;
mod ours;
#[cfg(feature = "polodb")]
mod polodb;
mod postgres;
mod sqlite;

use std::path::Path;

use fastrand::Rng;
use order::{Order, SHOPS, orders};
use ours::Drey;
use tokio::runtime::Runtime;

use crate::Result;
use crate::data::DOCUMENTS;
use crate::measure::{Case, Report, Side};
use crate::postgres::Cluster;

const BATCH: usize = 1000;
const WRITERS: usize = 64;
const SINGLE_WRITES: usize = 1024;

/// Orders, with an index on `shop` and descending `last`.
trait Store {
    fn get(&self, id: &str) -> Result<Order>;
    /// The ten of a shop with the highest `last`.
    fn top(&self, shop: u32) -> Result<Vec<Order>>;
    fn count(&self, shop: u32) -> Result<u64>;
    /// Those whose `middle`, which has no index, is below the bound.
    fn below(&self, bound: u32) -> Result<Vec<Order>>;
    /// For each `status`, the number of orders and their sum of `first`.
    fn group(&self) -> Result<Vec<(String, u64, u64)>>;
    /// In one transaction.
    fn insert(&self, orders: &[Order]) -> Result;
    /// Adds 1 to `last` in a transaction of its own, and answers the new value.
    fn update(&self, id: &str) -> Result<u32>;
    /// Each in a transaction of its own, from as many writers at once as the store can use.
    fn insert_each(&self, orders: &[Order]) -> Result {
        orders.chunks(1).try_for_each(|one| self.insert(one))
    }
}

/// The highest ratios of time, and how many lookups make a round.
struct Terms {
    by_id: f64,
    indexed: f64,
    writing: f64,
    scanning: f64,
    concurrent: f64,
    lookups: usize,
    queries: usize,
    rounds: usize,
}

impl Terms {
    fn alike(target: f64, [lookups, queries, rounds]: [usize; 3]) -> Self {
        let [by_id, indexed, writing, scanning, concurrent] = [target; 5];
        Self { by_id, indexed, writing, scanning, concurrent, lookups, queries, rounds }
    }
}

pub fn on_sqlite(runtime: &Runtime, folder: &Path) -> Result<bool> {
    let drey = Drey::open(runtime, &format!("sqlite://{}", folder.join("drey.db").display()))?;
    let by_hand = sqlite::ByHand::open(&folder.join("by-hand.db"), true)?;
    let bare = sqlite::ByHand::open(&folder.join("bare.db"), false)?;
    let rest = Terms::alike(1.3, [20_000, 1000, 21]);
    let terms = Terms { by_id: 1.15, writing: 1.5, scanning: 1.0 / 3.0, concurrent: 1.0 / 6.0, ..rest };
    let stores: [(_, &dyn Store); 3] = [("Drey", &drey), ("rusqlite", &by_hand), ("a bare write", &bare)];
    load(&stores)?;
    drey.settle()?;
    [&by_hand, &bare].into_iter().try_for_each(sqlite::ByHand::settle)?;
    print!("SQLite {}, ", rusqlite::version());
    compare(&stores, &terms)
}

pub fn on_postgres(runtime: &Runtime, _: &Path) -> Result<bool> {
    let cluster = Cluster::start();
    cluster.stop();
    cluster.boot("-c fsync=on -c shared_buffers=1GB -c max_wal_size=8GB");
    let drey = Drey::open(runtime, &cluster.url())?;
    let by_hand = postgres::ByHand::open(runtime, &cluster.url(), true)?;
    let bare = postgres::ByHand::open(runtime, &cluster.url(), false)?;
    let stores: [(_, &dyn Store); 3] =
        [("Drey", &drey), ("tokio-postgres", &by_hand), ("a bare write", &bare)];
    load(&stores)?;
    cluster.sql("VACUUM ANALYZE");
    cluster.sql("CHECKPOINT");
    print!("PostgreSQL {}, ", cluster.sql("SHOW server_version"));
    compare(&stores, &Terms::alike(1.3, [2000, 300, 11]))
}

#[cfg(feature = "polodb")]
pub fn beside_polodb(runtime: &Runtime, folder: &Path) -> Result<bool> {
    let drey = Drey::open(runtime, &format!("sqlite://{}", folder.join("drey.db").display()))?;
    let stores: [(_, &dyn Store); 2] =
        [("Drey", &drey), ("PoloDB", &polodb::Polo::open(&folder.join("polo"))?)];
    load(&stores)?;
    drey.settle()?;
    compare(&stores, &Terms::alike(1.0, [5000, 20, 7]))
}

fn load(stores: &[(&str, &dyn Store)]) -> Result {
    for start in (0..DOCUMENTS).step_by(10 * BATCH) {
        let orders = orders(start..start + 10 * BATCH)?;
        stores.iter().try_for_each(|(_, store)| store.insert(&orders))?;
    }
    Ok(())
}

fn digest(orders: &[Order]) -> usize {
    orders.iter().map(|it| it.first as usize + 1).sum()
}

/// Ties in `last` may come in any order, so it is all that counts.
fn top_digest(store: &dyn Store, shop: u32) -> Result<usize> {
    Ok(store.top(shop)?.iter().enumerate().map(|(place, it)| (place + 1) * it.last as usize).sum())
}

fn group_digest(store: &dyn Store) -> Result<usize> {
    let weigh = |(status, count, sum): &(String, u64, u64)| status.len() * (count + 7 * sum) as usize;
    Ok(store.group()?.iter().map(weigh).sum())
}

type Work<'a> = &'a dyn Fn(&dyn Store, usize) -> Result<usize>;

fn compare(stores: &[(&str, &dyn Store)], terms: &Terms) -> Result<bool> {
    let (names, stores): (Vec<_>, Vec<_>) = stores.iter().copied().unzip();
    let (mut report, mut random, rounds) =
        (Report::start(&names, terms.rounds), Rng::with_seed(2), terms.rounds + 1);
    let mut row = |name, operations, target, stores: &[&dyn Store], work: Work<'_>| {
        let sides = stores.iter().map(|store| Box::new(|round| work(*store, round)) as Side<'_>);
        report.compare_all(Case { name, operations, target: Some(target) }, sides.collect())
    };
    let mut ids = |count| -> Vec<Vec<_>> {
        (0..rounds).map(|_| (0..count).map(|_| order::id(random.usize(..DOCUMENTS))).collect()).collect()
    };
    let (read, updated, readers) = (ids(terms.lookups), ids(300), &stores[..2]);
    let shops = || (0..SHOPS).cycle().take(terms.queries);
    row("typed read by id", terms.lookups, terms.by_id, readers, &|store, round| {
        read[round].iter().map(|id| Ok(digest(&[store.get(id)?]))).sum()
    })?;
    row("indexed filter, sort, limit 10", terms.queries, terms.indexed, readers, &|store, _| {
        shops().map(|shop| top_digest(store, shop)).sum()
    })?;
    row("indexed count of 1,000", terms.queries, terms.indexed, readers, &|store, _| {
        shops().map(|shop| Ok(store.count(shop)? as usize)).sum()
    })?;
    row("unindexed filter, a document", DOCUMENTS, terms.scanning, readers, &|store, _| {
        Ok(digest(&store.below(crate::data::ONE_PERCENT)?))
    })?;
    row("group-by, a document", DOCUMENTS, terms.scanning, readers, &|store, _| group_digest(store))?;

    let (batches, first_single) = (3 * BATCH, DOCUMENTS + rounds * 3 * BATCH);
    let (together, single) =
        (orders(DOCUMENTS..first_single)?, orders(first_single..first_single + rounds * SINGLE_WRITES)?);
    row("insert in batches of 1,000, a document", batches, terms.writing, &stores, &|store, round| {
        let mut batches = together[round * batches..][..batches].chunks(BATCH);
        batches.try_for_each(|batch| store.insert(batch)).map(|()| 1)
    })?;
    row("update by id", updated[0].len(), terms.writing, &stores, &|store, round| {
        updated[round].iter().map(|id| Ok(store.update(id)? as usize)).sum()
    })?;
    row("64 writers, an insert", SINGLE_WRITES, terms.concurrent, &stores, &|store, round| {
        store.insert_each(&single[round * SINGLE_WRITES..][..SINGLE_WRITES]).map(|()| 1)
    })?;
    let state =
        |store: &dyn Store| Result::Ok((group_digest(store)?, top_digest(store, 7)?, store.count(7)?));
    if stores
        .iter()
        .map(|store| state(*store))
        .collect::<Result<Vec<_>>>()?
        .windows(2)
        .any(|it| it[0] != it[1])
    {
        return Err("the stores differ after the writes".into());
    }
    Ok(report.met_all_targets())
}

//! The same work on 100,000 and on 1,000,000 documents, on SQLite.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use drey::transfer::{self, Reader};
use drey::{Collection, ImportMode, field};
use fastrand::Rng;
use serde_json::json;
use tokio::runtime::Runtime;

use crate::library::order::{self, Order, SHOPS};
use crate::measure::{Case, Report, Side, median, memory_mb, verdict, watching_memory};
use crate::{Result, data};

const SIZES: [usize; 2] = [1_000_000, 100_000];
const TARGET: f64 = 1.5;
const READS: usize = 20_000;
const QUERIES: usize = 1000;
/// Three times `sort_memory`, for a scan's buffers and for what the allocator keeps back.
const MOST_MB: f64 = 100.0;

struct Loaded {
    orders: Collection,
    size: usize,
    /// The microseconds for each document of the import, and of the build of the index.
    costs: [f64; 2],
    /// After nine tenths of the documents.
    cursor: String,
}

fn write_lines(folder: &Path, size: usize) -> Result<PathBuf> {
    let path = folder.join(format!("{size}.jsonl"));
    let mut out = BufWriter::new(std::fs::File::create(&path)?);
    (0..size)
        .try_for_each(|it| Result::Ok(writeln!(out, "{}", serde_json::to_string(&order::order(it)?)?)?))?;
    out.into_inner()?.sync_all()?;
    Ok(path)
}

async fn load(folder: &Path, size: usize) -> Result<Loaded> {
    let (lines, db) = (write_lines(folder, size)?, data::open(&folder.join(format!("{size}.db"))).await?);
    let (orders, started) = (db.collection("orders"), Instant::now());
    transfer::import(&db, "orders", Reader::open(&lines)?, ImportMode::Insert).await?;
    db.checkpoint().await?;
    let imported = started.elapsed();
    orders.create_index("shop,-last").await?;
    db.checkpoint().await?;
    let costs = [imported, started.elapsed() - imported].map(|it| it.as_secs_f64() * 1e6 / size as f64);
    let deep = orders.all().sort("shop,-last").skip(size as u64 * 9 / 10).raw().page(1).await?;
    Ok(Loaded { orders, size, costs, cursor: deep.next.ok_or("there is no next page")? })
}

impl Loaded {
    async fn read(&self, random: &mut Rng) -> Result<usize> {
        Ok(usize::from(self.orders.get_as::<Order>(order::id(random.usize(..self.size))).await?.is_some()))
    }

    async fn scan(&self) -> Result<usize> {
        Ok(usize::from(self.orders.find(field("middle").lt(data::ONE_PERCENT)).count().await? > 0))
    }

    async fn work(&self, kind: usize, round: usize) -> Result<usize> {
        let (mut random, mut found) = (Rng::with_seed(round as u64), 0);
        for step in 0..[READS, QUERIES, QUERIES, SIZES[0] / self.size][kind] {
            found += match kind {
                0 => self.read(&mut random).await?,
                1 => {
                    let find = self.orders.find(field("shop").eq(step as u32 % SHOPS)).sort("-last");
                    find.limit(10).decode::<Order>().all().await?.len()
                }
                2 => {
                    let find = self.orders.all().sort("shop,-last").after(&self.cursor);
                    find.decode::<Order>().page(20).await?.items.len()
                }
                _ => self.scan().await? * self.size,
            };
        }
        Ok(found)
    }
}

pub fn run(runtime: &Runtime, folder: &Path) -> Result<bool> {
    let both = [runtime.block_on(load(folder, SIZES[0]))?, runtime.block_on(load(folder, SIZES[1]))?];
    // So that every page is mapped before the first read.
    both.iter().try_for_each(|it| runtime.block_on(it.scan()).map(drop))?;
    let mut report = Report::start(&["1,000,000", "100,000"], 11);
    let kinds = [
        ("typed read by id", READS),
        ("indexed filter, sort, limit 10", QUERIES),
        ("cursor page of 20, nine tenths in", QUERIES),
        ("unindexed count, a document", SIZES[0]),
    ];
    for (kind, (name, operations)) in kinds.into_iter().enumerate() {
        let sides =
            both.iter().map(|it| Box::new(move |round| runtime.block_on(it.work(kind, round))) as Side<'_>);
        report.compare_all(Case { name, operations, target: Some(TARGET) }, sides.collect())?;
    }
    let mut met = report.met_all_targets();
    for (step, name) in ["import, a document, once", "index build, a document, once"].into_iter().enumerate()
    {
        let [large, small] = [0, 1].map(|side| both[side].costs[step]);
        let ratio = large / small;
        println!(
            "| {name} | {large:.2} | {small:.2} | {ratio:.2} | | {} |",
            verdict(TARGET, ratio <= TARGET)
        );
        met &= ratio <= TARGET;
    }
    Ok(met & memory(runtime, &both[0])? & reads_beside_a_scan(runtime, &both[0])?)
}

fn memory(runtime: &Runtime, large: &Loaded) -> Result<bool> {
    println!("\n| on 1,000,000 documents | seconds | added MB | target |\n| --- | ---: | ---: | --- |");
    let by_customer = json!([{"$group": {"_id": "$customer", "sum": {"$sum": "$first"}}}]);
    let (before, mut met) = (memory_mb(std::process::id(), "RssAnon")?, true);
    let lists = json!([{"$group": {"_id": "$shop", "notes": {"$push": "$note"}}}]);
    for (name, pipeline, wanted) in [
        ("sort of all", json!([{"$sort": {"note": 1}}]), large.size),
        ("a group for each", by_customer, large.size),
        ("100 groups that list 250 MB", lists, SHOPS as usize),
    ] {
        let (mut rows, started) = (large.orders.aggregate(pipeline).raw().stream(), Instant::now());
        let next = || runtime.block_on(rows.next());
        let count = || std::iter::from_fn(next).map(|row| Ok(row.map(|_| 1)?)).sum::<Result<usize>>();
        let (count, most) = watching_memory(std::process::id(), count)?;
        if count != wanted {
            return Err(format!("{name}: {count} rows").into());
        }
        let (seconds, added) = (started.elapsed().as_secs_f64(), most - before);
        println!("| {name} | {seconds:.1} | {added:.0} | {} |", verdict(MOST_MB, added <= MOST_MB));
        met &= added <= MOST_MB;
    }
    Ok(met)
}

fn reads_beside_a_scan(runtime: &Runtime, large: &Loaded) -> Result<bool> {
    let mut random = Rng::with_seed(7);
    let mut percentiles = || {
        let time = |_| {
            let started = Instant::now();
            runtime.block_on(large.read(&mut random)).map(|_| started.elapsed().as_secs_f64() * 1e6)
        };
        let mut times = (0..READS).map(time).collect::<Result<Vec<_>>>()?;
        times.sort_by(f64::total_cmp);
        Result::Ok([times[READS / 2], times[READS * 99 / 100]])
    };
    let mut rounds = Vec::new();
    for _ in 0..7 {
        let (alone, is_done) = (percentiles()?, AtomicBool::new(false));
        let beside = std::thread::scope(|scope| {
            let scans = scope.spawn(|| {
                let mut going = std::iter::repeat(()).take_while(|()| !is_done.load(SeqCst));
                going.try_for_each(|()| runtime.block_on(large.scan()).map(drop))
            });
            let times = percentiles();
            is_done.store(true, SeqCst);
            scans.join().map_err(|_| "a scan panicked")?.and(times)
        })?;
        rounds.push([alone, beside]);
    }
    println!(
        "\n| a read by id | alone, µs | beside scans, µs | ratio | target |\n| --- | ---: | ---: | ---: | --- |"
    );
    let mut met = true;
    for (at, name) in ["median", "99th percentile"].into_iter().enumerate() {
        let [alone, beside] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side][at])));
        let ratio = median(rounds.iter().map(|[alone, beside]| beside[at] / alone[at]));
        println!("| {name} | {alone:.1} | {beside:.1} | {ratio:.2} | {} |", verdict(TARGET, ratio <= TARGET));
        met &= ratio <= TARGET;
    }
    Ok(met)
}

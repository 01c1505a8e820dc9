use std::path::Path;

use fastrand::Rng;
use rusqlite::Connection;
use serde_json::{Value, json};

use crate::Result;

pub const DOCUMENTS: usize = 100_000;
/// `first`, `middle` and `last` each lie below this, evenly spread.
const VALUES: u32 = 10_000;
/// A bound that one document in a hundred lies below.
pub const ONE_PERCENT: u32 = VALUES / 100;

fn words(random: &mut Rng, count: usize) -> String {
    let word = |_| (0..random.usize(2..9)).map(|_| random.lowercase()).collect::<String>();
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

/// An order of about 1 KB once stored. Drey reads no further than the field that it needs, so there is a
/// field to filter on at the start, in the middle and at the end.
pub fn document(random: &mut Rng) -> Value {
    let item = |random: &mut Rng| {
        let price = f64::from(random.u32(100..20_000)) / 100.0;
        json!({"sku": format!("SKU-{}", random.u32(10_000..99_999)), "name": words(random, 3), "price": price, "qty": random.u8(1..9)})
    };
    json!({
        "first": random.u32(..VALUES),
        "status": random.choice(["new", "paid", "shipped", "returned"]),
        "customer": {"name": words(random, 2), "email": format!("{}@example.com", words(random, 1)), "vip": random.bool()},
        "address": {"street": words(random, 3), "city": words(random, 1), "zip": random.u32(10_000..99_999).to_string()},
        "summary": words(random, 22),
        "tags": [words(random, 1), words(random, 1), words(random, 1)],
        "middle": random.u32(..VALUES),
        "items": [item(random), item(random), item(random)],
        "note": words(random, 42),
        "coupon": null,
        "last": random.u32(..VALUES),
    })
}

/// A connection with the settings that Drey gives its own.
pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA mmap_size = 1099511627776; PRAGMA cache_size = -8192",
    )?;
    Ok(connection)
}

pub async fn open(path: &Path) -> Result<drey::Db> {
    Ok(drey::Db::open(&format!("sqlite://{}", path.display())).await?)
}

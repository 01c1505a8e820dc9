//! PostgreSQL's own account of four queries on a million documents.

use drey::{Db, Find, field};
use fastrand::Rng;
use serde_json::Value;

use crate::postgres::Cluster;
use crate::{Result, data};

const DOCUMENTS: usize = 1_000_000;
const TOGETHER: usize = 10_000;

/// Answers whether every query used an index and ran wholly in the server.
pub async fn run() -> Result<bool> {
    let cluster = Cluster::start();
    let docs = Db::open(&cluster.url()).await?.collection("docs");
    let mut random = Rng::with_seed(4);
    for _ in 0..DOCUMENTS / TOGETHER {
        docs.insert_many((0..TOGETHER).map(|_| data::document(&mut random))).await?;
    }
    for index in ["middle", "tags", "status,-last"] {
        docs.create_index(index).await?;
    }
    cluster.sql("VACUUM ANALYZE");
    println!("PostgreSQL {}, {} documents\n", cluster.sql("SHOW server_version"), docs.all().count().await?);
    println!("| query | answers | index | plan | wholly in the server |");
    println!("| --- | ---: | --- | --- | --- |");
    let mut holds = true;
    for (name, find) in [
        ("equality", docs.find(field("middle").eq(77))),
        ("range", docs.find(field("middle").gte(100) & field("middle").lt(110))),
        ("array membership", docs.find(field("tags").eq("ab"))),
        ("filter, sort, limit", docs.find(field("status").eq("paid")).sort("-last").limit(10)),
    ] {
        holds &= report(name, find).await?;
    }
    Ok(holds)
}

async fn report(name: &str, find: Find) -> Result<bool> {
    let (answers, explanation) = (find.clone().all().await?.len(), find.explain().await?);
    let scans = scans(&explanation.details["plan"]);
    let (index, in_server) =
        (explanation.index.unwrap_or_default(), explanation.details["in_server"] == true);
    println!(
        "| {name} | {answers} | `{index}` | {} | {} |",
        scans.join(", "),
        if in_server { "yes" } else { "NO" }
    );
    Ok(in_server && answers > 0 && !scans.is_empty() && scans.iter().all(|scan| scan.contains("index")))
}

/// The nodes at which a plan reads a table or an index.
fn scans(plan: &Value) -> Vec<&'static str> {
    let plan = plan.to_string();
    let kinds = [
        ("Index Scan using", "index scan"),
        ("Index Scan Backward", "backward index scan"),
        ("Bitmap Index Scan", "bitmap index scan"),
        ("Seq Scan", "FULL SCAN"),
    ];
    kinds.into_iter().filter(|(node, _)| plan.contains(node)).map(|(_, name)| name).collect()
}

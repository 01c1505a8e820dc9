//! A file goes in whole and comes out the same, or is refused by its name and leaves nothing.

use std::io::{Cursor, Write};

use drey::prelude::*;
use drey::transfer::{self, DateOrder, Format, ReadOptions};
use drey::{ImportMode, Result};

use super::{each_seed, mutate_bytes};
use crate::random::Random;

const FILES: [&str; 6] = [
    "_id,name,price,day,tags.0,a.b\n1,\"Ada, \"\"A\"\"\",\"1,234.5\",2024-02-01,x,true\n2,Bö,(7),13/02/2024,,NULL\n",
    "Report\n\nzip;sum;at;list\r\n00123;1.234,5;2024-02-01T09:30:00+01:00;[1]\r\n=\"007\";7-;Feb 1, 2024 9:30 PM;{}\r\n",
    "a\tb\ta\n1e3\t'=1\t1.2.2024\n-0\t\"x\ny\"\t1.2.2024 23:59:60\n",
    r#"[{"_id":{"$oid":"65a1b2c3d4e5f60718293a4b"},"at":{"$date":{"$numberLong":"1700000000000"}},"n":{"$numberDecimal":"1.5"}}]"#,
    "{\"_id\":1,\"_rev\":2,\"_created_at\":\"2024-01-01T00:00:00Z\",\"s\":\"\\u00e4\\n\"}\n{\"_id\":7.0,\"a\":[{\"b\":-1e-7}]}\n",
    "{\n  \"Id\": \"a\",\n  \"Data\": {\"at\": {\"$date\": \"2024-02-01T09:30:00.5+02:00\"}}\n}\n",
];

fn file(random: &mut Random) -> Vec<u8> {
    let text =
        if random.one_in(7) { format!("{}\n", random.document()) } else { random.pick(&FILES).to_owned() };
    match random.below(10) {
        0 => {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(text.as_bytes()).unwrap();
            mutate_bytes(&gzip.finish().unwrap(), random)
        }
        1 => mutate_bytes(&Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)), random),
        _ => mutate_bytes(text.as_bytes(), random),
    }
}

async fn import(items: &Collection, bytes: &[u8], options: ReadOptions) -> Result<u64> {
    let reader = options.read("given", Cursor::new(bytes.to_vec()))?;
    Ok(transfer::import(items.db(), items.name(), reader, ImportMode::Insert).await?.inserted)
}

#[test]
fn a_file_is_refused_or_survives_an_export() {
    let mut counts = [0; 2];
    crate::sites::run(Box::pin(each_seed(2000, async |random| {
        let (db, bytes) = (Db::open("memory:").await?, file(random));
        let (items, copy, shown) = (db.collection("items"), db.collection("copy"), bytes.escape_ascii());
        let settled = ReadOptions::new().dates(DateOrder::DayFirst).time_zone("+01:00");
        let outcome =
            import(&items, &bytes, if random.0.bool() { settled } else { ReadOptions::new() }).await;
        counts[usize::from(outcome.is_ok())] += 1;
        let inserted = outcome.inspect_err(|it| assert!(it.to_string().contains("given"), "{shown}: {it}"));
        assert_eq!(items.all().count().await?, inserted.unwrap_or(0), "{shown}");

        let mut exported = Vec::new();
        if transfer::export(items.all(), Format::JsonLines, &mut exported).await? > 0 {
            import(&copy, &exported, ReadOptions::new()).await?;
        }
        assert_eq!(copy.all().all().await?, items.all().all().await?, "{shown}");
        Ok(())
    })));
    assert!(counts.iter().all(|count| *count * 10 > counts[0] + counts[1]), "refused and taken: {counts:?}");
}

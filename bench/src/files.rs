//! The peak of resident memory while a file of 1 GiB is stored and read. It needs Linux.

use std::path::Path;
use std::time::Instant;

use drey::{Db, Options, block_on};

use crate::Result;
use crate::measure::peak_mb;

const BLOCK_BYTES: usize = 64 * 1024;
const FILE_BYTES: usize = 1 << 30;
const TARGET_MB: f64 = 64.0;

pub fn run(folder: &Path) -> Result<bool> {
    println!("| store | peak MB | target | write MB/s | read MB/s |\n| --- | --- | --- | --- | --- |");
    let stores =
        [("folder", format!("dir://{}", folder.join("files").display())), ("sqlite", "db:".to_owned())];
    let mut met = true;
    for (name, url) in stores {
        // Resets the peak to what is resident now.
        std::fs::write("/proc/self/clear_refs", "5")?;
        let [write, read] = block_on(round_trip(&folder.join(format!("files-{name}.db")), &url))?;
        let peak = peak_mb()?;
        println!("| {name} | {peak:.1} | under {TARGET_MB} | {write:.0} | {read:.0} |");
        met &= peak < TARGET_MB;
    }
    Ok(met)
}

/// Answers the two speeds. The read compares the content with its hash.
async fn round_trip(database: &Path, store: &str) -> Result<[f64; 2]> {
    // Mapped pages count as resident, though the system can take them back at any time.
    let options = Options::new().files(store).memory_map(false);
    let db = Db::open_with(&database.to_string_lossy(), options).await?;
    let speed = |since: Instant| FILE_BYTES as f64 / 1e6 / since.elapsed().as_secs_f64();

    let (started, mut block, mut random) =
        (Instant::now(), vec![0; BLOCK_BYTES], fastrand::Rng::with_seed(1));
    let mut writer = db.files().create("large.bin").await?;
    for _ in 0..FILE_BYTES / BLOCK_BYTES {
        random.fill(&mut block);
        writer.write(&block).await?;
    }
    let file = writer.finish().await?;
    let write = speed(started);

    let (started, mut reader, mut length) = (Instant::now(), db.files().read(&file).await?, 0);
    while let Some(block) = reader.next().await {
        length += block?.len();
    }
    if length != FILE_BYTES {
        return Err(format!("read {length} of {FILE_BYTES} bytes").into());
    }
    let read = speed(started);
    db.close().await?;
    Ok([write, read])
}

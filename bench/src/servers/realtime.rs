//! Many subscribers to one collection, over server-sent events.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::Contender;
use crate::Result;
use crate::measure::memory_mb;

const SUBSCRIBERS: usize = 1000;
const WRITES: u32 = 2000;
const PACE: Duration = Duration::from_millis(10);

async fn subscribe(address: SocketAddr) -> Result<BufReader<TcpStream>> {
    let (mut stream, mut line) = (BufReader::new(TcpStream::connect(address).await?), String::new());
    stream.write_all(b"GET /api/_changes/notes HTTP/1.1\r\nHost: localhost\r\n\r\n").await?;
    stream.read_line(&mut line).await?;
    if line.contains(" 200 ") { Ok(stream) } else { Err(line.into()) }
}

/// The delay of each write, from when it was due. One that is missing or out of order is an error.
async fn listen(mut stream: BufReader<TcpStream>, start: Instant) -> Result<Vec<Duration>> {
    let (mut delays, mut line) = (Vec::new(), Vec::new());
    for number in 0..WRITES {
        while !line.starts_with(b"data: ") {
            line.clear();
            if stream.read_until(b'\n', &mut line).await? == 0 {
                return Err("a stream has ended".into());
            }
        }
        if !line.starts_with(format!("data: {{\"_id\":{number},").as_bytes()) {
            return Err(format!("write {number} is lost").into());
        }
        delays.push((start + PACE * number).elapsed());
        line.clear();
    }
    Ok(delays)
}

pub fn run(runtime: &tokio::runtime::Runtime, folder: &Path) -> Result<bool> {
    let server = Contender::drey(folder, "collections.notes = {read = 'public', create = 'public'}")?;
    let streams =
        (0..SUBSCRIBERS).map(|_| runtime.block_on(subscribe(server.address))).collect::<Result<Vec<_>>>()?;
    let (start, mut random) = (Instant::now() + Duration::from_millis(500), fastrand::Rng::with_seed(1));
    let listeners: Vec<_> = streams.into_iter().map(|stream| runtime.spawn(listen(stream, start))).collect();
    for number in 0..WRITES {
        let mut document = crate::data::document(&mut random);
        document["_id"] = number.into();
        std::thread::sleep((start + PACE * number).saturating_duration_since(Instant::now()));
        server.send("POST /api/notes", None, &document)?;
    }
    let (seconds, mut delays) = (start.elapsed().as_secs_f64(), Vec::new());
    for listener in listeners {
        delays.extend(
            runtime
                .block_on(async { tokio::time::timeout(Duration::from_secs(60), listener).await })???,
        );
    }
    delays.sort_unstable();
    let [median, slow] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64() * 1000.0);
    let (rate, peak) = (f64::from(WRITES) / seconds, memory_mb(server.process.id(), "VmHWM")?);
    println!(
        "| subscribers | writes a second | events, all received | median delay, ms | 99th percentile, ms | peak MB |"
    );
    println!(
        "| ---: | ---: | ---: | ---: | ---: | ---: |\n| {SUBSCRIBERS} | {rate:.0} | {} | {median:.1} | {slow:.1} | {peak:.0} |",
        delays.len()
    );
    Ok(slow < 100.0 && peak < 100.0)
}

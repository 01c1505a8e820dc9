//! Twenty of the worst anonymous requests at once, on a server with the default limits.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{Contender, drey};
use crate::Result;
use crate::measure::memory_mb;

const CLIENTS: usize = 20;
/// A client sends its request again for this long.
const ROUND: Duration = Duration::from_secs(5);
const TARGET_MB: f64 = 600.0;
const TARGET_HEALTH: Duration = Duration::from_secs(1);
/// The default of `timeouts.shutdown`.
const GRACE: Duration = Duration::from_secs(10);

const SETTINGS: &str = "
collections.one.read = 'public'
collections.articles.read = 'public'
collections.large.read = 'public'
collections.heavy = {read = 'public', schema.properties.other = {link = 'heavy'}}
collections.inbox.create = 'public'
";

/// JSON that takes eighty times its `bytes` once it is parsed.
fn heavy(bytes: usize) -> String {
    format!("[{}0]", r#"{"":0},"#.repeat(bytes / 7))
}

fn fill(folder: &Path) -> Result {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = |length: usize| (0..length).map(|_| random.lowercase()).collect::<String>();
    let list: Value = heavy(300_000).parse()?;
    let collections: [(_, Vec<Value>); 4] = [
        ("one", vec![json!({"text": text(100_000), "n": Vec::from_iter(0..10_000)})]),
        ("articles", (0..200).map(|_| json!({"body": text(20_000)})).collect()),
        ("large", (0..12).map(|_| json!({"text": text(4_000_000)})).collect()),
        ("heavy", (0..20).map(|id| json!({"_id": id, "other": 0, "list": list})).collect()),
    ];
    for (name, documents) in collections {
        std::fs::write(folder.join("in.json"), Value::from(documents).to_string())?;
        let import = Command::new(drey()?)
            .args(["import", name, "in.json", "--db", "off.db"])
            .current_dir(folder)
            .output()?;
        if !import.status.success() {
            return Err(String::from_utf8_lossy(&import.stderr).into());
        }
    }
    Ok(())
}

fn request(line: &str, headers: &str, body: impl ToString) -> Vec<u8> {
    let body = body.to_string();
    let headers =
        format!("host: localhost\r\nconnection: close\r\ncontent-type: application/json\r\n{headers}");
    format!("{line} HTTP/1.1\r\n{headers}content-length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

fn worst_requests() -> Vec<(&'static str, Vec<u8>)> {
    let names = ["a", "b", "c", "d", "e"];
    let lists: Value =
        names.iter().map(|name| (*name, json!({"$literal": Vec::from_iter(0..100)}))).collect();
    let unwinds = names.iter().map(|name| json!({"$unwind": format!("${name}")}));
    let unwinding: Value =
        [json!({"$project": lists})].into_iter().chain(unwinds).chain([json!({"$count": "n"})]).collect();
    let regexes: Vec<_> =
        (892..900).map(|n| json!({"body": {"$regex": format!("[a-m].{{{n}}}#")}})).collect();
    let login = |bytes| {
        request(
            "POST /auth/login",
            "",
            format!(r#"{{"email":"a@example.com","password":"correct horse","x":{}}}"#, heavy(bytes)),
        )
    };
    let pipeline = |name: &str, stages: Value| request(&format!("POST /api/_aggregate/{name}"), "", stages);
    vec![
        ("five `$unwind`s of one document", pipeline("one", unwinding)),
        ("costly regular expressions", pipeline("articles", json!([{"$match": {"$or": regexes}}]))),
        (
            "a `$in` of 200,000 numbers",
            pipeline("articles", json!([{"$match": {"n": {"$in": Vec::from_iter(0..200_000)}}}])),
        ),
        (
            "a sort of 1 GB of unwound rows",
            pipeline("one", json!([{"$unwind": "$n"}, {"$sort": {"n": -1}}, {"$count": "n"}])),
        ),
        (
            "`$push` of heavy documents",
            pipeline("heavy", json!([{"$group": {"_id": 1, "all": {"$push": "$list"}}}])),
        ),
        ("a sign-in with 16 MB of heavy JSON", login(16_000_000)),
        ("the same with 1.4 MB, which just fits", login(1_400_000)),
        ("a batch of 16 MB of heavy JSON", request("POST /api/_batch", "", heavy(16_000_000))),
        (
            "a create of 1.4 MB of heavy JSON",
            request("POST /api/inbox", "", format!(r#"{{"x":{}}}"#, heavy(1_400_000))),
        ),
        ("a list of 48 MB", request("GET /api/large", "", "")),
        ("`expand` of heavy documents", request("GET /api/heavy?expand=other&limit=4", "", "")),
        (
            "heavy documents as JSON:API",
            request("GET /api/heavy?page%5Bsize%5D=4", "accept: application/vnd.api+json\r\n", ""),
        ),
    ]
}

/// The status, once the whole answer has come.
fn exchange(address: SocketAddr, request: &[u8]) -> Result<u16> {
    let (mut stream, mut start) = (TcpStream::connect(address)?, [0; 12]);
    stream.set_read_timeout(Some(Duration::from_secs(90)))?;
    // It may be refused before its end.
    drop(stream.write_all(request));
    stream.read_exact(&mut start)?;
    drop(std::io::copy(&mut stream, &mut std::io::sink()));
    Ok(String::from_utf8_lossy(&start[9..]).parse()?)
}

/// The statuses of one client's answers.
fn send_for_a_round(address: SocketAddr, request: &[u8]) -> Result<Vec<u16>> {
    let (start, mut statuses) = (Instant::now(), Vec::new());
    while start.elapsed() < ROUND {
        statuses.push(exchange(address, request)?);
    }
    Ok(statuses)
}

/// Prints a row, and returns whether it meets the targets.
fn round(folder: &Path, name: &str, requests: &[&[u8]]) -> Result<bool> {
    let (server, health) = (Contender::drey(folder, SETTINGS)?, request("GET /healthz", "", ""));
    let (address, mut slowest, mut statuses) =
        (server.address, Duration::ZERO, BTreeMap::<u16, usize>::new());
    std::thread::scope(|scope| -> Result {
        let requests = requests.iter().cycle().take(CLIENTS);
        let clients: Vec<_> =
            requests.map(|request| scope.spawn(move || send_for_a_round(address, request))).collect();
        while !clients.iter().all(|client| client.is_finished()) {
            let asked = Instant::now();
            if exchange(address, &health)? != 200 {
                return Err("/healthz has failed".into());
            }
            slowest = slowest.max(asked.elapsed());
            std::thread::sleep(Duration::from_millis(20));
        }
        for client in clients {
            let answers = client.join().map_err(|_| "a client has failed")??;
            answers.into_iter().for_each(|status| *statuses.entry(status).or_default() += 1);
        }
        Ok(())
    })?;
    let peak = memory_mb(server.process.id(), "VmHWM")?;
    let answers: Vec<_> = statuses.iter().map(|(status, count)| format!("{count} × {status}")).collect();
    println!("| {name} | {} | {peak:.0} | {} |", answers.join(", "), slowest.as_millis());
    Ok(peak < TARGET_MB && slowest < TARGET_HEALTH)
}

/// The time from `SIGTERM` to the end, while requests run that would outlast the grace time.
fn time_to_stop(folder: &Path, endless: &[(&str, Vec<u8>)]) -> Result<Duration> {
    let mut server = Contender::drey(folder, &format!("api.query_time = '1h'\n{SETTINGS}"))?;
    let send = |(_, request): &(&str, Vec<u8>)| {
        TcpStream::connect(server.address).and_then(|mut stream| stream.write_all(request).map(|()| stream))
    };
    let _clients = endless.iter().cycle().take(CLIENTS).map(send).collect::<std::io::Result<Vec<_>>>()?;
    std::thread::sleep(Duration::from_secs(1));
    let signalled = Instant::now();
    Command::new("kill").arg(server.process.id().to_string()).status()?;
    while server.process.try_wait()?.is_none() && signalled.elapsed() < 3 * GRACE {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(signalled.elapsed())
}

pub fn run(folder: &Path) -> Result<bool> {
    fill(folder)?;
    let (requests, mut met) = (worst_requests(), true);
    println!(
        "| {CLIENTS} clients send | answers | peak MB, under {TARGET_MB} | slowest `/healthz`, ms, under {} |",
        TARGET_HEALTH.as_millis()
    );
    println!("| --- | --- | ---: | ---: |");
    for (name, request) in &requests {
        met &= round(folder, name, &[request])?;
    }
    met &=
        round(folder, "all of these", &requests.iter().map(|(_, request)| &request[..]).collect::<Vec<_>>())?;
    let stopping = time_to_stop(folder, &requests[..2])?;
    println!(
        "\nSIGTERM beside {CLIENTS} endless queries: {:.1} s, of {} s",
        stopping.as_secs_f64(),
        GRACE.as_secs()
    );
    Ok(met && stopping < GRACE)
}

//! A trivial route under the default middleware, beside bare axum. It needs `wrk`.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitCode};
use std::time::Duration;

use drey_apps::auth::Auth;
use drey_apps::realtime::Realtime;
use drey_web::Server;
use drey_web::axum::{self, Router, routing::get};

use crate::Result;

/// Makes this program one of the servers.
pub const ROLE: &str = "BENCH_SERVER";
const ROUNDS: usize = 15;
const TARGET: f64 = 0.75;

fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new().route("/", get(async || "Hello"))
}

pub async fn serve(role: &str) -> Result<ExitCode> {
    if role == "drey" {
        return Ok(Server::new().routes(routes()).run().await);
    }
    if role == "apps" {
        return Ok(Server::new().app(Auth::new()).app(Realtime::new()).run().await);
    }
    let listener = tokio::net::TcpListener::bind(std::env::var("DREY_LISTEN")?).await?;
    // As a service that is made once, which is axum at its fastest.
    axum::serve(listener, routes::<()>().with_state::<()>(()).into_make_service()).await?;
    Ok(ExitCode::SUCCESS)
}

pub struct Contender(Child, SocketAddr);

impl Contender {
    pub fn start(folder: &Path, role: &str, log: &str) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("serve")
            .current_dir(folder)
            .stderr(File::create(folder.join(format!("{role}-{log}.log")))?);
        command.env(ROLE, role).env("DREY_ACCESS_LOG", log).env("DREY_DB", format!("{log}.db"));
        let contender = Self(command.env("DREY_LISTEN", address.to_string()).spawn()?, address);
        for _ in 0..300 {
            if TcpStream::connect(address).is_ok() {
                return Ok(contender);
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Err(format!("{role} did not start").into())
    }

    pub fn address(&self) -> SocketAddr {
        self.1
    }

    pub fn peak_mb(&self) -> Result<f64> {
        crate::measure::peak_mb_of(self.0.id())
    }

    /// Each of `headers` ends its own line.
    pub fn post(&self, path: &str, headers: &str, body: &serde_json::Value) -> Result<serde_json::Value> {
        let (mut stream, body, mut answer) = (TcpStream::connect(self.1)?, body.to_string(), String::new());
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {}",
            body.len()
        );
        stream.write_all(format!("{head}\r\n{headers}\r\n{body}").as_bytes())?;
        stream.read_to_string(&mut answer)?;
        let body = answer.split_once("\r\n\r\n").filter(|_| answer.starts_with("HTTP/1.1 2"));
        Ok(serde_json::from_str(body.ok_or_else(|| answer.clone())?.1)?)
    }

    pub fn requests_a_second(&self, path: &str, options: &[&str]) -> Result<f64> {
        let url = format!("http://{}{path}", self.1);
        let wrk = Command::new("wrk").args(["-t1", "-c64", "-d1s"]).args(options).arg(url).output();
        let report = String::from_utf8(wrk.map_err(|error| format!("cannot run wrk: {error}"))?.stdout)?;
        let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
        let is_clean = !report.contains("Non-2xx") && !report.contains("Socket errors");
        Ok(rate.filter(|_| is_clean).ok_or_else(|| format!("wrk says: {report}"))?.trim().parse()?)
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut sorted: Vec<_> = values.collect();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| sorted[sorted.len() * quarter / 4])
}

pub fn run(folder: &Path) -> Result<bool> {
    let names = ["bare axum", "Drey, access log off", "Drey, access log to a file"];
    let start = |role, log| Contender::start(folder, role, log);
    let (servers, mut rounds) =
        ([start("axum", "off")?, start("drey", "off")?, start("drey", "on")?], Vec::new());
    for round in 0..=ROUNDS {
        let mut rates = [0.0; 3];
        for side in (0..3).map(|turn| (turn + round) % 3) {
            rates[side] = servers[side].requests_a_second("/", &[])?;
        }
        rounds.extend((round > 0).then_some(rates));
    }
    println!("wrk -t1 -c64 -d1s, {ROUNDS} rounds\n");
    println!(
        "| server | requests a second | ratio | its quartiles | target |\n| --- | ---: | ---: | ---: | --- |"
    );
    let mut met = true;
    for (side, name) in names.into_iter().enumerate() {
        let [_, rate, _] = quartiles(rounds.iter().map(|rates| rates[side]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|rates| rates[side] / rates[0]));
        met &= ratio >= TARGET;
        let verdict = format!("{TARGET}, {}", if ratio >= TARGET { "met" } else { "MISSED" });
        let verdict = if side == 0 { "" } else { &verdict };
        println!("| {name} | {rate:.0} | {ratio:.2} | {low:.2}–{high:.2} | {verdict} |");
    }
    Ok(met)
}

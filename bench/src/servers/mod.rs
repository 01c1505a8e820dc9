//! The parts that start programs, most of them to be loaded by `wrk`.

pub mod access;
pub mod instructions;
#[cfg(feature = "web")]
pub mod middleware;
pub mod overload;
pub mod pocketbase;
pub mod realtime;
pub mod start;

use std::fs::File;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use serde_json::Value;

use crate::Result;

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The `drey` command as users build it, or the program that `BENCH_DREY` names.
fn drey() -> Result<PathBuf> {
    if let Some(given) = std::env::var_os("BENCH_DREY") {
        return Ok(given.into());
    }
    let (root, mut cargo) = (repository(), Command::new(env!("CARGO")));
    cargo.args(["build", "--release", "--locked", "--package", "drey-cli", "--target-dir", "target"]);
    if !cargo.current_dir(&root).status()?.success() {
        return Err("cannot build the `drey` command".into());
    }
    Ok(root.join("target/release/drey"))
}

/// A server on loopback, which ends with this value.
struct Contender {
    process: Child,
    address: SocketAddr,
    client: ureq::Agent,
}

/// What `wrk` saw.
#[derive(Clone, Copy, Default)]
struct Load {
    requests_a_second: f64,
    slowest_percent_ms: f64,
}

impl Contender {
    /// `command` is given the address to listen on.
    fn start(folder: &Path, command: impl FnOnce(SocketAddr) -> Command) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let log = File::create(folder.join(format!("{}.log", address.port())))?;
        let process = command(address).current_dir(folder).stdout(log.try_clone()?).stderr(log).spawn()?;
        let client = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let contender = Self { process, address, client };
        for _ in 0..300 {
            if TcpStream::connect(address).is_ok() {
                return Ok(contender);
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Err("a server did not start".into())
    }

    /// A program on the framework, with its access log `on` or `off`.
    fn serve(folder: &Path, mut program: Command, log: &str) -> Result<Self> {
        program.arg("serve").env("DREY_ACCESS_LOG", log).env("DREY_DB", format!("{log}.db"));
        Self::start(folder, |address| {
            program.env("DREY_LISTEN", address.to_string());
            program
        })
    }

    /// `drey serve` with these settings.
    fn drey(folder: &Path, settings: &str) -> Result<Self> {
        std::fs::write(folder.join("drey.toml"), settings)?;
        Self::serve(folder, Command::new(drey()?), "off")
    }

    /// `request` is a method and a path.
    fn send(&self, request: &str, authorization: Option<&str>, body: &Value) -> Result<Value> {
        let (method, path) = request.split_once(' ').ok_or("a request has a method and a path")?;
        let head =
            ureq::http::Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let head = authorization.into_iter().fold(head, |head, it| head.header("authorization", it));
        let mut answer = match body {
            Value::Null => self.client.run(head.body(())?)?,
            _ => self.client.run(head.header("content-type", "application/json").body(body.to_string())?)?,
        };
        let text = answer.body_mut().read_to_string()?;
        if !answer.status().is_success() {
            return Err(format!("{request}: {text}").into());
        }
        Ok(serde_json::from_str(&text)?)
    }

    fn load(&self, path: &str, options: &[&str]) -> Result<Load> {
        let url = format!("http://{}{path}", self.address);
        let wrk = Command::new("wrk").args(["-t1", "--latency"]).args(options).arg(url).output();
        let report = String::from_utf8(wrk.map_err(|error| format!("cannot run wrk: {error}"))?.stdout)?;
        let is_clean = !report.contains("Non-2xx") && !report.contains("Socket errors");
        let after = |label| {
            let found = report.lines().find_map(|line| line.trim().strip_prefix(label)).filter(|_| is_clean);
            found.map(str::trim).ok_or_else(|| format!("wrk says: {report}"))
        };
        let slowest = after("99%")?;
        let number = slowest.trim_end_matches(char::is_alphabetic);
        let unit = match &slowest[number.len()..] {
            "us" => 0.001,
            "ms" => 1.0,
            _ => 1000.0,
        };
        Ok(Load {
            requests_a_second: after("Requests/sec:")?.parse()?,
            slowest_percent_ms: number.parse::<f64>()? * unit,
        })
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

//! A running `drey serve`, and a client for it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{HeaderMap, Request};

use crate::workdir::{Workdir, assert_mentions};

pub const TOKEN: &str = "a-token-for-tests";
pub const SERVE: [&str; 3] = ["serve", "--listen", "127.0.0.1:0"];
/// Only a test that would otherwise hang waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Server {
    child: Child,
    log: Mutex<Receiver<String>>,
    agent: ureq::Agent,
    pub address: String,
    /// The log, up to the line that gave the address.
    pub greeting: Vec<String>,
}

impl Server {
    /// With the admin token, and `rules` as `drey.toml`.
    pub fn start(dir: &Workdir, rules: &str) -> Self {
        dir.write("drey.toml", rules);
        Self::spawn(dir.command(&SERVE).env("DREY_ADMIN_TOKEN", TOKEN))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let (sender, log) = mpsc::channel();
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
        let mut server =
            Self { child, log: Mutex::new(log), agent, address: String::new(), greeting: Vec::new() };
        server.greeting = server.lines_until("Listening");
        server.address = server.greeting.last().unwrap().rsplit('/').next().unwrap().to_owned();
        server
    }

    /// The next line of the log that holds `fragment`.
    pub fn wait_for(&self, fragment: &str) -> String {
        self.lines_until(fragment).pop().unwrap()
    }

    fn lines_until(&self, fragment: &str) -> Vec<String> {
        let (log, mut passed) = (self.log.lock().unwrap_or_else(PoisonError::into_inner), Vec::new());
        loop {
            match log.recv_timeout(PATIENCE) {
                Ok(line) if line.contains(fragment) => return [passed, vec![line]].concat(),
                Ok(line) => passed.push(line),
                Err(_) => panic!("{fragment:?} is not in the log: {passed:?}"),
            }
        }
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// The rest of the log, once the server has ended well.
    pub fn ended(mut self) -> String {
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.log.lock().unwrap().iter().collect::<Vec<_>>().join("\n")
    }

    pub fn stop(self) -> String {
        self.signal("TERM");
        self.ended()
    }

    /// `request` is a method and a path, such as `GET /healthz`.
    pub fn send(&self, request: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        let (method, path) = request.split_once(' ').unwrap();
        let mut builder = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        for (name, value) in headers {
            builder = builder.header(*name, *value);
        }
        let response = match method {
            "GET" | "DELETE" => self.agent.run(builder.body(()).unwrap()),
            _ => self.agent.run(builder.body(body).unwrap()),
        };
        let (parts, mut body) = response.unwrap().into_parts();
        let text = body.with_config().limit(u64::MAX).read_to_vec().unwrap();
        let body = if text.is_empty() { Value::Null } else { serde_json::from_slice(&text).unwrap() };
        Answer { request: request.to_owned(), status: parts.status.as_u16(), headers: parts.headers, body }
    }

    pub fn anonymous(&self, request: &str, body: &str) -> Answer {
        self.send(request, &[("content-type", "application/json")], body)
    }

    pub fn admin(&self, request: &str, body: &str) -> Answer {
        self.admin_with(request, ("content-type", "application/json"), body)
    }

    pub fn admin_with(&self, request: &str, header: (&str, &str), body: &str) -> Answer {
        self.send(request, &[("authorization", &format!("Bearer {TOKEN}")), header], body)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

#[must_use]
pub struct Answer {
    request: String,
    pub status: u16,
    headers: HeaderMap,
    pub body: Value,
}

impl Answer {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}: {}", self.request, self.body["detail"]);
        match status {
            204 => assert_eq!(self.body, Value::Null),
            ..400 => assert_eq!(self.header("content-type"), "application/json"),
            _ => {
                assert_eq!(self.header("content-type"), "application/problem+json");
                assert_eq!(self.body["status"], status);
            }
        }
        self.body
    }

    #[track_caller]
    pub fn refuses(self, status: u16, fragments: &[&str]) -> Value {
        let problem = self.is(status);
        assert_mentions(problem["detail"].as_str().unwrap(), fragments);
        problem
    }
}

pub fn encoded(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

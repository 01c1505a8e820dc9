//! The log of a running server. With `AS_PROGRAM` set, this file is that server.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, ExitCode, Stdio};

use drey::prelude::*;
use drey::web::Config;
use drey::web::axum::routing::get;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::{Layer, fmt};

const DEBUG: &str = "DEBUG looking id=ID";
const INFO: &str = r"INFO sold\nout count=2 id=7 request_id=ID";
const WARN: &str = "WARN slow id=ID";
const ACCESS: &str = "INFO 127.0.0.1 GET /buy 200 MSms id=ID";
const STOPPING: &str = "INFO stopping";

async fn buy() -> &'static str {
    tracing::debug!(target: "shop::stock", "looking");
    tracing::info!(target: "shop", count = 2, id = 7, "sold\nout");
    tracing::warn!(target: "payments", "slow");
    "ok"
}

async fn program(mode: &str) -> ExitCode {
    let server = Server::new().routes(Routes::new().route("/buy", get(buy)));
    let layer = fmt::layer().without_time();
    if mode.contains("subscriber") {
        fmt().without_time().init();
    }
    let server = if mode.contains("filtered") {
        let filter = Targets::new().with_target("shop", LevelFilter::DEBUG);
        server.setup(|app| _ = app.log_layer(layer.with_filter(filter)))
    } else if mode.contains("layer") {
        server.setup(|app| _ = app.log_layer(layer))
    } else {
        server
    };
    if !mode.contains("embedded") {
        return server.run().await;
    }
    let config = Config::default().set("db", "memory:").set("listen", "127.0.0.1:0");
    let running = server.start(config).await.unwrap();
    eprintln!("Listening on {}", running.url());
    tokio::task::spawn_blocking(|| std::io::stdin().read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    running.stop().await.unwrap();
    ExitCode::SUCCESS
}

/// What a server logged for one request, with `ID` for the request's id and `MS` for its duration.
struct Logged {
    /// Drey's lines, without the time.
    lines: Vec<String>,
    /// The output of the program's own layer or subscriber.
    stdout: String,
}

fn serve(mode: &str, variables: &[(&str, &str)], env_file: &str) -> Logged {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(".env"), env_file).unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.current_dir(&folder).env_clear().env("AS_PROGRAM", mode).envs(variables.iter().copied());
    command.args(["serve", "--db", "memory:", "--listen", "127.0.0.1:0"]);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stderr = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut lines = Vec::new();
    let url = loop {
        let line = stderr.next().unwrap_or_else(|| panic!("the server did not start: {lines:?}"));
        match line.strip_prefix("Listening on ") {
            Some(url) => break url.to_owned(),
            None => lines.push(line),
        }
    };
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let response = agent.get(format!("{url}/buy?card=1")).call();
    if !mode.contains("embedded") {
        assert!(Command::new("sh").args(["-c", &format!("kill {}", child.id())]).status().unwrap().success());
    }
    let output = child.wait_with_output().unwrap();
    lines.extend(stderr);
    assert!(output.status.success(), "{lines:?}");
    let id = response.unwrap().headers()["x-request-id"].to_str().unwrap().to_owned();
    Logged {
        lines: lines.iter().map(|line| without_times(line).replace(&id, "ID")).collect(),
        stdout: String::from_utf8(output.stdout).unwrap().replace(&id, "ID"),
    }
}

/// Checks the format of the time and of any duration, and removes them.
fn without_times(line: &str) -> String {
    let digits_as_zeros = |text: &str| text.replace(|letter: char| letter.is_ascii_digit(), "0");
    let (time, rest) = line.trim_start_matches(r#"{"time":""#).split_at(24);
    assert_eq!(digits_as_zeros(time), "0000-00-00T00:00:00.000Z", "{line}");
    let rest = rest.strip_prefix(' ').or(rest.strip_prefix("\",")).unwrap();
    for (before, after, ending) in [(" 200 ", "ms ", "0.0"), ("\"ms\":", "}", "0.000")] {
        if let Some((start, end)) = rest.split_once(before) {
            let (duration, end) = end.split_once(after).unwrap();
            assert!(digits_as_zeros(duration).ends_with(ending), "{line}");
            return format!("{start}{before}MS{after}{end}");
        }
    }
    rest.to_owned()
}

fn lines_keep_their_released_format() {
    assert_eq!(serve("plain", &[], "").lines, [INFO, WARN, ACCESS, STOPPING]);
    assert_eq!(serve("plain", &[("DREY_LOG__LEVEL", "warn")], "").lines, [WARN, ACCESS]);
    assert_eq!(
        serve("plain", &[("DREY_LOG__FORMAT", "json")], "").lines,
        [
            r#""level":"INFO","target":"shop","message":"sold\nout","count":2,"id":7,"request_id":"ID"}"#,
            r#""level":"WARN","target":"payments","message":"slow","id":"ID"}"#,
            r#""level":"INFO","target":"drey::access","id":"ID","address":"127.0.0.1","method":"GET","path":"/buy","status":200,"bytes":2,"ms":MS}"#,
            r#""level":"INFO","target":"drey_web::command::site","message":"stopping"}"#,
        ]
    );
}

fn rust_log_sets_levels_by_target() {
    for (rust_log, expected) in [
        ("shop::stock=debug", &[DEBUG, INFO, WARN, ACCESS, STOPPING][..]),
        ("WARN", &[WARN]),
        (" warn, drey::access=info,", &[WARN, ACCESS]),
        ("drey::access=off", &[INFO, WARN, STOPPING]),
        ("off,shop", &[DEBUG, INFO]),
        ("off", &[]),
    ] {
        assert_eq!(serve("plain", &[("RUST_LOG", rust_log)], "").lines, expected, "{rust_log}");
    }
    assert_eq!(serve("plain", &[("DREY_LOG__LEVEL", "error")], "RUST_LOG=shop=info").lines, [INFO, ACCESS]);
}

fn a_malformed_rust_log_is_reported_and_ignored() {
    for directive in ["shop=loud", "shop=", "debgu", "warning", "shop[sale]=debug", "a=b=c"] {
        let lines = serve("plain", &[("RUST_LOG", &format!("off,{directive}"))], "").lines;
        assert!(
            lines[0].starts_with(&format!("ERROR RUST_LOG is ignored: `{directive}` is not")),
            "{lines:?}"
        );
        assert_eq!(lines[1..], [INFO, WARN, ACCESS, STOPPING]);
    }
}

#[track_caller]
fn assert_has_span_and_access_event(stdout: &str) {
    assert!(stdout.contains(r#"WARN request{id="ID"}: payments: slow"#), "{stdout}");
    let access =
        r#"INFO drey::access: id="ID" address=127.0.0.1 method="GET" path="/buy" status=200 bytes=2 ms="#;
    assert_eq!(stdout.matches(access).count(), 1, "{stdout}");
}

fn a_layer_works_beside_the_lines() {
    let all = serve("layer", &[], "");
    assert_eq!(all.lines, [INFO, WARN, ACCESS, STOPPING]);
    assert_has_span_and_access_event(&all.stdout);

    let filtered = serve("filtered", &[("RUST_LOG", "warn")], "");
    assert_eq!(filtered.lines, [WARN]);
    assert!(filtered.stdout.contains("looking") && !filtered.stdout.contains("slow"), "{}", filtered.stdout);

    let embedded = serve("embedded layer", &[], "");
    assert_eq!(embedded.lines, [INFO, WARN, ACCESS]);
    assert_has_span_and_access_event(&embedded.stdout);
    assert_eq!(serve("embedded", &[], "").lines, [""; 0]);
}

fn a_programs_own_subscriber_replaces_the_lines() {
    let own = serve("subscriber", &[("RUST_LOG", "[sale]=debug")], "");
    assert_eq!(own.lines, [""; 0]);
    assert_has_span_and_access_event(&own.stdout);
    assert!(serve("subscriber layer", &[], "").stdout.contains("`log_layer` are not used"));
}

#[tokio::main]
async fn main() -> ExitCode {
    if let Ok(mode) = std::env::var("AS_PROGRAM") {
        return program(&mode).await;
    }
    let checks: [fn(); 5] = [
        lines_keep_their_released_format,
        rust_log_sets_levels_by_target,
        a_malformed_rust_log_is_reported_and_ignored,
        a_layer_works_beside_the_lines,
        a_programs_own_subscriber_replaces_the_lines,
    ];
    if !std::env::args().any(|word| word == "--list") {
        checks.iter().for_each(|check| check());
        println!("{} passed, 0 failed", checks.len());
    }
    ExitCode::SUCCESS
}

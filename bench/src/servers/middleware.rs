//! A trivial route under the default middleware, beside bare axum. It needs `wrk`.

use std::path::Path;
use std::process::{Command, ExitCode};

use drey::apps::auth::Auth;
use drey::apps::realtime::Realtime;
use drey::web::Server;
use drey::web::axum::{self, Router, routing::get};

use super::Contender;
use crate::Result;
use crate::measure::quartiles;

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

pub fn run(folder: &Path) -> Result<bool> {
    let names = ["bare axum", "Drey, access log off", "Drey, access log to a file"];
    let start = |role, log| {
        let mut program = Command::new(std::env::current_exe()?);
        program.env(ROLE, role);
        Contender::serve(folder, program, log)
    };
    let (servers, mut rounds) =
        ([start("axum", "off")?, start("drey", "off")?, start("drey", "on")?], Vec::new());
    for round in 0..=ROUNDS {
        let mut rates = [0.0; 3];
        for side in (0..3).map(|turn| (turn + round) % 3) {
            rates[side] = servers[side].load("/", &["-c64", "-d1s"])?.requests_a_second;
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

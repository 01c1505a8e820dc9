//! A read under an owner rule with a bearer token, beside a public read. It needs `wrk`.

use std::path::Path;

use serde_json::json;

use super::Contender;
use crate::Result;
use crate::measure::quartiles;

const ROUNDS: usize = 15;
const TARGET: f64 = 0.6;
const RULES: &str = "collections.open = {read = 'public', create = 'user'}\ncollections.own = {read = 'owner', create = 'user'}";

pub fn run(folder: &Path) -> Result<bool> {
    let server = Contender::drey(folder, RULES)?;
    let account = server.send(
        "POST /auth/register",
        None,
        &json!({"email": "ada@example.com", "password": "correct horse"}),
    )?;
    let bearer = format!("Bearer {}", account["token"].as_str().ok_or("there is no token")?);
    let header = format!("Authorization: {bearer}");
    let mut document = crate::data::document(&mut fastrand::Rng::with_seed(1));
    document["_id"] = "one".into();
    for name in ["open", "own"] {
        server.send(&format!("POST /api/{name}"), Some(&bearer), &document)?;
    }
    let (sides, mut rounds) = (
        [("/api/open/one", &["-c64", "-d1s"][..]), ("/api/own/one", &["-c64", "-d1s", "-H", &header][..])],
        Vec::new(),
    );
    for round in 0..=ROUNDS {
        let mut rates = [0.0; 2];
        for side in [round % 2, 1 - round % 2] {
            rates[side] = server.load(sides[side].0, sides[side].1)?.requests_a_second;
        }
        rounds.extend((round > 0).then_some(rates));
    }
    let [public, owned] = [0, 1].map(|side| quartiles(rounds.iter().map(|rates| rates[side]))[1]);
    let [low, ratio, high] = quartiles(rounds.iter().map(|[public, owned]| owned / public));
    println!(
        "| public, requests a second | owner with a token | ratio | its quartiles | target |\n| ---: | ---: | ---: | ---: | --- |"
    );
    println!(
        "| {public:.0} | {owned:.0} | {ratio:.2} | {low:.2}–{high:.2} | {TARGET}, {} |",
        if ratio >= TARGET { "met" } else { "MISSED" }
    );
    Ok(ratio >= TARGET)
}

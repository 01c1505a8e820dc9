//! `drey serve` beside PocketBase, each with its defaults but for the log of requests.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::{Contender, Load};
use crate::Result;
use crate::library::order::{self, SHOPS};
use crate::measure::{median, verdict, watching_memory};

const DOCUMENTS: usize = 20_000;
const ROUNDS: usize = 7;
const SETTINGS: &str = "[collections.orders]\nread = 'public'\ncreate = 'public'";
const OWNER: [&str; 2] = ["bench@example.com", "only for the benchmark"];

struct Rival {
    server: Contender,
    /// The path of the collection.
    path: &'static str,
    id_field: &'static str,
    list: fn(u32) -> String,
    peak_mb: f64,
}

/// PocketBase wants 15 small letters and digits.
fn id(number: usize) -> String {
    format!("o{number:014}")
}

fn without_id(number: usize) -> Result<Value> {
    let mut document = serde_json::to_value(order::order(number)?)?;
    document.as_object_mut().ok_or("an order is an object")?.shift_remove("_id");
    Ok(document)
}

fn start_drey(folder: &Path) -> Result<Rival> {
    let mut index = Command::new(super::drey()?);
    index.args(["index", "create", "orders", "shop,-last"]).env("DREY_DB", "off.db").current_dir(folder);
    if !index.output()?.status.success() {
        return Err("cannot create Drey's index".into());
    }
    let list = |shop| format!("?filter=%7B%22shop%22:{shop}%7D&sort=-last&limit=20");
    let server = Contender::drey(folder, SETTINGS)?;
    Ok(Rival { server, path: "/api/orders", id_field: "_id", list, peak_mb: 0.0 })
}

fn start_pocketbase(folder: &Path) -> Result<Rival> {
    let found = Command::new(super::repository().join("scripts/provide-pocketbase")).output()?;
    if !found.status.success() {
        return Err(String::from_utf8_lossy(&found.stderr).into());
    }
    let program = PathBuf::from(String::from_utf8(found.stdout)?.trim());
    let pocketbase = |arguments: &[&str]| {
        let mut command = Command::new(&program);
        command
            .args(arguments)
            .arg("--dir")
            .arg(folder.join("pocketbase"))
            .args(["--automigrate=false", "--dev=false"]);
        command
    };
    print!("{}", String::from_utf8(Command::new(&program).arg("--version").output()?.stdout)?);
    pocketbase(&["superuser", "upsert", OWNER[0], OWNER[1]]).output()?;
    let server = Contender::start(folder, |address| pocketbase(&["serve", "--http", &address.to_string()]))?;
    let owner = json!({"identity": OWNER[0], "password": OWNER[1]});
    let session = server.send("POST /api/collections/_superusers/auth-with-password", None, &owner)?;
    let token = session["token"].as_str();
    server.send("PATCH /api/settings", token, &json!({"logs": {"maxDays": 0}}))?;
    let field = |(name, value): (&String, &Value)| match value {
        Value::Number(_) => json!({"name": name, "type": "number"}),
        Value::String(_) => json!({"name": name, "type": "text"}),
        _ => json!({"name": name, "type": "json"}),
    };
    let collection = json!({
        "name": "orders", "type": "base", "listRule": "", "viewRule": "", "createRule": "",
        "fields": without_id(0)?.as_object().into_iter().flatten().map(field).collect::<Vec<_>>(),
        "indexes": ["CREATE INDEX by_shop ON orders (shop, last DESC)"],
    });
    server.send("POST /api/collections", token, &collection)?;
    let list = |shop| format!("?filter=shop%3D{shop}&sort=-last&perPage=20&skipTotal=1");
    Ok(Rival { server, path: "/api/collections/orders/records", id_field: "id", list, peak_mb: 0.0 })
}

impl Rival {
    fn fill(&self) -> Result {
        (0..DOCUMENTS).try_for_each(|number| {
            let mut document = without_id(number)?;
            document[self.id_field] = id(number).into();
            self.server.send(&format!("POST {}", self.path), None, &document).map(drop)
        })
    }

    /// Some answers, in a form that both servers share.
    fn answers(&self) -> Result<Value> {
        let get = |rest: String| self.server.send(&format!("GET {}{rest}", self.path), None, &Value::Null);
        let (one, list) = (get(format!("/{}", id(77)))?, get((self.list)(7))?);
        let listed: Vec<_> = list["items"].as_array().into_iter().flatten().map(|it| &it["last"]).collect();
        Ok(json!([one["note"], one["customer"], one["first"], listed.len(), listed]))
    }

    /// A script for `wrk`, which makes its requests beforehand.
    fn script(&self, work: usize) -> Result<String> {
        let get = |rest: String| Ok(format!("wrk.format('GET', '{}{rest}')", self.path));
        let post = |number| {
            let header = "{['Content-Type'] = 'application/json'}";
            Ok(format!("wrk.format('POST', '{}', {header}, [==[{}]==])", self.path, without_id(number)?))
        };
        let requests: Result<Vec<_>> = match work {
            0 => (0..DOCUMENTS).map(|step| get(format!("/{}", id(step * 7919 % DOCUMENTS)))).collect(),
            1 => (0..SHOPS).map(|shop| get((self.list)(shop))).collect(),
            _ => (DOCUMENTS..DOCUMENTS + 2000).map(post).collect(),
        };
        Ok(format!(
            "local all, at = {{}}, 0\nfunction init() all = {{{}}} end\n\
             function request() at = at % #all + 1 return all[at] end",
            requests?.join(",\n")
        ))
    }

    fn load(&mut self, script: &Path) -> Result<Load> {
        let work = || self.server.load("/", &["-c32", "-d2s", "-s", &script.to_string_lossy()]);
        let (load, memory) = watching_memory(self.server.process.id(), work)?;
        self.peak_mb = self.peak_mb.max(memory);
        Ok(load)
    }
}

pub fn run(folder: &Path) -> Result<bool> {
    let mut rivals = [start_drey(folder)?, start_pocketbase(folder)?];
    rivals.iter().try_for_each(Rival::fill)?;
    let [ours, theirs] = [rivals[0].answers()?, rivals[1].answers()?];
    if ours != theirs || ours[3] != 20 {
        return Err(format!("Drey answers {ours}, and PocketBase {theirs}").into());
    }
    println!("wrk -t1 -c32 -d2s, {ROUNDS} rounds\n");
    println!(
        "| work | Drey, a second | PocketBase | ratio | target | Drey's 99th percentile, ms | PocketBase's |"
    );
    println!("| --- | ---: | ---: | ---: | --- | ---: | ---: |");
    let mut met = true;
    for (work, (name, target)) in
        [("read by id", 4.0), ("list of 20", 12.0), ("create", 4.0)].into_iter().enumerate()
    {
        let (scripts, mut rounds) = ([0, 1].map(|side| folder.join(format!("{side}.lua"))), Vec::new());
        for (rival, script) in rivals.iter().zip(&scripts) {
            std::fs::write(script, rival.script(work)?)?;
        }
        for round in 0..=ROUNDS {
            let mut loads = [Load::default(); 2];
            for side in [round % 2, 1 - round % 2] {
                loads[side] = rivals[side].load(&scripts[side])?;
            }
            rounds.extend((round > 0).then_some(loads));
        }
        let each = |of: fn(&Load) -> f64| [0, 1].map(|side| median(rounds.iter().map(|it| of(&it[side]))));
        let ([ours, theirs], [slow, slower]) =
            (each(|it| it.requests_a_second), each(|it| it.slowest_percent_ms));
        let ratio =
            median(rounds.iter().map(|[ours, theirs]| ours.requests_a_second / theirs.requests_a_second));
        let verdict = verdict(target, ratio >= target);
        println!("| {name} | {ours:.0} | {theirs:.0} | {ratio:.1} | {verdict} | {slow:.1} | {slower:.1} |");
        met &= ratio >= target && slow < slower;
    }
    let [ours, theirs] = rivals.map(|it| it.peak_mb);
    let verdict = verdict(1.0 / 3.0, ours * 3.0 <= theirs);
    println!("| peak memory, MB | {ours:.0} | {theirs:.0} | {:.2} | {verdict} | | |", ours / theirs);
    Ok(met && ours * 3.0 <= theirs)
}

//! Kills a process at random moments, and holds the database to what that process was told.

mod audit;
mod ledger;
mod work;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use drey::Result;
use ledger::Ledger;
use work::ACTIVITIES;

use crate::child::{Child, role};
use crate::servers::{Cluster, wait_until, with_fresh_namespace};
use crate::sites::{Site, run};

/// A check reads everything, so each database is left before it grows large.
const KILLS_OF_A_DATABASE: usize = 15;

#[test]
fn sqlite() {
    kill_on(|| |folder: &Path| (format!("sqlite://{}/test.db", folder.display()), || {}));
}

#[test]
fn dir() {
    kill_on(|| |folder: &Path| (format!("dir://{}/data", folder.display()), || {}));
}

#[test]
fn postgres_own_server() {
    kill_on(|| {
        let cluster = &*Box::leak(Box::new(Cluster::start()));
        // The server may still be busy with the last words of the dead.
        let settle = || {
            let sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'drey'";
            wait_until("the sessions have ended", || cluster.sql(sessions) == "0");
        };
        move |_: &Path| (with_fresh_namespace(&cluster.url()), settle)
    });
}

/// `engine` gives what makes a new database in a folder: its URL, and a wait for the engine to notice a death.
fn kill_on<Make: Fn(&Path) -> (String, Settle), Settle: Fn()>(engine: impl FnOnce() -> Make) {
    run(Box::pin(async {
        if let Some(role) = role() {
            let [activity, seed, backup] = role.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                panic!("{role}")
            };
            let db = Site::inherited().unwrap().open().await?;
            return work::run(&db, activity, seed.parse().unwrap(), backup.as_ref()).await;
        }
        let (make, seeds, mut killer) = (engine(), Vec::from_iter(crate::seeds(15)), Killer::default());
        let mut acknowledged = 0;
        for seeds in seeds.chunks(KILLS_OF_A_DATABASE) {
            let folder = tempfile::tempdir()?;
            let (url, settle) = make(folder.path());
            acknowledged +=
                one_database(&url, &folder.path().join("backup"), seeds, &mut killer, settle).await?;
        }
        println!(
            "{} kills after {acknowledged} acknowledgements; under way: {:?}",
            seeds.len(),
            killer.cut_short
        );
        assert!(acknowledged > 0 && killer.cut_short.len() > 1);
        Ok(())
    }));
}

async fn one_database(
    url: &str,
    backup: &Path,
    seeds: &[u64],
    killer: &mut Killer,
    settle: impl Fn(),
) -> Result<u64> {
    let (db, mut ledger) = (drey::Db::open(url).await?, Ledger::default());
    work::prepare(&db).await?;
    let token = db.collection("entries").all().watch().feed().await?.token();
    db.close().await?;
    for seed in seeds {
        let (activity, mut random) =
            (ACTIVITIES[*seed as usize % ACTIVITIES.len()], fastrand::Rng::with_seed(*seed));
        let child = Child::start(&[], &format!("{activity} {seed} {}", backup.display()), url);
        killer.kill(child, activity, &mut random).iter().for_each(|line| ledger.record(line));
        settle();
        // Sometimes the next process has to recover, and may die doing so.
        if random.u8(..4) > 0 || seeds.last() == Some(seed) {
            let db = drey::Db::open(url).await?;
            let faults = ledger.settle(&audit::read(&db, &token, backup).await?);
            assert!(faults.is_empty(), "seed {seed}, {activity}: {faults:#?}");
            db.close().await?;
        }
    }
    Ok(ledger.acknowledged)
}

#[derive(Default)]
struct Killer {
    /// How long each activity and the start took last time, so that a kill can fall anywhere within them.
    takes: BTreeMap<&'static str, Duration>,
    cut_short: BTreeMap<&'static str, u64>,
}

impl Killer {
    /// Gives all that the child has said.
    fn kill(&mut self, mut child: Child, activity: &'static str, random: &mut fastrand::Rng) -> Vec<String> {
        let (mut lines, [begin, done]) =
            (Vec::new(), ["begin", "done"].map(|step| format!("{step} {activity}")));
        let mut until = |start: &str| {
            let since = Instant::now();
            while !lines.last().is_some_and(|line: &String| line.starts_with(start)) {
                lines.push(child.line().expect("a child has failed"));
            }
            since.elapsed()
        };
        let mut aim = "start";
        if random.u8(..10) > 0 || !self.takes.contains_key(aim) {
            self.takes.insert(aim, until(&begin));
            aim = activity;
            let rounds = if activity == "entry" { random.u8(1..30) } else { random.u8(..2) };
            for _ in 0..rounds.max((!self.takes.contains_key(aim)).into()) {
                self.takes.insert(aim, until(&done));
                until(&begin);
            }
        }
        std::thread::sleep(self.takes[aim].mul_f64(random.f64() * 1.2));
        lines.extend(child.kill());
        let count = |start: &str| lines.iter().filter(|line| line.starts_with(start)).count();
        if lines.is_empty() || count(&begin) > count(&done) {
            *self.cut_short.entry(if lines.is_empty() { "start" } else { activity }).or_default() += 1;
        }
        lines
    }
}

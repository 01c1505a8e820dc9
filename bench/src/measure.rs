use std::time::Instant;

use crate::Result;

const ROUNDS: usize = 21;

/// Prints a Markdown table, a row at a time.
pub struct Report {
    missed: bool,
}

/// One row of the report.
pub struct Case<'a> {
    pub name: &'a str,
    /// How many operations one round does.
    pub operations: usize,
    /// The highest ratio of Drey's time to rusqlite's that is acceptable.
    pub target: Option<f64>,
}

impl Report {
    pub fn start() -> Self {
        println!("SQLite {}, {ROUNDS} rounds\n", rusqlite::version());
        println!("| case | Drey, µs | rusqlite, µs | ratio | its quartiles | target |");
        println!("| --- | ---: | ---: | ---: | ---: | --- |");
        Self { missed: false }
    }

    pub fn missed_a_target(&self) -> bool {
        self.missed
    }

    /// Times the two sides in turns, after a round of warming up. Each answers a digest of what it did, and
    /// the two must agree.
    pub fn compare(
        &mut self,
        case: Case<'_>,
        mut drey: impl FnMut() -> Result<usize>,
        mut rival: impl FnMut() -> Result<usize>,
    ) -> Result {
        let mut rounds = Vec::new();
        for round in 0..=ROUNDS {
            let (mut micros, mut digests) = ([0.0; 2], [0; 2]);
            for side in [round % 2, 1 - round % 2] {
                let started = Instant::now();
                digests[side] = if side == 0 { drey()? } else { rival()? };
                micros[side] = started.elapsed().as_secs_f64() * 1e6 / case.operations as f64;
            }
            if digests[0] != digests[1] || digests[0] == 0 {
                return Err(format!("{}: the two sides answered {digests:?}", case.name).into());
            }
            rounds.extend((round > 0).then_some(micros));
        }
        let [_, ours, _] = quartiles(rounds.iter().map(|round| round[0]));
        let [_, theirs, _] = quartiles(rounds.iter().map(|round| round[1]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[0] / round[1]));
        let missed = case.target.is_some_and(|target| ratio > target);
        self.missed |= missed;
        let verdict =
            case.target.map(|target| format!("{target}, {}", if missed { "MISSED" } else { "met" }));
        let (name, verdict) = (case.name, verdict.unwrap_or_default());
        println!("| {name} | {ours:.2} | {theirs:.2} | {ratio:.2} | {low:.2}–{high:.2} | {verdict} |");
        Ok(())
    }
}

pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut sorted: Vec<_> = values.collect();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| sorted[(sorted.len() - 1) * quarter / 4])
}

pub fn peak_mb() -> Result<f64> {
    peak_mb_of(std::process::id())
}

pub fn peak_mb_of(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    Ok(peak.ok_or("the system does not report VmHWM")?.parse::<f64>()? * 1024.0 / 1e6)
}

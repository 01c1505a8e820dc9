use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::Result;

/// Prints a Markdown table, a row at a time. Its first side is measured against the second.
pub struct Report {
    rounds: usize,
    others: usize,
    missed: bool,
}

/// One row of the report.
pub struct Case<'a> {
    pub name: &'a str,
    /// How many operations one round does.
    pub operations: usize,
    /// The highest ratio of the first side's time to the second's that is acceptable.
    pub target: Option<f64>,
}

/// Does the work of the round with this number, and answers a digest of what it found.
pub type Side<'a> = Box<dyn FnMut(usize) -> Result<usize> + 'a>;

impl Report {
    pub fn start(sides: &[&str], rounds: usize) -> Self {
        let more: String = sides[2..].iter().map(|name| format!(" to {name} |")).collect();
        println!("{rounds} rounds\n");
        println!("| work | {}, µs | {}, µs | ratio | its quartiles | target |{more}", sides[0], sides[1]);
        println!("| --- | ---: | ---: | ---: | ---: | --- |{}", " ---: |".repeat(sides.len() - 2));
        Self { rounds, others: sides.len() - 2, missed: false }
    }

    pub fn met_all_targets(&self) -> bool {
        !self.missed
    }

    pub fn compare(
        &mut self,
        case: Case<'_>,
        mut drey: impl FnMut() -> Result<usize>,
        mut rival: impl FnMut() -> Result<usize>,
    ) -> Result {
        self.compare_all(case, vec![Box::new(|_| drey()), Box::new(|_| rival())])
    }

    /// Times the sides in turns, after a round of warming up. Their digests must agree.
    pub fn compare_all(&mut self, case: Case<'_>, mut sides: Vec<Side<'_>>) -> Result {
        // For a profiler, which should see one kind of work.
        if std::env::var("BENCH_ONLY").is_ok_and(|only| !only.split(',').any(|it| case.name.contains(it))) {
            return Ok(());
        }
        let (mut rounds, count) = (Vec::new(), sides.len());
        for round in 0..=self.rounds {
            let (mut micros, mut digests) = (vec![0.0; count], vec![0; count]);
            for side in (0..count).map(|turn| (turn + round) % count) {
                let started = Instant::now();
                digests[side] = sides[side](round)?;
                micros[side] = started.elapsed().as_secs_f64() * 1e6 / case.operations as f64;
            }
            if digests.iter().any(|digest| *digest != digests[0] || *digest == 0) {
                return Err(format!("{}: the sides answered {digests:?}", case.name).into());
            }
            rounds.extend((round > 0).then_some(micros));
        }
        let [ours, theirs] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
        let ratios = |side: usize| quartiles(rounds.iter().map(|round| round[0] / round[side]));
        let [low, ratio, high] = ratios(1);
        self.missed |= case.target.is_some_and(|target| ratio > target);
        let verdict = case.target.map(|target| verdict(target, ratio <= target)).unwrap_or_default();
        let other = |side| if side < count { format!(" {:.2} |", ratios(side)[1]) } else { " |".to_owned() };
        let (name, others) = (case.name, (2..2 + self.others).map(other).collect::<String>());
        println!(
            "| {name} | {ours:.2} | {theirs:.2} | {ratio:.2} | {low:.2}–{high:.2} | {verdict} |{others}"
        );
        Ok(())
    }
}

pub fn verdict(target: f64, is_met: bool) -> String {
    format!("{}, {}", (target * 1000.0).round() / 1000.0, if is_met { "met" } else { "MISSED" })
}

pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut sorted: Vec<_> = values.collect();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| sorted[(sorted.len() - 1) * quarter / 4])
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    quartiles(values)[1]
}

pub fn peak_mb() -> Result<f64> {
    memory_mb(std::process::id(), "VmHWM")
}

/// A line of the process's status, such as `VmHWM` for its peak, or `RssAnon` for what maps no file.
pub fn memory_mb(process: u32, name: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let size =
        status.lines().find_map(|it| it.strip_prefix(name)?.strip_prefix(':')?.trim().strip_suffix(" kB"));
    Ok(size.ok_or_else(|| format!("the system does not report {name}"))?.parse::<f64>()? * 1024.0 / 1e6)
}

/// Runs `work`, and also answers the most memory that `process` held meanwhile, mapped files aside.
pub fn watching_memory<T>(process: u32, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut most = 0f64;
            while !is_done.load(SeqCst) {
                most = most.max(memory_mb(process, "RssAnon")?);
                std::thread::sleep(Duration::from_millis(20));
            }
            Result::Ok(most)
        });
        let output = work();
        is_done.store(true, SeqCst);
        Ok((output?, watcher.join().map_err(|_| "the watcher of memory panicked")??))
    })
}

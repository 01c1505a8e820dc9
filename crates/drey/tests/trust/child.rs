//! A test starts itself again as the process that it kills, traces or confines.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

const ROLE: &str = "DREY_TEST_ROLE";
/// Tells a child's lines from those of the test runner.
pub const MARK: &str = "@@ ";
/// Only a test that would otherwise hang waits this long.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// What this process is to do, if it is a child. It then ends when its parent does.
pub fn role() -> Option<String> {
    let role = std::env::var(ROLE).ok()?;
    std::thread::spawn(|| {
        drop(std::io::read_to_string(std::io::stdin()));
        std::process::exit(3);
    });
    Some(role)
}

/// Tells the parent, in one write that is over when this returns.
pub fn say(line: &str) {
    std::io::stdout().write_all(format!("{MARK}{line}\n").as_bytes()).unwrap();
}

pub struct Child {
    process: std::process::Child,
    lines: Receiver<String>,
}

impl Child {
    /// Runs the current test under the command `wrapper`, if that has any words.
    pub fn start(wrapper: &[&str], role: &str, url: &str) -> Self {
        let (program, test) = (std::env::current_exe().unwrap(), std::thread::current());
        let words =
            [wrapper, &[program.to_str().unwrap(), test.name().unwrap(), "--exact", "--nocapture"]].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).env(ROLE, role).env(crate::sites::WORKER_URL, url);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(process.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            let said = output.lines().map_while(Result::ok);
            said.filter_map(|line| Some(line.split_once(MARK)?.1.to_owned()))
                .try_for_each(|it| sender.send(it))
        });
        Self { process, lines }
    }

    /// Its next line, or `None` once it has ended.
    pub fn line(&self) -> Option<String> {
        let line = self.lines.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout), "a child hangs");
        line.ok()
    }

    pub fn is_running(&mut self) -> bool {
        self.process.try_wait().unwrap().is_none()
    }

    /// Sends `SIGKILL`, and gives the rest of its lines.
    pub fn kill(&mut self) -> Vec<String> {
        assert!(self.is_running(), "a child has failed");
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        self.lines.iter().collect()
    }

    /// Waits until it has passed.
    pub fn finish(mut self) {
        while self.line().is_some() {}
        // Waiting would close its input, which ends it.
        let _input = self.process.stdin.take();
        assert!(self.process.wait().unwrap().success(), "a child has failed");
    }

    /// The most memory that it has had, in MB.
    pub fn peak_mb(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_matches(|it: char| !it.is_ascii_digit()).parse::<u64>().unwrap() / 1000
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

//! Signs of life on a terminal's stderr during long work.

use std::io::{IsTerminal, stderr};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output;

/// Quicker work shows nothing.
const DELAY: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);

/// Shows a message and the elapsed time until it is dropped. Drop it before printing anything.
#[must_use = "a spinner ends when it is dropped"]
pub struct Spinner(Option<(Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn start(message: &str) -> Self {
        if !stderr().is_terminal() {
            return Self(None);
        }
        let (stop, stopped) = mpsc::channel();
        let message = output::escape(message);
        let spin = move || {
            let goes_on = |pause| stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout);
            if goes_on(DELAY) {
                let spinner = styled("{spinner} {msg} {elapsed}").with_message(message).with_elapsed(DELAY);
                spinner.tick();
                while goes_on(TICK) {
                    spinner.tick();
                }
            }
        };
        Self(thread::Builder::new().spawn(spin).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // The line is clear once the thread has ended.
            drop(thread.join());
        }
    }
}

/// Awaits `work` under a [`Spinner`].
pub async fn during<T>(message: &str, work: impl IntoFuture<Output = T>) -> T {
    let _spinner = Spinner::start(message);
    work.await
}

/// A bar with a message, which clears itself when it is dropped.
pub fn bar() -> ProgressBar {
    let bar = styled("{bar:20} {elapsed:>3} {wide_msg}");
    bar.enable_steady_tick(TICK);
    bar
}

fn styled(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
}

//! Progress indicators on a terminal's stderr during long work.

use std::io::{IsTerminal, stderr};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output;

/// Work that finishes sooner than this shows no indicator.
const DELAY: Duration = Duration::from_millis(500);
const SPINNER: &str = "{spinner} {msg} {elapsed}";
const TICK: Duration = Duration::from_millis(100);

/// Shows a message and the elapsed time until it is dropped. Drop it before printing anything.
#[must_use = "a spinner ends when it is dropped"]
pub struct Spinner(Option<(Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn start(message: &str) -> Self {
        let message = output::escape(message);
        Self::drawing(styled(SPINNER), move |spinner| spinner.set_message(message.clone()))
    }

    fn drawing(bar: ProgressBar, draw: impl Fn(&ProgressBar) + Send + 'static) -> Self {
        if !stderr().is_terminal() {
            return Self(None);
        }
        let (stop, stopped) = mpsc::channel();
        let spin = move || {
            let mut pause = DELAY;
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                draw(&bar);
                bar.tick();
                pause = TICK;
            }
            bar.finish_and_clear();
        };
        Self(thread::Builder::new().spawn(spin).ok().map(|thread| (stop, thread)))
    }
}

/// Shows the progress of an import. Use the returned bar's `suspend` to print while it is shown.
pub fn for_import(progress: drey_db::transfer::Progress) -> (Spinner, ProgressBar) {
    let bar = styled("");
    let draw = move |bar: &ProgressBar| {
        let share = progress.share();
        bar.set_style(style(if share.is_some() {
            "{bar:20} {percent:>3}% {elapsed:>3} {wide_msg}"
        } else {
            SPINNER
        }));
        bar.set_length(1000);
        bar.set_position((share.unwrap_or(0.0) * 1000.0) as u64);
        bar.set_message(match progress.documents() {
            0 => "reading".to_owned(),
            count => output::counted(count, "document"),
        });
    };
    (Spinner::drawing(bar.clone(), draw), bar)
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
pub async fn with_spinner<T>(message: &str, work: impl IntoFuture<Output = T>) -> T {
    let _spinner = Spinner::start(message);
    work.await
}

/// Returns a bar with a message, which clears itself when it is dropped.
pub fn bar() -> ProgressBar {
    let bar = styled("{bar:20} {elapsed:>3} {wide_msg}");
    bar.enable_steady_tick(TICK);
    bar
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner())
}

fn styled(template: &str) -> ProgressBar {
    ProgressBar::no_length().with_style(style(template)).with_finish(ProgressFinish::AndClear)
}

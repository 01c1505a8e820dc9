//! Gathers lines, so that a request does not pay for a system call.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

const MOST_BYTES: usize = 64 * 1024;
const LONGEST_WAIT: Duration = Duration::from_millis(100);

static WAITING: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static BEGUN: Condvar = Condvar::new();
/// Held while writing, which keeps the lines in order and lets others add more.
static WRITING: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// What a thread keeps from one line to the next.
#[derive(Default)]
struct Draft {
    line: Vec<u8>,
    millisecond: i64,
    time: String,
}

thread_local! {
    static DRAFT: RefCell<Draft> = RefCell::default();
}

/// Adds a line of `opening`, the time, and what `write` writes.
pub(super) fn line(opening: &str, write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) {
    let mut draft = DRAFT.try_with(RefCell::take).unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    if draft.millisecond != now {
        draft.time = format!("{:.3}", jiff::Timestamp::from_millisecond(now).unwrap_or_default());
        draft.millisecond = now;
    }
    draft.line.clear();
    draft.line.extend_from_slice(opening.as_bytes());
    draft.line.extend_from_slice(draft.time.as_bytes());
    if write(&mut draft.line).is_ok() {
        draft.line.push(b'\n');
        add(&draft.line);
    }
    // It fails only while the thread ends.
    let _ = DRAFT.try_with(|kept| kept.replace(draft));
}

fn add(line: &[u8]) {
    static WRITER: Once = Once::new();
    let mut waiting = WAITING.lock();
    waiting.extend_from_slice(line);
    let bytes = waiting.len();
    drop(waiting);
    if bytes >= MOST_BYTES {
        flush();
    } else if bytes == line.len() {
        WRITER.call_once(|| drop(std::thread::Builder::new().name("log".to_owned()).spawn(write_soon)));
        BEGUN.notify_one();
    }
}

fn write_soon() {
    loop {
        BEGUN.wait_while(&mut WAITING.lock(), |waiting| waiting.is_empty());
        std::thread::sleep(LONGEST_WAIT);
        flush();
    }
}

pub(crate) fn flush() {
    let mut writing = WRITING.lock();
    std::mem::swap(&mut *writing, &mut *WAITING.lock());
    // A log that cannot be written must not stop the server.
    drop(io::stderr().write_all(&writing));
    writing.clear();
}

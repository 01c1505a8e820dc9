//! Buffers log lines, so that a request does not pay for a system call.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

const MAX_BUFFERED_BYTES: usize = 64 * 1024;
const FLUSH_DELAY: Duration = Duration::from_millis(100);

static PENDING: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static HAS_PENDING: Condvar = Condvar::new();
/// This lock is held while writing. It keeps the lines in order, while other threads can still add to `PENDING`.
static WRITING: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// The buffer and the formatted time that a thread reuses from one line to the next.
#[derive(Default)]
struct LineBuffer {
    line: Vec<u8>,
    millisecond: i64,
    time: String,
}

thread_local! {
    static LINE_BUFFER: RefCell<LineBuffer> = RefCell::default();
}

/// Adds a line that consists of `opening`, the time, and the output of `write`.
pub(super) fn line(opening: &str, write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) {
    let mut buffer = LINE_BUFFER.try_with(RefCell::take).unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    if buffer.millisecond != now {
        buffer.time = format!("{:.3}", jiff::Timestamp::from_millisecond(now).unwrap_or_default());
        buffer.millisecond = now;
    }
    buffer.line.clear();
    buffer.line.extend_from_slice(opening.as_bytes());
    buffer.line.extend_from_slice(buffer.time.as_bytes());
    if write(&mut buffer.line).is_ok() {
        buffer.line.push(b'\n');
        add(&buffer.line);
    }
    // This fails only while the thread is exiting.
    let _ = LINE_BUFFER.try_with(|kept| kept.replace(buffer));
}

fn add(line: &[u8]) {
    static WRITER: Once = Once::new();
    let mut pending = PENDING.lock();
    pending.extend_from_slice(line);
    let bytes = pending.len();
    drop(pending);
    if bytes >= MAX_BUFFERED_BYTES {
        flush();
    } else if bytes == line.len() {
        WRITER
            .call_once(|| drop(std::thread::Builder::new().name("log".to_owned()).spawn(flush_periodically)));
        HAS_PENDING.notify_one();
    }
}

fn flush_periodically() {
    loop {
        HAS_PENDING.wait_while(&mut PENDING.lock(), |pending| pending.is_empty());
        std::thread::sleep(FLUSH_DELAY);
        flush();
    }
}

pub(crate) fn flush() {
    let mut writing = WRITING.lock();
    std::mem::swap(&mut *writing, &mut *PENDING.lock());
    // A log that cannot be written must not stop the server.
    drop(io::stderr().write_all(&writing));
    writing.clear();
}

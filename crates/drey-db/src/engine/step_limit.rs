use std::time::{Duration, Instant};

/// How much one step of work may do before it lets others run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StepLimit {
    /// Bytes that may still be read.
    read: usize,
    /// Bytes that may still be emitted.
    emitted: usize,
    rows: u32,
    began: Option<Instant>,
}

impl StepLimit {
    /// A step of this size takes about as long as handing the work to another thread.
    pub const IN_PLACE: Self = Self { read: 256 * 1024, emitted: 256 * 1024, rows: 0, began: None };
    pub const ON_POOL: Self = Self { read: 64 * 1024 * 1024, emitted: 1024 * 1024, ..Self::IN_PLACE };
    const ROW: usize = 200;
    /// Bytes alone would let a costly filter run on for long after its query was dropped.
    pub const TIME: Duration = Duration::from_millis(25);

    pub fn read(&mut self, bytes: usize) {
        self.read = self.read.saturating_sub(bytes + Self::ROW);
        self.rows += 1;
        if self.rows.is_multiple_of(64) && self.began.get_or_insert_with(Instant::now).elapsed() > Self::TIME
        {
            self.read = 0;
        }
    }

    pub fn emit(&mut self, bytes: usize) {
        self.emitted = self.emitted.saturating_sub(bytes + Self::ROW);
    }

    pub fn is_spent(&self) -> bool {
        self.read == 0 || self.emitted == 0
    }
}

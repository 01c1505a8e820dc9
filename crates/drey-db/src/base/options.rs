use std::time::Duration;

/// Settings for [`Db::open_with`](crate::Db::open_with). Settings for a particular engine are parameters of its URL.
///
/// ```
/// use std::time::Duration;
///
/// use drey::Options;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let options = Options::new().lock_timeout(Duration::from_secs(5)).sort_memory(8_000_000);
/// let db = Db::open_with("memory:", options).await?;
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) lock_timeout: Duration,
    pub(crate) idle_snapshot_limit: Duration,
    pub(crate) sort_memory: usize,
    pub(crate) memory_map: bool,
    pub(crate) create: bool,
    pub(crate) backup_read_only: bool,
    pub(crate) watch_interval: Duration,
    pub(crate) sweep_interval: Option<Duration>,
    pub(crate) files: Option<Secret>,
    pub(crate) key: Option<Secret>,
}

/// Text that `Debug` leaves out.
#[derive(Clone)]
pub(crate) struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            lock_timeout: Duration::from_secs(30),
            idle_snapshot_limit: Duration::from_secs(300),
            sort_memory: 32 * 1024 * 1024,
            memory_map: true,
            create: true,
            backup_read_only: false,
            watch_interval: Duration::from_millis(200),
            sweep_interval: Some(Duration::from_secs(60)),
            files: None,
            key: None,
        }
    }
}

impl Options {
    /// Returns the default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how long a write waits for another before it fails with `Busy`. The default is 30 seconds.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        // Adding this to an instant must not overflow, and SQLite and PostgreSQL count milliseconds in 31 bits.
        self.lock_timeout = timeout.min(Duration::from_millis(i32::MAX as u64));
        self
    }

    /// Sets how long a snapshot or a stream may be idle before it is ended. The default is 5 minutes.
    pub fn idle_snapshot_limit(mut self, limit: Duration) -> Self {
        self.idle_snapshot_limit = limit;
        self
    }

    /// Sets how many bytes one sort or group holds before it spills to a temporary file. The default is 32 MiB.
    pub fn sort_memory(mut self, bytes: usize) -> Self {
        self.sort_memory = bytes;
        self
    }

    /// Sets whether SQLite reads through a memory map, as it does by default. That is faster, but the pages that were
    /// read count as the process's resident memory.
    pub fn memory_map(mut self, enabled: bool) -> Self {
        self.memory_map = enabled;
        self
    }

    /// Sets how often a live query polls for the commits of other processes. The default is 200 ms. It sees this
    /// handle's commits at once.
    pub fn watch_interval(mut self, interval: Duration) -> Self {
        self.watch_interval = interval.clamp(Duration::from_millis(1), Duration::from_secs(u32::MAX.into()));
        self
    }

    /// Sets how often a background thread [sweeps](crate::Db::sweep). `None` turns that off. The default is once a
    /// minute.
    pub fn sweep_interval(mut self, interval: Option<Duration>) -> Self {
        self.sweep_interval = interval.map(|interval| interval.max(Duration::from_millis(1)));
        self
    }

    /// Sets where the content of [files](crate::files) is stored.
    pub fn files(mut self, url: &str) -> Self {
        self.files = Some(Secret(url.to_owned()));
        self
    }

    /// Sets the passphrase that a SQLite file is encrypted with. This needs the feature `encryption`.
    pub fn key(mut self, key: &str) -> Self {
        self.key = Some(Secret(key.to_owned()));
        self
    }

    /// Sets whether a missing database file or folder is created, which is the default, or fails with `NotFound`.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Sets whether a file that [is a backup](crate::Db::is_backup) is opened read-only, so that it stays unchanged.
    #[doc(hidden)]
    pub fn backup_read_only(mut self, read_only: bool) -> Self {
        self.backup_read_only = read_only;
        self
    }
}

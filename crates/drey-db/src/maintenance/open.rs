//! Opens a database. This is in the top layer because it puts the others together and starts the sweeps.

use std::sync::{Arc, mpsc};

use super::sweep;
use crate::engine::{Adapter, Backend, Engine};
use crate::transaction::{Context, Shared};
use crate::{Db, Options, Result, backends, files};

impl Db {
    /// Opens `sqlite://PATH` or a bare path, `postgres://...`, `dir://PATH` or `memory:`.
    pub async fn open(url: &str) -> Result<Self> {
        Self::open_with(url, Options::default()).await
    }

    /// Like [`open`](Self::open), with other settings.
    pub async fn open_with(url: &str, options: Options) -> Result<Self> {
        Ok(Self::with_backend(backends::open(url, &options).await?, options))
    }

    /// Opens a database on an [engine](crate::engine) of your own.
    pub fn with_engine(engine: impl Engine, options: Options) -> Self {
        Self::with_backend(Arc::new(Adapter(engine)), options)
    }

    pub(crate) fn with_backend(backend: Arc<dyn Backend>, options: Options) -> Self {
        let (sweeping, stop) = mpsc::channel();
        let shared = Arc::new(Shared::new(backend, options, Box::new(files::State::new()), sweeping));
        sweep::start(&shared, stop);
        Self { context: Context::new(shared) }
    }
}

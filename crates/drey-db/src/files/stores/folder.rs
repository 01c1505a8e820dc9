//! Stores each object as a file in a folder.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;

use super::{Sink, Store};
use crate::base::pool::unblock;
use crate::base::url::invalid;
use crate::{Error, Result};

pub(super) struct Folder(PathBuf);

impl Folder {
    pub fn open(path: &str) -> Result<Self> {
        if path.is_empty() || path.contains('?') {
            return Err(invalid(
                "a folder of files needs a path and takes no parameters, as in dir://uploads",
            ));
        }
        Ok(Self(std::path::absolute(path)?.components().collect()))
    }
}

/// Runs `work` on the blocking pool, and adds the path to any error.
async fn run_on_path<T: Send + 'static>(
    path: PathBuf,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    unblock(move || work(&path).map_err(|error| Error::from(error).context(path.display()))).await
}

fn sync_parent(path: &Path) -> io::Result<()> {
    // Windows cannot open a folder, and needs no such sync.
    path.parent().filter(|_| cfg!(unix)).map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

fn create_parents(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|parent| !parent.is_dir()) else { return Ok(()) };
    create_parents(parent)?;
    fs::create_dir_all(parent).and_then(|()| sync_parent(parent))
}

#[async_trait]
impl Store for Folder {
    fn location(&self) -> String {
        format!("dir://{}", self.0.display())
    }

    async fn create(&self, key: &str) -> Result<Box<dyn Sink>> {
        let path = self.0.join(key);
        let file =
            run_on_path(path.clone(), |path| create_parents(path).and_then(|()| File::create(path))).await?;
        Ok(Box::new(FileSink { path, file: Arc::new(file) }))
    }

    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>> {
        run_on_path(self.0.join(key), move |path| {
            let mut file = File::open(path)?;
            let length = range.end - range.start;
            let mut bytes = Vec::with_capacity(length as usize);
            file.seek(SeekFrom::Start(range.start))?;
            file.take(length).read_to_end(&mut bytes).map(|_| bytes)
        })
        .await
    }

    async fn remove(&self, key: &str) -> Result<()> {
        run_on_path(self.0.join(key), |path| match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        })
        .await
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        run_on_path(self.0.join(folder), |path| match fs::read_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        })
        .await
    }
}

struct FileSink {
    path: PathBuf,
    file: Arc<File>,
}

#[async_trait]
impl Sink for FileSink {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        let file = self.file.clone();
        run_on_path(self.path.clone(), move |_| (&*file).write_all(&bytes)).await
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        let Self { path, file } = *self;
        run_on_path(path, move |path| file.sync_all().and_then(|()| sync_parent(path))).await
    }
}

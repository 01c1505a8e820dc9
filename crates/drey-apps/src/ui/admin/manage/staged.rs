//! Uploaded files that are kept between their preview and their import.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use drey_web::forms::Part;
use drey_web::{Keys, Result};
use parking_lot::Mutex;
use tempfile::{NamedTempFile, TempPath};
use tokio::io::AsyncWriteExt;

const LIFETIME: Duration = Duration::from_hours(1);

/// A temporary file, which is deleted when the last clone is dropped.
#[derive(Clone)]
pub(super) struct StagedFile {
    pub token: String,
    pub name: String,
    pub path: Arc<TempPath>,
}

impl StagedFile {
    pub async fn receive(name: String, mut part: Part) -> Result<Self> {
        let (file, path) = NamedTempFile::new()?.into_parts();
        let mut file = tokio::fs::File::from_std(file);
        while let Some(chunk) = part.chunk().await? {
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        Ok(Self { token: Keys::token(), name, path: Arc::new(path) })
    }
}

/// Each admin's latest file, by their id.
#[derive(Default)]
pub(super) struct StagedFiles(Mutex<HashMap<String, StagedFile>>);

impl StagedFiles {
    pub fn keep(self: &Arc<Self>, admin: &str, file: &StagedFile) {
        self.0.lock().insert(admin.to_owned(), file.clone());
        let staged = Arc::downgrade(self);
        let token = file.token.clone();
        tokio::spawn(async move {
            tokio::time::sleep(LIFETIME).await;
            staged.upgrade().inspect(|staged| staged.discard(&token));
        });
    }

    pub fn get(&self, admin: &str, token: &str) -> Option<StagedFile> {
        self.0.lock().get(admin).filter(|file| file.token == token).cloned()
    }

    pub fn discard(&self, token: &str) {
        self.0.lock().retain(|_, file| file.token != token);
    }
}

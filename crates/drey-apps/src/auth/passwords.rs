//! Hashes passwords with argon2id, on blocking threads.

use std::sync::Arc;

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use axum::http::StatusCode;
use drey_web::{Problem, Result, Visit};
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

use super::users::{invalid, normalized};
use super::{Accounts, User};

const MAX_PASSWORD_LENGTH: usize = 1024;
/// When this many hashes are running or waiting, further callers get a 503.
const MAX_WAITING: usize = 256;

pub(super) struct Hasher {
    working: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Hasher {
    /// Each hash uses 19 MiB and a core, so the limit leaves half of the cores free for other requests.
    pub fn new() -> Self {
        let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)).min(8);
        Self { working: Arc::new(Semaphore::new(workers)), waiting: Semaphore::new(MAX_WAITING) }
    }

    async fn run<T: Send + 'static>(
        &self,
        password: &str,
        work: impl FnOnce(&[u8]) -> T + Send + 'static,
    ) -> Result<T> {
        let busy = |_| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many passwords are being checked; try again")
        };
        let _queue_slot = self.waiting.try_acquire().map_err(busy)?;
        // The thread holds the permit, because it keeps running if the client disconnects.
        let permit = self.working.clone().acquire_owned().await.map_err(Problem::internal)?;
        // Keyboards can produce different code points for the same letter.
        let password: String = password.chars().take(MAX_PASSWORD_LENGTH + 1).nfkc().collect();
        let run = move || (work(password.as_bytes()), permit).0;
        tokio::task::spawn_blocking(run).await.map_err(Problem::internal)
    }

    async fn hash(&self, password: &str) -> Result<String> {
        let hash = self
            .run(password, |password| Argon2::default().hash_password(password).map(|hash| hash.to_string()));
        hash.await?.map_err(Problem::internal)
    }

    /// Takes just as long without a hash, so that the timing does not reveal whether the account exists.
    async fn verify(&self, password: &str, hash: Option<String>) -> Result<bool> {
        let Some(hash) = hash else { return self.hash(password).await.map(|_| false) };
        self.run(password, move |password| Argon2::default().verify_password(password, hash.as_str()).is_ok())
            .await
    }
}

impl Accounts {
    pub(super) async fn hash_new_password(&self, password: &str) -> drey_db::Result<String> {
        let shortest = self.settings().shortest_password;
        match password.chars().count() {
            length if length < shortest => Err(invalid(
                "password",
                "min-characters",
                shortest,
                &format!("must have at least {shortest} characters"),
            )),
            length if length > MAX_PASSWORD_LENGTH => Err(invalid(
                "password",
                "max-characters",
                MAX_PASSWORD_LENGTH,
                &format!("must have at most {MAX_PASSWORD_LENGTH} characters"),
            )),
            _ => Ok(self.shared.hasher.hash(password).await?),
        }
    }

    /// Returns the user if `password` is correct. Failures are recorded, and too many of them fail with 429. This does
    /// not check the [second factor](Self::has_second_factor).
    pub async fn check_password(&self, visit: &Visit, email: &str, password: &str) -> Result<Option<User>> {
        let attempt = self.attempt(visit, "password", &normalized(email)).await?;
        let user = self.find(email).await?;
        if self.shared.hasher.verify(password, user.as_ref().and_then(|user| user.password.clone())).await? {
            return attempt.succeeded().await.map(|()| user);
        }
        // An unknown address is not recorded, because it may be a password typed into the wrong field.
        self.audit_failure(visit, user.as_ref().map(|user| &*user.id), "password").await.map(|()| None)
    }
}

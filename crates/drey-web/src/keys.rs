//! Signing and encryption under the site's secret.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_lc_rs::{aead, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use drey_db::{Collection, Db, ErrorKind};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::settings::Core;
use crate::{Problem, Result, Setup};

/// How often a node checks for a new secret. A new secret is used only after a longer delay, when all nodes know it.
const POLL_INTERVAL: Duration = Duration::from_secs(10);
const ACTIVATION_DELAY_SECONDS: u64 = 30;
const MIN_SECRET_LENGTH: usize = 32;
const SALT_BYTES: usize = 24;
const RING: &str = "ring";

/// Signs and encrypts with the site's secret. Each `purpose` has its own key, so a token for one purpose is invalid for
/// another. Put a tenant's id into the purpose to get a key for each tenant.
///
/// ```
/// use std::time::Duration;
///
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new()).await?;
/// let keys = client.site().keys();
///
/// let token = keys.sign("unsubscribe", &42, Some(Duration::from_secs(3600)))?;
/// assert_eq!(keys.verify("unsubscribe", &token), Some(42));
/// assert_eq!(keys.verify::<u32>("delete-account", &token), None);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Keys {
    ring: Arc<RwLock<Vec<SecretEntry>>>,
    /// Where the secrets are kept, unless the settings give them.
    stored: Option<Collection>,
    /// The disk was full at the start, so the first secret is only in memory.
    is_unsaved: bool,
}

/// One secret in the key ring, which lists the newest first.
#[derive(Clone, Serialize, Deserialize)]
struct SecretEntry {
    secret: String,
    /// When the secret starts to be used for signing, in seconds since 1970.
    from: u64,
}

pub(crate) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // The library aborts where the system has no randomness.
    aws_lc_rs::rand::fill(&mut bytes).expect("the system gives random bytes");
    bytes
}

pub(crate) fn check(setup: &mut Setup) {
    if setup
        .core
        .secret
        .iter()
        .chain(&setup.core.old_secrets)
        .any(|secret| secret.expose().len() < MIN_SECRET_LENGTH)
    {
        setup.fault(format!(
            "a secret has at least {MIN_SECRET_LENGTH} characters; `openssl rand -hex 32` makes one"
        ));
    } else if setup.core.secret.is_none() && !setup.core.old_secrets.is_empty() {
        setup.fault("DREY_OLD_SECRETS needs DREY_SECRET");
    }
}

impl SecretEntry {
    fn derive(&self, kind: &str, purpose: &str, salt: &[u8]) -> hmac::Tag {
        let label =
            [kind.as_bytes(), &(purpose.len() as u64).to_be_bytes(), purpose.as_bytes(), salt].concat();
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes()), &label)
    }

    fn signing_key(&self, purpose: &str) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.derive("sign", purpose, b"").as_ref())
    }

    /// Derives a key for a single message, so that the fixed nonce is never used twice with one key.
    fn cipher(&self, purpose: &str, salt: &[u8]) -> Option<(aead::LessSafeKey, aead::Nonce)> {
        let key =
            aead::UnboundKey::new(&aead::AES_256_GCM, self.derive("seal", purpose, salt).as_ref()).ok()?;
        Some((aead::LessSafeKey::new(key), aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN])))
    }
}

/// Serializes a value with the time, in milliseconds since 1970, at which it expires.
fn with_expiry(value: &impl Serialize, lifetime: Option<Duration>) -> Result<Vec<u8>> {
    let expires = lifetime
        .map(|lifetime| u64::try_from(now().saturating_add(lifetime).as_millis()).unwrap_or(u64::MAX));
    serde_json::to_vec(&(expires, value)).map_err(Problem::internal)
}

fn unexpired<T: DeserializeOwned>(with_expiry: &[u8]) -> Option<T> {
    let (expires, value): (Option<u64>, T) = serde_json::from_slice(with_expiry).ok()?;
    expires.is_none_or(|expires| now().as_millis() < expires.into()).then_some(value)
}

impl Keys {
    pub(crate) async fn open(db: &Db, core: &Core) -> drey_db::Result<Self> {
        if core.secret.is_some() {
            let given = core
                .secret
                .iter()
                .chain(&core.old_secrets)
                .map(|secret| SecretEntry { secret: secret.expose().to_owned(), from: 0 });
            return Ok(Self {
                ring: Arc::new(RwLock::new(given.collect())),
                stored: None,
                is_unsaved: false,
            });
        }
        let stored = db.reserved("web.secrets");
        let is_first_start = stored.get_raw(RING).await?.is_none();
        let mut keys = Self { ring: Arc::default(), stored: Some(stored), is_unsaved: false };
        if is_first_start {
            keys.ring.write().push(SecretEntry { secret: Self::token(), from: 0 });
            match keys.save_first().await {
                Err(error) if error.kind() == ErrorKind::DiskFull => keys.is_unsaved = true,
                saved => saved?,
            }
        }
        keys.reload().await.map(|()| keys)
    }

    /// Stores the secret that is in memory, unless another node has stored its own.
    async fn save_first(&self) -> drey_db::Result<()> {
        let Some(stored) = &self.stored else { return Ok(()) };
        let first = json!({"$setOnInsert": {"entries": *self.ring.read()}});
        stored.find(json!({"_id": RING})).upsert(first).await.map(drop)
    }

    async fn reload(&self) -> drey_db::Result<()> {
        #[derive(Deserialize)]
        struct Ring {
            entries: Vec<SecretEntry>,
        }
        let Some(stored) = &self.stored else { return Ok(()) };
        // If a restore has removed the stored ring, keep the current one, so that tokens signed meanwhile stay valid.
        stored
            .get_as::<Ring>(RING)
            .await?
            .into_iter()
            .filter(|ring| !ring.entries.is_empty())
            .for_each(|ring| *self.ring.write() = ring.entries);
        Ok(())
    }

    pub(crate) async fn poll_for_rotation(mut self, stopping: impl Future<Output = ()>) {
        let mut stopping = std::pin::pin!(stopping);
        while self.stored.is_some() && tokio::time::timeout(POLL_INTERVAL, &mut stopping).await.is_err() {
            if self.is_unsaved {
                let saved = self.save_first().await;
                self.is_unsaved =
                    saved.inspect_err(|error| tracing::warn!("cannot store the secret: {error}")).is_err();
            }
            if let Err(error) = self.reload().await {
                tracing::warn!("cannot look for a new secret: {error}");
            }
        }
    }

    /// Adds a new secret, which all nodes use within half a minute. Tokens made with the older ones stay valid.
    pub async fn rotate(&self) -> Result<()> {
        self.add_secret(false).await
    }

    /// Replaces all secrets with a new one. Tokens made with the old ones become invalid permanently.
    pub async fn rotate_and_retire(&self) -> Result<()> {
        self.add_secret(true).await
    }

    pub(crate) async fn add_secret(&self, retire: bool) -> Result<()> {
        let given = || {
            Problem::internal(
                "the secret is in DREY_SECRET; set a new one there, and the old one in DREY_OLD_SECRETS",
            )
        };
        let entry = SecretEntry {
            secret: Self::token(),
            from: if retire { 0 } else { now().as_secs() + ACTIVATION_DELAY_SECONDS },
        };
        let update = if retire {
            json!({"$set": {"entries": [entry]}})
        } else {
            json!({"$push": {"entries": {"$each": [entry], "$position": 0}}})
        };
        self.stored.as_ref().ok_or_else(given)?.update(RING, update).await?;
        Ok(self.reload().await?)
    }

    fn current(&self) -> Result<SecretEntry> {
        let ring = self.ring.read();
        let now = now().as_secs();
        ring.iter()
            .find(|entry| entry.from <= now)
            .or(ring.last())
            .cloned()
            .ok_or_else(|| Problem::internal("there is no secret"))
    }

    /// Returns 256 random bits, as URL-safe text.
    pub fn token() -> String {
        BASE64.encode(random::<32>())
    }

    /// Returns the SHA-256 of a [`token`](Self::token), to store in its place. A password needs a slow hash instead.
    pub fn digest(token: &str) -> String {
        BASE64.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, token.as_bytes()))
    }

    /// Returns a token that anyone can read and nobody can change, and that expires after `lifetime`.
    pub fn sign(&self, purpose: &str, value: &impl Serialize, lifetime: Option<Duration>) -> Result<String> {
        let text = BASE64.encode(with_expiry(value, lifetime)?);
        let tag = hmac::sign(&self.current()?.signing_key(purpose), text.as_bytes());
        Ok(format!("{text}.{}", BASE64.encode(tag)))
    }

    /// Returns the value in a token, if it was signed for this purpose and has not expired.
    pub fn verify<T: DeserializeOwned>(&self, purpose: &str, token: &str) -> Option<T> {
        let (text, tag) = token.split_once('.')?;
        let tag = BASE64.decode(tag).ok()?;
        let ring = self.ring.read();
        ring.iter().find(|entry| hmac::verify(&entry.signing_key(purpose), text.as_bytes(), &tag).is_ok())?;
        unexpired(&BASE64.decode(text).ok()?)
    }

    /// Returns a token like [`sign`](Self::sign), but encrypted so that nobody else can read it.
    pub fn encrypt(
        &self,
        purpose: &str,
        value: &impl Serialize,
        lifetime: Option<Duration>,
    ) -> Result<String> {
        let salt = random::<SALT_BYTES>();
        let mut bytes = with_expiry(value, lifetime)?;
        let cipher = self.current()?.cipher(purpose, &salt);
        let sealed = cipher.and_then(|(key, nonce)| {
            key.seal_in_place_append_tag(nonce, aead::Aad::empty(), &mut bytes).ok()
        });
        sealed
            .map(|()| BASE64.encode([&salt[..], &bytes].concat()))
            .ok_or_else(|| Problem::internal("cannot encrypt"))
    }

    /// Returns the value in a token, if it was encrypted for this purpose and has not expired.
    pub fn decrypt<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let bytes = BASE64.decode(text).ok()?;
        let (salt, sealed) = bytes.split_at_checked(SALT_BYTES)?;
        self.ring.read().iter().find_map(|entry| {
            let (key, nonce) = entry.cipher(purpose, salt)?;
            unexpired(key.open_in_place(nonce, aead::Aad::empty(), &mut sealed.to_vec()).ok()?)
        })
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}

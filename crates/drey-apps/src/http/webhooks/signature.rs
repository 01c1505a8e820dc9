//! Standard Webhooks signatures: HMAC-SHA256 over `ID.TIMESTAMP.BODY`.

use std::time::SystemTime;

use aws_lc_rs::hmac;
use axum::http::{HeaderMap, StatusCode};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use drey_web::{Problem, Result};

pub(super) const SECRET_FORMAT: &str = "takes 24 bytes or more in base64, after an optional `whsec_`; \
                               `openssl rand -base64 32` makes them";
const TOLERANCE_SECONDS: u64 = 300;

/// The secret that a sender and a receiver of webhooks share.
///
/// ```
/// use std::time::SystemTime;
///
/// use drey::apps::webhooks::WebhookKey;
/// use drey::web::axum::http::HeaderMap;
///
/// let key = WebhookKey::new("YSBzZWNyZXQgZm9yIHRoaXMgZXhhbXBsZSBvbmx5")?;
/// let (body, now) = (br#"{"order": 7}"#, SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
///
/// // The sender signs the message.
/// let mut headers = HeaderMap::new();
/// headers.insert("webhook-id", "message-1".parse()?);
/// headers.insert("webhook-timestamp", now.into());
/// headers.insert("webhook-signature", key.sign("message-1", now, body).parse()?);
///
/// // The receiver checks it.
/// assert_eq!(key.verify(&headers, body)?, "message-1");
/// assert!(key.verify(&headers, br#"{"order": 8}"#).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct WebhookKey(hmac::Key);

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn signed_content(id: &str, timestamp: u64, body: &[u8]) -> Vec<u8> {
    [format!("{id}.{timestamp}.").as_bytes(), body].concat()
}

impl WebhookKey {
    /// Parses a secret of at least 24 bytes in base64, with or without the prefix `whsec_`.
    pub fn new(secret: &str) -> Result<Self> {
        let text = secret.trim();
        let bytes = STANDARD_NO_PAD.decode(text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('='));
        let bytes = bytes.ok().filter(|bytes| bytes.len() >= 24);
        let key = bytes.map(|bytes| Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes)));
        key.ok_or_else(|| Problem::internal(format!("a webhook's secret {SECRET_FORMAT}")))
    }

    /// Returns the `webhook-signature` header for a message. `timestamp` is in seconds since 1970.
    pub fn sign(&self, id: &str, timestamp: u64, body: &[u8]) -> String {
        format!("v1,{}", STANDARD.encode(hmac::sign(&self.0, &signed_content(id, timestamp, body))))
    }

    /// Verifies a request against the raw bytes of its body, and returns its `webhook-id`, which identifies duplicates.
    /// Fails with 400 unless one of the signatures was made with this key within five minutes of now.
    pub fn verify<'a>(&self, headers: &'a HeaderMap, body: &[u8]) -> Result<&'a str> {
        let refusal = |cause: &str| Problem::new(StatusCode::BAD_REQUEST, cause);
        let header = |name: &str| {
            let value = headers.get(name).and_then(|value| value.to_str().ok());
            value.ok_or_else(|| refusal(&format!("the header `{name}` is missing")))
        };
        let id = header("webhook-id")?;
        let signatures = header("webhook-signature")?;
        let timestamp = header("webhook-timestamp")?.parse().ok();
        let timestamp = timestamp
            .filter(|time| now().abs_diff(*time) <= TOLERANCE_SECONDS)
            .ok_or_else(|| refusal("`webhook-timestamp` is not within five minutes of now"))?;
        // Computed only once, however many signatures the header has.
        let expected = self.sign(id, timestamp, body);
        let is_expected = |given: &str| {
            aws_lc_rs::constant_time::verify_slices_are_equal(given.as_bytes(), expected.as_bytes()).is_ok()
        };
        signatures
            .split(' ')
            .any(is_expected)
            .then_some(id)
            .ok_or_else(|| refusal("the signature does not match"))
    }
}

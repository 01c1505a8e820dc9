//! Codes from an authenticator app (RFC 6238), as a second factor.

use std::time::Duration;

use aws_lc_rs::{constant_time, hmac};
use axum::http::StatusCode;
use data_encoding::BASE32_NOPAD;
use drey_db::{Update, field};
use drey_web::{Markup, Problem, Result, Visit};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use qrcodegen::{QrCode, QrCodeEcc};
use serde::Deserialize;
use serde_json::json;

use super::identify::SignedIn;
use super::recovery_codes::random;
use super::{Accounts, User};
use crate::support::clock;

const KIND: &str = "authenticator";
/// The kind of an authenticator whose first code has not been confirmed yet.
const PENDING: &str = "enrolment";
const ENROLMENT_LIFETIME: Duration = Duration::from_mins(15);
const STEP_MILLIS: u64 = 30_000;

#[derive(Deserialize)]
struct StoredAuthenticator {
    #[serde(rename = "_id")]
    id: String,
    secret: String,
    /// The last step whose code was used.
    #[serde(default)]
    step: u64,
}

fn purpose(user: &str) -> String {
    format!("authenticator of {user}")
}

fn code_at(secret: &[u8], step: u64) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret), &step.to_be_bytes());
    let tag = tag.as_ref();
    let at = usize::from(tag[19] & 0xf);
    let number = u32::from_be_bytes([tag[at] & 0x7f, tag[at + 1], tag[at + 2], tag[at + 3]]);
    format!("{:06}", number % 1_000_000)
}

/// Returns the time step after `used` that `code` belongs to. The device's clock may be off by one step.
fn step_of(secret: &str, code: &str, used: u64) -> Option<u64> {
    let secret = BASE32_NOPAD.decode(secret.as_bytes()).ok()?;
    let now = clock::now() / STEP_MILLIS;
    let code: String = code.split_whitespace().collect();
    (now.saturating_sub(1).max(used + 1)..=now + 1).rev().find(|step| {
        constant_time::verify_slices_are_equal(code_at(&secret, *step).as_bytes(), code.as_bytes()).is_ok()
    })
}

/// Builds the URI that an authenticator app reads from the QR code.
pub(super) fn uri(issuer: &str, email: &str, secret: &str) -> String {
    let [issuer, email] = [issuer, email].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    format!("otpauth://totp/{issuer}:{email}?secret={secret}&issuer={issuer}")
}

/// Draws the code black on white in any theme, with the margin that scanners need.
pub(super) fn qr_code(text: &str) -> Result<Markup> {
    let code = QrCode::encode_text(text, QrCodeEcc::Medium).map_err(Problem::internal)?;
    let cells = (0..code.size()).flat_map(|y| (0..code.size()).map(move |x| (x, y)));
    let dark = cells.filter(|(x, y)| code.get_module(*x, *y));
    let path: String = dark.map(|(x, y)| format!("M{} {}h1v1h-1z", x + 4, y + 4)).collect();
    let side = code.size() + 8;
    Ok(Markup(format!(
        "<svg viewBox=\"0 0 {side} {side}\" shape-rendering=\"crispEdges\" aria-hidden=\"true\">\
         <path fill=\"#fff\" d=\"M0 0h{side}v{side}H0z\"/><path fill=\"#000\" d=\"{path}\"/></svg>"
    )))
}

impl Accounts {
    /// Returns whether the user must enter a code to sign in. A sign-in method that does not call
    /// [`sign_in`](Self::sign_in) must check this itself.
    pub async fn has_second_factor(&self, user: &str) -> Result<bool> {
        Ok(self.credentials_of(user, KIND).exists().await?)
    }

    /// Turns the second factor off, and returns whether it was on.
    pub async fn clear_second_factor(&self, user: &str) -> Result<bool> {
        let (tx, in_tx) = self.lock_credentials(user).await?;
        let was_on = in_tx.credentials_of(user, KIND).delete().await? > 0;
        if was_on {
            in_tx.delete_unneeded_codes(user).await?;
            in_tx.audit("authenticator.removed", user, json!({})).await?;
        }
        Ok(tx.commit().await.map(|()| was_on)?)
    }

    fn encrypt_secret(&self, user: &str, secret: &str) -> Result<String> {
        self.site.keys().encrypt(&purpose(user), &secret, None)
    }

    async fn consume_code(&self, user: &str, code: &str) -> Result<bool> {
        let (tx, in_tx) = self.lock_credentials(user).await?;
        let Some(stored) = in_tx.credentials_of(user, KIND).decode::<StoredAuthenticator>().first().await?
        else {
            return Ok(false);
        };
        let Some(secret) = self.site.keys().decrypt::<String>(&purpose(user), &stored.secret) else {
            tracing::error!("the authenticator of the user {user} is encrypted by a secret that is gone");
            return Ok(false);
        };
        let Some(step) = step_of(&secret, code, stored.step) else { return Ok(false) };
        // Encrypt the secret again, so that it survives a rotation of the site's secret.
        let update = Update::new().set("step", step).set("secret", self.encrypt_secret(user, &secret)?);
        in_tx.credentials().update(&stored.id, update).await?;
        Ok(tx.commit().await.map(|()| true)?)
    }

    /// Checks and uses up an authenticator code or a recovery code. Too many wrong codes fail with 429.
    pub(super) async fn check_second_factor(&self, visit: &Visit, user: &User, code: &str) -> Result<()> {
        let attempt = self.attempt_code(&user.id).await?;
        if self.consume_code(&user.id, code).await? || self.consume_recovery_code(&user.id, code).await? {
            return attempt.succeeded().await;
        }
        self.audit_failure(visit, Some(&user.id), KIND).await?;
        Err(self.refusal(StatusCode::UNAUTHORIZED, "auth-wrong-code"))
    }
}

impl SignedIn {
    /// Creates a secret, which becomes active once one of its codes is [confirmed](Self::finish_enrolment).
    pub(super) async fn begin_enrolment(&self) -> Result<String> {
        let user = &self.user.id;
        let secret = BASE32_NOPAD.encode(&random::<20>()?);
        let (tx, in_tx) = self.accounts.lock_current_credentials(&self.user).await?;
        if in_tx.has_second_factor(user).await? {
            return Err(in_tx.refusal(StatusCode::CONFLICT, "auth-authenticator-on"));
        }
        in_tx.credentials_of(user, PENDING).delete().await?;
        let record = json!({
            "user": user, "kind": PENDING, "session": self.session.id, "secret": in_tx.encrypt_secret(user, &secret)?,
            "_expires_at": clock::time(clock::after(ENROLMENT_LIFETIME)),
        });
        in_tx.credentials().insert(record).await?;
        Ok(tx.commit().await.map(|()| secret)?)
    }

    /// Returns the secret that this session is setting up.
    pub(super) async fn pending_secret(&self) -> Result<Option<String>> {
        let enrolments = self.accounts.credentials_of(&self.user.id, PENDING);
        let stored = enrolments
            .filter(field("session").eq(&self.session.id))
            .decode::<StoredAuthenticator>()
            .first()
            .await?;
        Ok(stored
            .and_then(|pending| self.accounts.site.keys().decrypt(&purpose(&self.user.id), &pending.secret)))
    }

    /// Turns the second factor on if the code is right, and returns the new recovery codes. The user's other sessions
    /// end, because they were never checked with a code.
    pub(super) async fn finish_enrolment(&self, secret: &str, code: &str) -> Result<Option<Vec<String>>> {
        let user = &self.user.id;
        let Some(step) = step_of(secret, code, 0) else { return Ok(None) };
        let (tx, in_tx) = self.accounts.lock_current_credentials(&self.user).await?;
        if in_tx.credentials_of(user, PENDING).delete().await? == 0 {
            return Err(in_tx.refusal(StatusCode::CONFLICT, "auth-start-again"));
        }
        let secret = in_tx.encrypt_secret(user, secret)?;
        let record =
            json!({"user": user, "kind": KIND, "second_factor": true, "secret": secret, "step": step});
        in_tx.credentials().insert(record).await?;
        in_tx.sessions().update(&self.session.id, Update::new().inc("epoch", 1)).await?;
        in_tx.change(user, Update::new().inc("epoch", 1), "authenticator.added", json!({})).await?;
        let codes = in_tx.ensure_codes(user).await?;
        tx.commit().await?;
        self.accounts.site.rights_changed();
        Ok(Some(codes))
    }
}

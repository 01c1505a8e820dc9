//! Passkeys. The device verifies its user by a PIN or a fingerprint, so a passkey counts as two factors.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::http::StatusCode;
use data_encoding::BASE64URL_NOPAD;
use drey_db::{ErrorKind, Update};
use drey_web::{Keys, Problem, Result, Visit};
use passki::{
    AuthenticationCredential, AuthenticationOptions, Passki, RegistrationOptions, ResidentKeyRequirement,
    StoredPasskey, UserVerificationRequirement,
};
use reqwest::Url;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::identify::SignedIn;
use super::{Accounts, User};
use crate::support::clock;

const KIND: &str = "passkey";
const MAX_PASSKEYS: u64 = 20;
const CEREMONY_TIMEOUT: Duration = Duration::from_mins(5);
const SIGN_IN_PURPOSE: &str = "passkey sign-in";

#[derive(Deserialize)]
struct PasskeyRecord {
    #[serde(rename = "_id")]
    id: String,
    user: String,
    name: String,
    passkey: Passkey,
    #[serde(rename = "_created_at")]
    created_at: String,
    used: Option<String>,
}

/// Drey's own stored form, which does not depend on the library's version. Bytes are in base64url.
#[derive(Serialize, Deserialize)]
struct Passkey {
    credential: String,
    /// A COSE key.
    public_key: String,
    algorithm: i32,
    counter: u32,
}

impl Passkey {
    fn of(registered: &StoredPasskey) -> Self {
        Self {
            credential: BASE64URL_NOPAD.encode(&registered.credential_id),
            public_key: BASE64URL_NOPAD.encode(&registered.public_key),
            algorithm: registered.algorithm,
            counter: registered.counter,
        }
    }

    fn decoded(&self) -> Result<StoredPasskey> {
        let bytes = |text: &str| BASE64URL_NOPAD.decode(text.as_bytes()).map_err(Problem::internal);
        let mut decoded = StoredPasskey::default();
        (decoded.credential_id, decoded.public_key) = (bytes(&self.credential)?, bytes(&self.public_key)?);
        (decoded.algorithm, decoded.counter) = (self.algorithm, self.counter);
        Ok(decoded)
    }
}

/// Decodes an authenticator's response. Parsing its JSON and CBOR is not charged to a budget, so it must be small.
fn decode_response<T: serde::de::DeserializeOwned>(answer: Value) -> Option<T> {
    const MAX_BYTES: usize = 64 * 1024;
    (answer.to_string().len() <= MAX_BYTES).then(|| serde_json::from_value(answer).ok())?
}

fn id(credential: &str) -> String {
    Keys::digest(&format!("{KIND} {credential}"))
}

/// Returns the user handle, by which a device knows the account.
fn user_handle(user: &str) -> [u8; 16] {
    let hash = digest(&SHA256, user.as_bytes());
    std::array::from_fn(|at| hash.as_ref()[at])
}

/// Returns the origin that passkeys are bound to. It needs a domain name, and the `Host` header is not trusted for one.
pub(super) fn origin(visit: &Visit) -> Option<Url> {
    let named = match visit.site().public_origin() {
        Some(public) => Url::parse(public).ok(),
        None => Url::parse(&format!("http{}://{}", if visit.is_https() { "s" } else { "" }, visit.host()))
            .ok()
            .filter(|url| url.domain() == Some("localhost")),
    };
    named.filter(|url| url.domain().is_some())
}

impl Accounts {
    fn webauthn(&self, visit: &Visit) -> Result<Passki> {
        let origin = origin(visit).ok_or_else(|| self.refusal(StatusCode::CONFLICT, "auth-passkeys-off"))?;
        let domain = origin.domain().unwrap_or_default();
        Ok(Passki::new(domain, &[origin.origin().ascii_serialization()], domain))
    }

    /// Encrypts the state of a WebAuthn ceremony for the client to carry, so that requesting a challenge stores
    /// nothing.
    fn ticket(&self, purpose: &str, state: impl Serialize) -> Result<String> {
        self.site.keys().encrypt(purpose, &(Keys::token(), state), Some(CEREMONY_TIMEOUT))
    }

    fn open_ticket<T: DeserializeOwned>(&self, purpose: &str, ticket: &str) -> Option<(String, T)> {
        self.site.keys().decrypt(purpose, ticket)
    }

    /// Marks a ticket as used. Many passkeys have no counter, so only this prevents a replay.
    async fn consume_ticket(&self, serial: &str) -> Result<bool> {
        let record = json!({"_id": serial, "_expires_at": clock::time(clock::after(2 * CEREMONY_TIMEOUT))});
        match self.tokens().insert(record).await {
            Err(error) if error.kind() == ErrorKind::DuplicateKey => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        }
    }

    async fn passkeys_of(&self, user: &str) -> Result<Vec<PasskeyRecord>> {
        Ok(self.credentials_of(user, KIND).sort("_created_at").decode().all().await?)
    }

    pub(super) async fn list_passkeys(&self, user: &str) -> Result<Vec<Value>> {
        let to_json = |stored: PasskeyRecord| json!({"_id": stored.id, "name": stored.name, "_created_at": stored.created_at, "used": stored.used});
        Ok(self.passkeys_of(user).await?.into_iter().map(to_json).collect())
    }

    pub(super) fn sign_in_options(&self, visit: &Visit) -> Result<Value> {
        let mut requested = AuthenticationOptions::default();
        requested.timeout = CEREMONY_TIMEOUT.as_millis() as u64;
        requested.user_verification = UserVerificationRequirement::Required;
        let (options, state) =
            self.webauthn(visit)?.start_passkey_authentication(&[], requested).map_err(Problem::internal)?;
        Ok(json!({"publicKey": options, "ticket": self.ticket(SIGN_IN_PURPOSE, state)?}))
    }

    /// Returns the user whose passkey has signed the challenge in `ticket`.
    pub(super) async fn check_passkey(&self, visit: &Visit, ticket: &str, answer: Value) -> Result<User> {
        let refusal = || self.refusal(StatusCode::UNAUTHORIZED, "auth-passkey-refused");
        let answer: AuthenticationCredential = decode_response(answer).ok_or_else(refusal)?;
        let (serial, state) = self.open_ticket(SIGN_IN_PURPOSE, ticket).ok_or_else(refusal)?;
        let stored = self.credentials().get_as::<PasskeyRecord>(id(&answer.raw_id)).await?;
        let is_for_user = |stored: &PasskeyRecord| {
            answer.response.user_handle == Some(BASE64URL_NOPAD.encode(&user_handle(&stored.user)))
        };
        let stored = stored.filter(is_for_user).ok_or_else(refusal)?;
        let user = self.get(&stored.user).await?.ok_or_else(refusal)?;
        let attempt = self.attempt(visit, KIND, &user.id).await?;
        let outcome =
            self.webauthn(visit)?.finish_passkey_authentication(&answer, &state, &stored.passkey.decoded()?);
        let counter = match outcome {
            Ok(outcome) if self.consume_ticket(&serial).await? => outcome.counter,
            _ => return self.audit_failure(visit, Some(&user.id), KIND).await.and_then(|()| Err(refusal())),
        };
        let update = Update::new().max("passkey.counter", counter).set("used", clock::time(clock::now()));
        // It may have been removed meanwhile.
        self.credentials().update(&stored.id, update).await?.ok_or_else(refusal)?;
        attempt.succeeded().await.map(|()| user)
    }
}

impl SignedIn {
    fn registration_purpose(&self) -> String {
        format!("passkey for {}", self.session.id)
    }

    pub(super) async fn passkey_options(&self) -> Result<Value> {
        let Self { accounts, visit, user, .. } = self;
        let existing = accounts.passkeys_of(&user.id).await?;
        let existing = existing.iter().map(|stored| stored.passkey.decoded()).collect::<Result<Vec<_>>>()?;
        let mut requested = RegistrationOptions::default();
        (requested.timeout, requested.exclude_credentials) =
            (CEREMONY_TIMEOUT.as_millis() as u64, Some(&existing[..]));
        requested.user_verification = UserVerificationRequirement::Required;
        // The device must remember the account, since no address is typed.
        requested.resident_key = ResidentKeyRequirement::Required;
        let name = if user.name.is_empty() { &user.email } else { &user.name };
        let (options, state) = accounts
            .webauthn(visit)?
            .start_passkey_registration(&user_handle(&user.id), &user.email, name, requested)
            .map_err(Problem::internal)?;
        Ok(json!({"publicKey": options, "ticket": accounts.ticket(&self.registration_purpose(), state)?}))
    }

    /// Stores a passkey, and returns its id and the new recovery codes.
    pub(super) async fn add_passkey(
        &self,
        name: &str,
        ticket: &str,
        answer: Value,
    ) -> Result<(String, Vec<String>)> {
        let Self { accounts, visit, user, .. } = self;
        let refusal = || accounts.refusal(StatusCode::BAD_REQUEST, "auth-passkey-refused");
        let answer = decode_response(answer).ok_or_else(refusal)?;
        let (serial, state) =
            accounts.open_ticket(&self.registration_purpose(), ticket).ok_or_else(refusal)?;
        let passkey =
            accounts.webauthn(visit)?.finish_passkey_registration(&answer, &state).map_err(|_| refusal())?;
        let passkey = Passkey::of(&passkey);
        let id = id(&passkey.credential);
        if !accounts.consume_ticket(&serial).await? || accounts.credentials().get(&id).await?.is_some() {
            return Err(refusal());
        }
        let (tx, in_tx) = accounts.lock_current_credentials(user).await?;
        if in_tx.credentials_of(&user.id, KIND).count().await? >= MAX_PASSKEYS {
            let detail = accounts.locale().text("auth-too-many-passkeys", json!({"most": MAX_PASSKEYS}));
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        let record = json!({"_id": id, "user": user.id, "kind": KIND, "name": name, "passkey": passkey});
        in_tx.credentials().insert(record).await?;
        in_tx.audit("passkey.added", &user.id, json!({"passkey": id, "name": name})).await?;
        let codes = in_tx.ensure_codes(&user.id).await?;
        Ok(tx.commit().await.map(|()| (id, codes))?)
    }
}

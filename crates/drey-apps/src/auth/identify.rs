//! Identifies the caller of a request.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use base64::Engine;
use drey_web::{Identity, Keys, Problem, Result, Visit};

use super::sessions::{COOKIE, Session};
use super::{Accounts, User, keys};

enum Credentials {
    Session(String),
    Key(String),
    Jwt(String),
    Basic(String),
}

/// The cookie is used only if there is no supported `Authorization` header, so that a wrong token is never ignored.
fn credentials(accounts: &Accounts, visit: &Visit) -> Option<Credentials> {
    let basic = visit.header(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    match (
        visit.bearer(),
        basic.filter(|(scheme, _)| accounts.settings().basic && scheme.eq_ignore_ascii_case("basic")),
    ) {
        (Some(key), _) if key.starts_with(keys::PREFIX) => Some(Credentials::Key(key.to_owned())),
        (Some(token), _) if token.contains('.') => Some(Credentials::Jwt(token.to_owned())),
        (Some(token), _) => Some(Credentials::Session(Keys::digest(token))),
        (None, Some((_, encoded))) => Some(Credentials::Basic(encoded.trim().to_owned())),
        (None, None) => visit.cookies().get(COOKIE).map(|token| Credentials::Session(Keys::digest(&token))),
    }
}

pub(super) async fn identify(visit: Visit) -> Result<Option<Identity>> {
    let accounts = Accounts::of(visit.site())?;
    let user = match credentials(&accounts, &visit) {
        None => None,
        Some(Credentials::Key(key)) => return accounts.identify_key(&key).await,
        Some(Credentials::Jwt(token)) => return Box::pin(accounts.identify_jwt(&visit, &token)).await,
        Some(Credentials::Session(id)) => accounts.resume(&visit, &id).await?.map(|(_, user)| user),
        Some(Credentials::Basic(encoded)) => {
            let text = base64::engine::general_purpose::STANDARD
                .decode(encoded)
                .ok()
                .and_then(|bytes| String::from_utf8(bytes).ok());
            let Some((email, password)) = text.as_deref().and_then(|pair| pair.split_once(':')) else {
                return Ok(None);
            };
            match Box::pin(accounts.check_password(&visit, email, password)).await? {
                // Basic authentication cannot carry a second factor.
                Some(user) if accounts.has_second_factor(&user.id).await? => None,
                user => user,
            }
        }
    };
    Ok(user.and_then(|user| accounts.identity(&user)))
}

/// Extracts the caller's account. Like [`Identity`], it rejects anonymous requests.
impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let identity = Identity::from_request_parts(parts, state).await?;
        let user = Accounts::from_request_parts(parts, state).await?.get(&identity.id).await?;
        user.ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "this caller has no account"))
    }
}

/// A caller with a session. Only such a caller can manage an account, so an API key or a JWT cannot create another.
pub(super) struct SignedIn {
    pub accounts: Accounts,
    pub visit: Visit,
    pub user: User,
    pub session: Session,
}

impl<S: Sync> FromRequestParts<S> for SignedIn {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let identity = Identity::from_request_parts(parts, state).await?;
        let accounts = Accounts::from_request_parts(parts, state).await?;
        let visit = Visit::of(&parts.extensions)?.clone();
        let resumed = match credentials(&accounts, &visit) {
            Some(Credentials::Session(id)) => accounts.resume(&visit, &id).await?,
            _ => None,
        };
        let refusal = || {
            Problem::new(StatusCode::FORBIDDEN, "this route needs a user's session; sign in at /auth/login")
        };
        let (session, user) = resumed.filter(|(_, user)| user.id == identity.id).ok_or_else(refusal)?;
        Ok(Self { accounts, visit, user, session })
    }
}

/// A user who has recently signed in or confirmed their password, and so may change their sign-in methods.
pub(super) struct RecentlySignedIn(pub SignedIn);

impl<S: Sync> FromRequestParts<S> for RecentlySignedIn {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let signed = SignedIn::from_request_parts(parts, state).await?;
        if signed.is_fresh() {
            return Ok(Self(signed));
        }
        let refusal = signed.accounts.refusal(StatusCode::FORBIDDEN, "auth-stale");
        Err(refusal.with("confirm_at", signed.visit.site().url("auth.confirm", ())?))
    }
}

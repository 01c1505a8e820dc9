//! JSON Web Tokens: Drey's own, which refer to a session, and those of the issuers in the settings.

use drey_web::settings::{Secret, Span};
use drey_web::{Identity, Problem, Result, Visit};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Accounts;
use super::identify::SignedIn;
use super::remote::{CACHE_LIFETIME, MIN_FETCH_INTERVAL, Remote, checked_url};
use crate::support::clock;

const MIN_SECRET_LENGTH: usize = 32;

/// The settings in `[auth.jwt]`.
#[derive(Serialize, Deserialize)]
pub(super) struct JwtSettings {
    pub lifetime: Span,
    /// The value of the claims `iss` and `aud`.
    issuer: String,
    /// Lets other services verify our tokens. Without it, a key is derived from the site's secret.
    secret: Option<Secret>,
}

/// The settings in `[auth.issuers.NAME]`.
#[derive(Serialize, Deserialize)]
pub(super) struct Issuer {
    issuer: String,
    audience: String,
    algorithm: Algorithm,
    secret: Option<Secret>,
    jwks_url: Option<String>,
    /// The roles that a token of this issuer may claim.
    #[serde(default)]
    roles: Vec<String>,
}

impl Default for JwtSettings {
    fn default() -> Self {
        Self { lifetime: Span::seconds(15 * 60), issuer: "drey".to_owned(), secret: None }
    }
}

fn check_secret(secret: &Secret) -> Result<(), String> {
    let is_long = secret.expose().len() >= MIN_SECRET_LENGTH;
    is_long.then_some(()).ok_or_else(|| format!("`secret` must have at least {MIN_SECRET_LENGTH} characters"))
}

impl JwtSettings {
    pub fn check(&self) -> Result<(), String> {
        self.secret.as_ref().map_or(Ok(()), check_secret)
    }
}

impl Issuer {
    pub fn check(&self, own: &JwtSettings) -> Result<(), String> {
        if self.issuer.is_empty() || self.audience.is_empty() || self.issuer == own.issuer {
            return Err("it needs an `audience`, and an `issuer` other than that of [auth.jwt]".to_owned());
        }
        match (self.algorithm.family() == AlgorithmFamily::Hmac, &self.secret, &self.jwks_url) {
            (true, Some(secret), None) => check_secret(secret),
            (false, None, Some(url)) => checked_url(url).map(drop),
            _ => Err("HS256, HS384 and HS512 need a `secret`, and other algorithms a `jwks_url`".to_owned()),
        }
    }
}

pub(super) fn strict_validation(algorithm: Algorithm, issuers: &[&str], audience: &str) -> Validation {
    let mut validation = Validation::new(algorithm);
    validation.set_issuer(issuers);
    validation.set_audience(&[audience]);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    validation.validate_nbf = true;
    validation
}

fn claims(token: &str, key: &DecodingKey, validation: &Validation) -> Option<Value> {
    jsonwebtoken::decode(token, key, validation).ok().map(|data| data.claims)
}

fn claims_by_secret(token: &str, secret: &str, validation: &Validation) -> Option<Value> {
    claims(token, &DecodingKey::from_secret(secret.as_bytes()).ok()?, validation)
}

impl Remote {
    /// Returns the claims of `token` if a key in the key set at `url` has signed it.
    pub async fn claims(&self, token: &str, url: &str, validation: &Validation) -> Result<Option<Value>> {
        let Ok(Header { kid, .. }) = jsonwebtoken::decode_header(token) else { return Ok(None) };
        // The second round fetches the key set again, in case the key is new.
        for age in [CACHE_LIFETIME, MIN_FETCH_INTERVAL] {
            let set = self.published(url, age).await?;
            let mut keys = (set["keys"].as_array().into_iter().flatten())
                // A symmetric key that is published is not secret, so it proves nothing.
                .filter(|key| key["kty"] != "oct" && key["use"] != "enc")
                .filter(|key| kid.as_ref().is_none_or(|kid| key["kid"] == **kid))
                .filter_map(|key| DecodingKey::from_jwk(&Jwk::deserialize(key).ok()?).ok());
            if let Some(claims) = keys.find_map(|key| claims(token, &key, validation)) {
                return Ok(Some(claims));
            }
        }
        Ok(None)
    }
}

impl Accounts {
    fn jwt_secret(&self) -> Result<String> {
        match &self.settings().jwt.secret {
            Some(secret) => Ok(secret.expose().to_owned()),
            None => self.site.keys().sign("the key of JWTs", &(), None),
        }
    }

    pub(super) async fn identify_jwt(&self, visit: &Visit, token: &str) -> Result<Option<Identity>> {
        // The unverified claims only select the keys to verify the token with.
        let Ok(unchecked) = jsonwebtoken::dangerous::insecure_decode_claims::<Value>(token) else {
            return Ok(None);
        };
        if unchecked["iss"] == self.settings().jwt.issuer {
            return self.identify_own(visit, token).await;
        }
        for (name, issuer) in
            self.settings().issuers.iter().filter(|(_, issuer)| unchecked["iss"] == issuer.issuer)
        {
            let validation = strict_validation(issuer.algorithm, &[&issuer.issuer], &issuer.audience);
            let claims = match (&issuer.secret, &issuer.jwks_url) {
                (Some(secret), _) => claims_by_secret(token, secret.expose(), &validation),
                (_, Some(url)) => self.shared.remote.claims(token, url, &validation).await?,
                _ => None,
            };
            if let Some(claims) = claims {
                return Ok(self.external_identity(name, issuer, &claims));
            }
        }
        Ok(None)
    }

    async fn identify_own(&self, visit: &Visit, token: &str) -> Result<Option<Identity>> {
        let issuer = &self.settings().jwt.issuer;
        let mut validation = strict_validation(Algorithm::HS256, &[issuer], issuer);
        validation.leeway = 0;
        let Some(claims) = claims_by_secret(token, &self.jwt_secret()?, &validation) else { return Ok(None) };
        let Some(session) = claims["sid"].as_str() else { return Ok(None) };
        let resumed = self.resume(visit, session).await?;
        Ok(resumed.filter(|(_, user)| claims["sub"] == user.id).and_then(|(_, user)| self.identity(&user)))
    }

    /// The id is prefixed with the issuer's name, so it never collides with an account or another issuer's caller.
    fn external_identity(&self, name: &str, issuer: &Issuer, claims: &Value) -> Option<Identity> {
        let subject =
            claims["sub"].as_str().filter(|subject| !subject.is_empty() && !subject.contains('\0'))?;
        let is_claimed =
            |role: &&String| claims["roles"].as_array().is_some_and(|all| all.contains(&json!(role)));
        let roles = issuer.roles.iter().filter(is_claimed);
        let permissions = roles.clone().filter_map(|role| self.settings().roles.get(role)).flatten();
        let display_name = claims["name"].as_str().unwrap_or(subject);
        Some(Identity::new(format!("{name}:{subject}"), display_name, roles.chain(permissions)))
    }
}

impl SignedIn {
    pub(super) fn issue_jwt(&self) -> Result<Value> {
        let JwtSettings { lifetime, issuer, .. } = &self.accounts.settings().jwt;
        let now = clock::now() / 1000;
        let seconds = clock::millis(lifetime.0).div_ceil(1000);
        let claims = json!({
            "iss": issuer, "aud": issuer, "sub": self.user.id, "sid": self.session.id, "roles": self.user.roles,
            "iat": now, "exp": now + seconds,
        });
        let token = EncodingKey::from_secret(self.accounts.jwt_secret()?.as_bytes())
            .and_then(|key| jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key));
        Ok(json!({"token": token.map_err(Problem::internal)?, "expires_in": seconds}))
    }
}

//! JSON Web Tokens: ours, which name a session, and those of the issuers in the settings.

use drey_web::settings::{Secret, Span};
use drey_web::{Identity, Problem, Result, Visit};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Accounts;
use super::identify::Signed;
use super::remote::{KEEP, PAUSE, Remote, checked_url};
use crate::support::clock;

const SHORTEST_SECRET: usize = 32;

/// `[auth.jwt]`.
#[derive(Serialize, Deserialize)]
pub(super) struct Own {
    pub lifetime: Span,
    /// `iss` and `aud`.
    issuer: String,
    /// For other services that check our tokens. Without it, one is derived from the site's.
    secret: Option<Secret>,
}

/// `[auth.issuers.NAME]`.
#[derive(Serialize, Deserialize)]
pub(super) struct Issuer {
    issuer: String,
    audience: String,
    algorithm: Algorithm,
    secret: Option<Secret>,
    jwks_url: Option<String>,
    /// Those that a token can claim.
    #[serde(default)]
    roles: Vec<String>,
}

impl Default for Own {
    fn default() -> Self {
        Self { lifetime: Span::seconds(15 * 60), issuer: "drey".to_owned(), secret: None }
    }
}

fn check_secret(secret: &Secret) -> Result<(), String> {
    let is_long = secret.expose().len() >= SHORTEST_SECRET;
    is_long.then_some(()).ok_or_else(|| format!("`secret` has at least {SHORTEST_SECRET} characters"))
}

impl Own {
    pub fn check(&self) -> Result<(), String> {
        self.secret.as_ref().map_or(Ok(()), check_secret)
    }
}

impl Issuer {
    pub fn check(&self, own: &Own) -> Result<(), String> {
        if self.issuer.is_empty() || self.audience.is_empty() || self.issuer == own.issuer {
            return Err("it needs an `audience`, and an `issuer` other than that of [auth.jwt]".to_owned());
        }
        match (self.algorithm.family() == AlgorithmFamily::Hmac, &self.secret, &self.jwks_url) {
            (true, Some(secret), None) => check_secret(secret),
            (false, None, Some(url)) => checked_url(url).map(drop),
            _ => Err("HS256 and its like take a `secret`, and other algorithms a `jwks_url`".to_owned()),
        }
    }
}

pub(super) fn pinned(algorithm: Algorithm, issuers: &[&str], audience: &str) -> Validation {
    let mut validation = Validation::new(algorithm);
    validation.set_issuer(issuers);
    validation.set_audience(&[audience]);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
    validation.validate_nbf = true;
    validation
}

fn claims(token: &str, key: &DecodingKey, validation: &Validation) -> Option<Value> {
    jsonwebtoken::decode(token, key, validation).ok().map(|it| it.claims)
}

fn claims_by_secret(token: &str, secret: &str, validation: &Validation) -> Option<Value> {
    claims(token, &DecodingKey::from_secret(secret.as_bytes()).ok()?, validation)
}

impl Remote {
    /// The claims of a token that a key at `url` has signed.
    pub async fn claims(&self, token: &str, url: &str, validation: &Validation) -> Result<Option<Value>> {
        let Ok(Header { kid, .. }) = jsonwebtoken::decode_header(token) else { return Ok(None) };
        // The second round finds a key that is new.
        for age in [KEEP, PAUSE] {
            let set = self.published(url, age).await?;
            let mut keys = (set["keys"].as_array().into_iter().flatten())
                // A published secret is none.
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
        // This only picks the keys to check it by.
        let Ok(unchecked) = jsonwebtoken::dangerous::insecure_decode_claims::<Value>(token) else {
            return Ok(None);
        };
        if unchecked["iss"] == self.settings().jwt.issuer {
            return self.identify_own(visit, token).await;
        }
        for (name, issuer) in self.settings().issuers.iter().filter(|(_, it)| unchecked["iss"] == it.issuer) {
            let validation = pinned(issuer.algorithm, &[&issuer.issuer], &issuer.audience);
            let claims = match (&issuer.secret, &issuer.jwks_url) {
                (Some(secret), _) => claims_by_secret(token, secret.expose(), &validation),
                (_, Some(url)) => self.shared.remote.claims(token, url, &validation).await?,
                _ => None,
            };
            if let Some(claims) = claims {
                return Ok(self.outsider(name, issuer, &claims));
            }
        }
        Ok(None)
    }

    async fn identify_own(&self, visit: &Visit, token: &str) -> Result<Option<Identity>> {
        let issuer = &self.settings().jwt.issuer;
        let mut validation = pinned(Algorithm::HS256, &[issuer], issuer);
        validation.leeway = 0;
        let Some(claims) = claims_by_secret(token, &self.jwt_secret()?, &validation) else { return Ok(None) };
        let Some(session) = claims["sid"].as_str() else { return Ok(None) };
        let resumed = self.resume(visit, session).await?;
        Ok(resumed.filter(|(_, user)| claims["sub"] == user.id).and_then(|(_, user)| self.identity(&user)))
    }

    /// The id has the issuer's name before it, so it is never that of an account or of another issuer's caller.
    fn outsider(&self, name: &str, issuer: &Issuer, claims: &Value) -> Option<Identity> {
        let subject = claims["sub"].as_str().filter(|it| !it.is_empty() && !it.contains('\0'))?;
        let is_claimed =
            |role: &&String| claims["roles"].as_array().is_some_and(|all| all.contains(&json!(role)));
        let roles = issuer.roles.iter().filter(is_claimed);
        let permissions = roles.clone().filter_map(|role| self.settings().roles.get(role)).flatten();
        let shown = claims["name"].as_str().unwrap_or(subject);
        Some(Identity::new(format!("{name}:{subject}"), shown, roles.chain(permissions)))
    }
}

impl Signed {
    pub(super) fn issue_jwt(&self) -> Result<Value> {
        let (Own { lifetime, issuer, .. }, now) = (&self.accounts.settings().jwt, clock::now() / 1000);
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

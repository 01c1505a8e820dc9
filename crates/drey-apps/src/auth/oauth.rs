//! The authorization code flow of OAuth 2 and OpenID Connect, with PKCE.

use axum::http::{Method, header};
use drey_web::settings::Secret;
use drey_web::{Keys, Result};
use jsonwebtoken::Algorithm;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::jwt::strict_validation;
use super::remote::{CACHE_LIFETIME, Remote, checked_url, failed, fetch_json};

const GOOGLE: &str = "https://accounts.google.com";

/// The settings in `[auth.providers.NAME]`. With an `issuer` it uses OpenID Connect, and otherwise plain OAuth 2.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Provider {
    pub title: Option<String>,
    client_id: String,
    client_secret: Option<Secret>,
    scopes: Option<Vec<String>>,
    issuer: Option<String>,
    /// The signing algorithm of ID tokens.
    algorithm: Option<Algorithm>,
    authorize_url: Option<String>,
    token_url: Option<String>,
    user_url: Option<String>,
    /// Returns a list of addresses, each with `email`, `primary` and `verified`.
    emails_url: Option<String>,
}

/// The state that the browser keeps in an encrypted cookie while the user is at the provider.
#[derive(Serialize, Deserialize)]
pub(super) struct Flow {
    pub provider: String,
    pub state: String,
    nonce: String,
    verifier: String,
    pub next: Option<String>,
    /// The session that asked to link an account.
    pub linking: Option<String>,
}

/// The user as the provider describes them.
pub(super) struct ProviderUser {
    pub subject: String,
    pub email: Option<String>,
    pub verified: bool,
    pub name: String,
}

impl Flow {
    pub fn new(provider: &str, next: Option<String>, linking: Option<String>) -> Self {
        let [state, nonce, verifier] = std::array::from_fn(|_| Keys::token());
        Self { provider: provider.to_owned(), state, nonce, verifier, next, linking }
    }
}

impl Provider {
    /// Fills in the defaults for a well-known provider of this name, and validates the settings.
    pub fn complete(&mut self, name: &str) -> Result<(), String> {
        let preset = |setting: &mut Option<String>, value: &str| {
            setting.get_or_insert_with(|| value.to_owned());
        };
        if name == "google" {
            preset(&mut self.title, "Google");
            preset(&mut self.issuer, GOOGLE);
        } else if name == "github" {
            preset(&mut self.title, "GitHub");
            preset(&mut self.authorize_url, "https://github.com/login/oauth/authorize");
            preset(&mut self.token_url, "https://github.com/login/oauth/access_token");
            preset(&mut self.user_url, "https://api.github.com/user");
            preset(&mut self.emails_url, "https://api.github.com/user/emails");
            self.scopes.get_or_insert_with(|| vec!["user:email".to_owned()]);
        }
        preset(&mut self.title, name);
        let endpoints = [&self.authorize_url, &self.token_url, &self.user_url];
        if self.client_id.is_empty() {
            return Err("it needs a `client_id`".to_owned());
        } else if self.issuer.is_none() && endpoints.iter().any(|url| url.is_none()) {
            return Err(
                "it needs an `issuer`, or else `authorize_url`, `token_url` and `user_url`".to_owned()
            );
        }
        let mut urls = endpoints.into_iter().chain([&self.issuer, &self.emails_url]).flatten();
        urls.try_for_each(|url| checked_url(url).map(drop))
    }

    /// Identifies the provider in links. A subject is unique only per issuer, so links must not follow a reused name.
    pub fn authority(&self) -> &str {
        self.issuer.as_deref().or(self.token_url.as_deref()).unwrap_or_default()
    }

    /// Returns the value of `key` in the issuer's discovery document.
    async fn discover(&self, remote: &Remote, key: &str) -> Result<Value> {
        let Some(issuer) = &self.issuer else { return Ok(Value::Null) };
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let published = remote.published(&url, CACHE_LIFETIME).await?;
        if published["issuer"] == **issuer {
            Ok(published[key].clone())
        } else {
            Err(failed(format!(
                "{url} names the issuer {}, and the settings {issuer:?}",
                published["issuer"]
            )))
        }
    }

    async fn endpoint(&self, remote: &Remote, given: Option<&str>, key: &str) -> Result<String> {
        if let Some(url) = given {
            return Ok(url.to_owned());
        }
        let missing = || failed(format!("{} publishes no `{key}`", self.authority()));
        self.discover(remote, key).await?.as_str().map(str::to_owned).ok_or_else(missing)
    }

    /// Builds the URL at which the user signs in at the provider.
    pub async fn authorization(&self, remote: &Remote, flow: &Flow, callback: &str) -> Result<String> {
        let url = self.endpoint(remote, self.authorize_url.as_deref(), "authorization_endpoint").await?;
        let mut url = checked_url(&url).map_err(failed)?;
        let default_scope = self.issuer.as_ref().map(|_| "openid email profile".to_owned());
        let scope = self.scopes.as_ref().map(|scopes| scopes.join(" ")).or(default_scope);
        url.query_pairs_mut()
            .extend_pairs([
                ("response_type", "code"),
                ("client_id", &self.client_id),
                ("redirect_uri", callback),
                ("state", &flow.state),
                ("code_challenge", &Keys::digest(&flow.verifier)),
                ("code_challenge_method", "S256"),
            ])
            .extend_pairs(scope.map(|value| ("scope", value)))
            .extend_pairs(self.issuer.as_ref().map(|_| ("nonce", &flow.nonce)));
        Ok(url.into())
    }

    async fn exchange(&self, remote: &Remote, flow: &Flow, callback: &str, code: &str) -> Result<Value> {
        let url = self.endpoint(remote, self.token_url.as_deref(), "token_endpoint").await?;
        let methods = self.discover(remote, "token_endpoint_auth_methods_supported").await?;
        // Basic is the default of OpenID Connect.
        let accepts_basic = self.issuer.is_some()
            && methods.as_array().is_none_or(|all| all.iter().any(|method| method == "client_secret_basic"));
        let mut request = remote.request(Method::POST, &url)?;
        let mut pairs = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", callback),
            ("code_verifier", &flow.verifier),
        ];
        match self.client_secret.as_ref().map(Secret::expose) {
            Some(secret) if accepts_basic => {
                let encoded =
                    |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
                request = request.basic_auth(encoded(&self.client_id), Some(encoded(secret)));
            }
            secret => {
                pairs.push(("client_id", &self.client_id));
                pairs.extend(secret.map(|value| ("client_secret", value)));
            }
        }
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        fetch_json(request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(body)).await
    }

    async fn id_claims(&self, remote: &Remote, flow: &Flow, issuer: &str, tokens: &Value) -> Result<Value> {
        // Google spells its issuer in both ways.
        let names = [issuer, if issuer == GOOGLE { "accounts.google.com" } else { issuer }];
        let validation =
            strict_validation(self.algorithm.unwrap_or(Algorithm::RS256), &names, &self.client_id);
        let keys = self.endpoint(remote, None, "jwks_uri").await?;
        let claims =
            remote.claims(tokens["id_token"].as_str().unwrap_or_default(), &keys, &validation).await?;
        let is_ours = |claims: &Value| {
            claims["nonce"] == flow.nonce && (claims["azp"].is_null() || claims["azp"] == self.client_id)
        };
        claims.filter(is_ours).ok_or_else(|| {
            failed(format!(
                "the ID token of {issuer} has a wrong signature, algorithm, audience, time or nonce"
            ))
        })
    }

    /// Exchanges the authorization code for the user's details.
    pub async fn person(
        &self,
        remote: &Remote,
        flow: &Flow,
        callback: &str,
        code: &str,
    ) -> Result<ProviderUser> {
        let tokens = self.exchange(remote, flow, callback, code).await?;
        let access = tokens["access_token"].as_str().unwrap_or_default();
        let mut claims = match &self.issuer {
            Some(issuer) => self.id_claims(remote, flow, issuer, &tokens).await?,
            None => Value::Null,
        };
        if claims["email"].is_null() {
            let url = self.endpoint(remote, self.user_url.as_deref(), "userinfo_endpoint").await?;
            let user = fetch_json(remote.request(Method::GET, &url)?.bearer_auth(access)).await?;
            if self.issuer.is_some() && user["sub"] != claims["sub"] {
                return Err(failed(format!("{url} and the ID token name different people")));
            }
            claims = user;
        }
        let mut email = claims["email"].clone();
        let mut verified = claims["email_verified"] == true;
        if let Some(url) = &self.emails_url {
            let all = fetch_json(remote.request(Method::GET, url)?.bearer_auth(access)).await?;
            if let Some(primary) = all.as_array().into_iter().flatten().find(|entry| entry["primary"] == true)
            {
                (email, verified) = (primary["email"].clone(), primary["verified"] == true);
            }
        }
        let subject = match claims.get("sub").unwrap_or(&claims["id"]) {
            Value::String(text) if !text.is_empty() => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => return Err(failed(format!("{} names no `sub` or `id`", self.authority()))),
        };
        let name = claims["name"].as_str().unwrap_or_default().chars().filter(|c| !c.is_control());
        let name = name.take(super::users::MAX_NAME_CHARACTERS).collect();
        Ok(ProviderUser { subject, email: email.as_str().map(str::to_owned), verified, name })
    }
}

//! Links between accounts and identities at OAuth providers.

use axum::http::StatusCode;
use drey_db::field;
use drey_web::{Keys, Result, Visit};
use serde::Deserialize;
use serde_json::{Value, json};

use super::emails::in_background;
use super::oauth::{Provider, ProviderUser};
use super::settings::Registration;
use super::users::checked_email;
use super::{AccountEvent, Accounts, NewUser, User};

const KIND: &str = "provider";

#[derive(Deserialize)]
struct Link {
    user: String,
    provider: String,
    email: Option<String>,
}

fn id(provider: &Provider, person: &ProviderUser) -> String {
    Keys::digest(&format!("{KIND} {} {}", provider.authority(), person.subject))
}

impl Accounts {
    /// Lists each provider and whether the user has linked it, including linked providers that are no longer
    /// configured.
    pub(super) async fn list_links(&self, user: &str) -> Result<Vec<Value>> {
        let links: Vec<Link> = self.credentials_of(user, KIND).decode().all().await?;
        let providers = &self.settings().providers;
        let former = links.iter().map(|link| &link.provider).filter(|name| !providers.contains_key(*name));
        let to_json = |name: &String| {
            let link = links.iter().find(|link| link.provider == *name);
            let title = providers.get(name).and_then(|provider| provider.title.as_ref()).unwrap_or(name);
            json!({"name": name, "title": title, "linked": link.is_some(), "email": link.and_then(|linked| linked.email.as_ref())})
        };
        Ok(providers.keys().chain(former).map(to_json).collect())
    }

    pub(super) async fn add_link(
        &self,
        user: &User,
        name: &str,
        provider: &Provider,
        person: &ProviderUser,
    ) -> Result<()> {
        let id = id(provider, person);
        let (tx, in_tx) = self.lock_current_credentials(user).await?;
        if in_tx.credentials().get(&id).await?.is_some() {
            return Err(self.refusal(StatusCode::CONFLICT, "auth-linked-already"));
        } else if in_tx.credentials_of(&user.id, KIND).filter(field(KIND).eq(name)).exists().await? {
            return Err(self.refusal(StatusCode::CONFLICT, "auth-linked-other"));
        }
        let email = person.email.as_deref().and_then(|email| checked_email(email).ok());
        let record = json!({"_id": id, "user": user.id, "kind": KIND, "provider": name, "email": email});
        in_tx.credentials().insert(record).await?;
        in_tx.audit("provider.added", &user.id, json!({"provider": name})).await?;
        Ok(tx.commit().await?)
    }

    /// Returns the linked account, or else the account with the same verified address, or else a new account.
    pub(super) async fn account_of(
        &self,
        visit: &Visit,
        name: &str,
        provider: &Provider,
        person: &ProviderUser,
    ) -> Result<User> {
        let forbidden = |message| self.refusal(StatusCode::FORBIDDEN, message);
        if let Some(link) = self.credentials().get_as::<Link>(id(provider, person)).await? {
            return self.get(&link.user).await?.ok_or_else(|| forbidden("auth-start-again"));
        }
        let email = person.email.as_deref().and_then(|address| checked_email(address).ok());
        let email = email.ok_or_else(|| forbidden("auth-no-address"))?;
        match (self.find(&email).await?, self.settings().registration) {
            (Some(user), _) if user.verified && person.verified => {
                // Access to the mailbox must not be enough to add a sign-in method to an account with a second factor.
                if user.disabled || self.has_second_factor(&user.id).await? {
                    return Err(self.refusal(StatusCode::CONFLICT, "auth-link-first"));
                }
                self.add_link(&user, name, provider, person).await.map(|()| user)
            }
            (_, Registration::Closed) => Err(forbidden("auth-closed")),
            (_, Registration::Invitation) => Err(forbidden("auth-invitation-only")),
            (Some(_), Registration::Open) => Err(self.refusal(StatusCode::CONFLICT, "auth-link-first")),
            (None, Registration::Open) => {
                self.count_registration(visit).await?;
                let new =
                    NewUser { name: person.name.clone(), verified: person.verified, ..NewUser::new(email) };
                let tx = self.db.begin().await?;
                let user = self.on(&tx).store(new, None).await?;
                self.on(&tx).add_link(&user, name, provider, person).await?;
                tx.commit().await?;
                self.emit(AccountEvent::Created { user: user.id.clone() }).await;
                if !user.verified {
                    let accounts = self.clone();
                    let user = user.clone();
                    in_background(async move { accounts.ask_to_verify(&user, &user.email).await });
                }
                Ok(user)
            }
        }
    }
}

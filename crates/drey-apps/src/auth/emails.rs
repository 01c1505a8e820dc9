//! The mails about an account.

use drey_web::{Page, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::users::{check_roles, checked_email};
use super::{Accounts, User};
use crate::services::mail::{Mail, Mailer};

/// The data behind the token in a mailed link.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub user: String,
    epoch: u64,
    /// The address of the account when the link was created.
    held: String,
    /// The address that the link was sent to.
    pub email: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Invitation {
    pub email: String,
    pub roles: Vec<String>,
}

impl Claim {
    pub fn new(user: &User, email: &str) -> Self {
        Self { user: user.id.clone(), epoch: user.epoch, held: user.email.clone(), email: email.to_owned() }
    }
}

impl Accounts {
    /// Returns the user that a link is for, unless their password or address has changed since it was created.
    pub(super) async fn user_for_claim(&self, claim: &Claim) -> Result<Option<User>> {
        Ok(self
            .get(&claim.user)
            .await?
            .filter(|user| user.epoch == claim.epoch && user.email == claim.held && !user.disabled))
    }

    /// Creates a link to the route `auth.ROUTE`, with a token that is valid only for that route.
    pub(super) async fn link(&self, route: &str, value: impl Serialize) -> Result<String> {
        let lifetime =
            if route == "reset" { self.settings().reset_lifetime } else { self.settings().link_lifetime };
        let token = self.issue_token(route, value, lifetime.0).await?;
        Ok(self.site.absolute(&self.site.url(&format!("auth.{route}"), json!({"token": token}))?))
    }

    /// Sends the blocks `subject` and `text` of the template `auth/mail/KIND.txt`, or else of `auth/mail.txt`.
    pub(super) async fn mail(&self, to: &str, kind: &str, link: &str) -> Result<()> {
        let specific = format!("auth/mail/{kind}.txt");
        let page = Page::new(if self.site.has_template(&specific) { &specific } else { "auth/mail.txt" })
            .with("kind", kind)
            .with("link", link);
        let block =
            |name| self.site.render_block(&page, name, &self.locale()).map(|text| text.trim().to_owned());
        Mailer::of(&self.site).send(&self.db, Mail::new(to, block("subject")?, block("text")?)).await
    }

    /// Asks the holder of `email` to confirm it as the address of `user`.
    pub(super) async fn ask_to_verify(&self, user: &User, email: &str) -> Result<()> {
        self.mail(email, "verify", &self.link("verify", Claim::new(user, email)).await?).await
    }

    /// Creates a link at which the user can set a new password.
    pub async fn reset_link(&self, user: &User) -> Result<String> {
        self.link("reset", Claim::new(user, &user.email)).await
    }

    /// Mails a link at which `email` can register with these roles, and returns the link.
    pub async fn invite(&self, email: &str, roles: &[String]) -> Result<String> {
        check_roles(roles)?;
        let email = checked_email(email)?;
        let link = self.link("register", Invitation { email: email.clone(), roles: roles.to_vec() }).await?;
        self.audit("invitation", "", json!({"email": email, "roles": roles})).await?;
        self.mail(&email, "invitation", &link).await.map(|()| link)
    }
}

/// Runs `work` in the background, so that the response's timing and status reveal nothing about an account.
pub(super) fn in_background(work: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(async {
        if let Err(problem) = work.await {
            tracing::error!(target: "drey_apps::auth::letters", "cannot send a mail about an account: {}", problem.cause());
        }
    });
}

//! The mails about an account.

use drey_web::{Page, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::users::{check_roles, checked_email};
use super::{Accounts, User};
use crate::services::mail::{Mail, Mailer};

/// What a mailed link stands for.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub user: String,
    epoch: u64,
    /// The address of the account when the link was made.
    held: String,
    /// Where the link went.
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
    /// The user of a link, unless their password or address has changed since.
    pub(super) async fn claimant(&self, claim: &Claim) -> Result<Option<User>> {
        Ok(self
            .get(&claim.user)
            .await?
            .filter(|user| user.epoch == claim.epoch && user.email == claim.held && !user.disabled))
    }

    /// A link to the route `auth.ROUTE`, with a token for that alone.
    pub(super) async fn link(&self, route: &str, value: impl Serialize) -> Result<String> {
        let lifetime =
            if route == "reset" { self.settings().reset_lifetime } else { self.settings().link_lifetime };
        let token = self.issue_token(route, value, lifetime.0).await?;
        Ok(self.site.absolute(&self.site.url(&format!("auth.{route}"), json!({"token": token}))?))
    }

    /// Sends the blocks `subject` and `text` of the template `auth/mail/KIND.txt`, or else of `auth/mail.txt`.
    pub(super) async fn mail(&self, to: &str, kind: &str, link: &str) -> Result<()> {
        let own = format!("auth/mail/{kind}.txt");
        let page = Page::new(if self.site.has_template(&own) { &own } else { "auth/mail.txt" })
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

    /// A link at which the user sets a new password.
    pub async fn reset_link(&self, user: &User) -> Result<String> {
        self.link("reset", Claim::new(user, &user.email)).await
    }

    /// Mails a link at which `email` can register with these roles, and gives the link too.
    pub async fn invite(&self, email: &str, roles: &[String]) -> Result<String> {
        check_roles(roles)?;
        let email = checked_email(email)?;
        let link = self.link("register", Invitation { email: email.clone(), roles: roles.to_vec() }).await?;
        self.note("invitation", "", json!({"email": email, "roles": roles})).await?;
        self.mail(&email, "invitation", &link).await.map(|()| link)
    }
}

/// Runs `work` after the answer, whose time and outcome then say nothing about an account.
pub(super) fn in_background(work: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(async {
        if let Err(problem) = work.await {
            tracing::error!("cannot send a mail about an account: {}", problem.cause());
        }
    });
}

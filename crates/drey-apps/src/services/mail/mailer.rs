//! Sends mail through the job queue if the mail app is installed, and directly otherwise.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use drey_db::Db;
use drey_web::{Keys, Problem, Result, Site, Visit};
use serde::{Deserialize, Serialize};

use super::smtp::Smtp;
use super::transport::Log;
use super::{Mail, Transport};
use crate::services::jobs::{Attempt, Job, JobOptions, Queue};

pub(super) const QUEUE: &str = "mail";
const PURPOSE: &str = "queued mail";

/// Sends mail. Handlers can use it as an extractor.
///
/// ```
/// use drey::apps::mail::{Mail, Mailer};
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
///
/// async fn order(State(db): State<Db>, mailer: Mailer) -> drey::web::Result<()> {
///     let tx = db.begin().await?;
///     tx.collection("orders").insert(json!({"total": 12})).await?;
///     // With the app `Mailing`, the mail is sent only if the transaction commits.
///     mailer.send(&tx, Mail::new("ada@example.com", "Your order", "Thank you.")).await?;
///     Ok(tx.commit().await?)
/// }
/// ```
#[derive(Clone)]
pub struct Mailer(Route);

#[derive(Clone)]
enum Route {
    Direct(Arc<dyn Transport>),
    Queued { queue: Queue, keys: Keys, has_server: bool },
}

/// The service that the mail app provides.
pub(super) struct MailService {
    pub smtp: Option<Smtp>,
}

impl Mailer {
    /// Creates a mailer that uses `transport`. When it is [provided](drey_web::Setup::provide) to a site, it replaces
    /// both SMTP and the log.
    pub fn new(transport: impl Transport) -> Self {
        Self(Route::Direct(Arc::new(transport)))
    }

    /// Returns the site's mailer. If no app provides one, mail is written to the log.
    pub fn of(site: &Site) -> Self {
        match (site.service::<MailService>(), Queue::of(site)) {
            (Ok(post), Ok(queue)) => {
                Self(Route::Queued { queue, keys: site.keys().clone(), has_server: post.smtp.is_some() })
            }
            _ => Self(Route::Direct(custom_transport(site).unwrap_or_else(|| Arc::new(Log)))),
        }
    }

    /// Sends `mail`. With the [`Mailing`](super::Mailing) app it is only enqueued, so it is sent only if `db` commits.
    /// Fails with 422 for a bad address, and with 413 if the mail is too large.
    pub async fn send(&self, db: &Db, mail: Mail) -> Result<()> {
        let mail = mail.checked()?;
        let (queue, sealed, has_server) = match &self.0 {
            Route::Direct(transport) => return transport.deliver(&mail).await,
            Route::Queued { queue, keys, has_server } => {
                (queue, keys.encrypt(PURPOSE, &mail, None)?, *has_server)
            }
        };
        if has_server {
            queue.enqueue(db, Delivery::<true> { sealed }).await?;
        } else {
            queue.enqueue(db, Delivery::<false> { sealed }).await?;
        }
        Ok(())
    }
}

fn custom_transport(site: &Site) -> Option<Arc<dyn Transport>> {
    match &site.service::<Mailer>().ok()?.0 {
        Route::Direct(transport) => Some(transport.clone()),
        Route::Queued { .. } => None,
    }
}

impl<S: Sync> FromRequestParts<S> for Mailer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Ok(Self::of(Visit::from_request_parts(parts, state).await?.site()))
    }
}

impl std::fmt::Debug for Mailer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mailer").finish_non_exhaustive()
    }
}

/// There are two job kinds, so that a node without a mail server never writes another node's mail to its log.
#[derive(Serialize, Deserialize)]
pub(super) struct Delivery<const BY_SMTP: bool> {
    sealed: String,
}

impl<const BY_SMTP: bool> Job for Delivery<BY_SMTP> {
    const KIND: &'static str = if BY_SMTP { "mail.smtp" } else { "mail.local" };
    const QUEUE: &'static str = QUEUE;

    fn options(&self) -> JobOptions {
        let options = JobOptions::new().attempts(12).backoff(Duration::from_secs(30));
        options.timeout(Duration::from_secs(300)).forget_arguments()
    }

    async fn run(self, attempt: &Attempt) -> Result<()> {
        let site = attempt.site();
        let unreadable =
            || Problem::internal("the mail was encrypted under a secret that this process lacks");
        let mail: Mail = site.keys().decrypt(PURPOSE, &self.sealed).ok_or_else(unreadable)?;
        match (custom_transport(site), &site.service::<MailService>()?.smtp) {
            (Some(transport), _) => transport.deliver(&mail).await,
            (None, Some(smtp)) => smtp.send(&mail, attempt.id()).await.map_err(|failure| {
                if failure.is_final {
                    attempt.give_up(failure.cause)
                } else {
                    Problem::internal(failure.cause)
                }
            }),
            (None, None) => Log.deliver(&mail).await,
        }
    }
}

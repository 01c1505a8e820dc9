//! The one way in which apps send mail.

use std::sync::Arc;

use drey_db::Db;
use drey_web::{Result, Site};
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, mpsc};

/// A message to one address.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mail {
    /// The address.
    pub to: String,
    /// The subject.
    pub subject: String,
    /// The body, as plain text.
    pub text: String,
}

impl Mail {
    /// A message in plain text.
    pub fn new(to: impl Into<String>, subject: impl Into<String>, text: impl Into<String>) -> Self {
        Self { to: to.into(), subject: subject.into(), text: text.into() }
    }
}

/// What takes mail away.
pub trait Transport: Send + Sync + 'static {
    /// Delivers one message.
    fn deliver<'a>(&'a self, mail: &'a Mail) -> BoxFuture<'a, Result<()>>;
}

/// Sends mail. An app [provides](drey_web::Setup::provide) it; where none does, mail goes to the log.
#[derive(Clone)]
pub struct Mailer(Arc<dyn Transport>);

impl Mailer {
    /// A mailer on this transport.
    pub fn new(transport: impl Transport) -> Self {
        Self(Arc::new(transport))
    }

    /// The site's mailer.
    pub fn of(site: &Site) -> Self {
        site.service::<Self>().map_or_else(|_| Self::new(Log), |mailer| Self::clone(&mailer))
    }

    /// Sends `mail`.
    pub async fn send(&self, _db: &Db, mail: Mail) -> Result<()> {
        self.0.deliver(&mail).await
    }
}

impl std::fmt::Debug for Mailer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mailer").finish_non_exhaustive()
    }
}

struct Log;

impl Transport for Log {
    fn deliver<'a>(&'a self, mail: &'a Mail) -> BoxFuture<'a, Result<()>> {
        tracing::info!("mail to {}, which is not sent: {}\n{}", mail.to, mail.subject, mail.text);
        Box::pin(async { Ok(()) })
    }
}

/// A transport for tests, which keeps what it is given. Clones share it.
#[derive(Clone, Debug)]
pub struct Outbox(mpsc::UnboundedSender<Mail>, Arc<Mutex<mpsc::UnboundedReceiver<Mail>>>);

impl Default for Outbox {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self(sender, Arc::new(Mutex::new(receiver)))
    }
}

impl Outbox {
    /// Waits for the next message. Like an assertion, it panics if none comes within a minute.
    pub async fn next(&self) -> Mail {
        let next = async { self.1.lock().await.recv().await };
        tokio::time::timeout(std::time::Duration::from_secs(60), next).await.ok().flatten().expect("a mail")
    }
}

impl Transport for Outbox {
    fn deliver<'a>(&'a self, mail: &'a Mail) -> BoxFuture<'a, Result<()>> {
        drop(self.0.send(mail.clone()));
        Box::pin(async { Ok(()) })
    }
}

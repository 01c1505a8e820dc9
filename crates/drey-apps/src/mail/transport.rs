//! Ways for mail to leave, other than SMTP.

use std::sync::Arc;

use drey_web::Result;
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, mpsc};

use super::Mail;

/// What takes mail away.
pub trait Transport: Send + Sync + 'static {
    /// Delivers one message.
    fn deliver<'a>(&'a self, mail: &'a Mail) -> BoxFuture<'a, Result<()>>;
}

pub(super) struct Log;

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

    /// The next message, if one is there already.
    pub fn try_next(&self) -> Option<Mail> {
        self.1.try_lock().ok()?.try_recv().ok()
    }
}

impl Transport for Outbox {
    fn deliver<'a>(&'a self, mail: &'a Mail) -> BoxFuture<'a, Result<()>> {
        drop(self.0.send(mail.clone()));
        Box::pin(async { Ok(()) })
    }
}

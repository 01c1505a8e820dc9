//! Mail transports other than SMTP.

use std::sync::Arc;

use async_trait::async_trait;
use drey_web::Result;
use tokio::sync::{Mutex, mpsc};

use super::Mail;

/// A way to deliver mail, such as a provider's HTTP API.
///
/// ```
/// use drey::apps::mail::{Mail, Mailer, Transport};
/// use drey::prelude::*;
///
/// struct Print;
///
/// #[drey::async_trait]
/// impl Transport for Print {
///     async fn deliver(&self, mail: &Mail) -> drey::web::Result<()> {
///         println!("To {}: {}", mail.to, mail.subject);
///         Ok(())
///     }
/// }
///
/// fn setup(app: &mut Setup) {
///     app.provide(Mailer::new(Print));
/// }
/// ```
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// Delivers one message.
    async fn deliver(&self, mail: &Mail) -> Result<()>;
}

pub(super) struct Log;

#[async_trait]
impl Transport for Log {
    async fn deliver(&self, mail: &Mail) -> Result<()> {
        tracing::info!(target: "drey_apps::mail::transport", "mail to {}, which is not sent: {}\n{}", mail.to, mail.subject, mail.text);
        Ok(())
    }
}

/// A transport for tests, which keeps the messages in memory. Clones share the same messages.
///
/// ```
/// use drey::apps::mail::{Mail, Mailer, Outbox};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let outbox = Outbox::default();
/// let mailer = Mailer::new(outbox.clone());
/// let server = Server::new().setup(|app| {
///     app.provide(mailer);
/// });
/// let client = TestClient::new(server).await?;
///
/// let site = client.site();
/// Mailer::of(site).send(site.db(), Mail::new("ada@example.com", "Hello", "How are you?")).await?;
/// assert_eq!(outbox.next().await.subject, "Hello");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Outbox(mpsc::UnboundedSender<Mail>, Arc<Mutex<mpsc::UnboundedReceiver<Mail>>>);

impl Default for Outbox {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self(sender, Arc::new(Mutex::new(receiver)))
    }
}

impl Outbox {
    /// Waits for the next message. Panics if none arrives within a minute.
    pub async fn next(&self) -> Mail {
        let next = async { self.1.lock().await.recv().await };
        tokio::time::timeout(std::time::Duration::from_secs(60), next).await.ok().flatten().expect("a mail")
    }

    /// Returns the next message if one has already arrived.
    pub fn try_next(&self) -> Option<Mail> {
        self.1.try_lock().ok()?.try_recv().ok()
    }
}

#[async_trait]
impl Transport for Outbox {
    async fn deliver(&self, mail: &Mail) -> Result<()> {
        drop(self.0.send(mail.clone()));
        Ok(())
    }
}

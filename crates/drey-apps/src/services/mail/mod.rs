//! Sends mail for all apps.

mod mailer;
mod message;
mod smtp;
mod transport;

use std::io::Write;

use drey_web::clap::{Arg, ArgMatches, Command};
use drey_web::{App, Problem, Result, Setup, Site};
pub use mailer::Mailer;
use mailer::{Delivery, MailService};
pub use message::{Attachment, Mail};
pub use transport::{Outbox, Transport};

use crate::services::jobs::JobsSetup;

/// The mail app. With it, mail goes through the job queue to the server in `[mail]`, or to the log if none is set.
///
/// ```
/// use drey::apps::mail::{Mail, Mailer, Mailing};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let client = TestClient::new(Server::new().app(Jobs::new()).app(Mailing::new())).await?;
/// let site = client.site();
/// // No mail server is set, so this goes to the log.
/// Mailer::of(site).send(site.db(), Mail::new("ada@example.com", "Hello", "How are you?")).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Mailing;

impl Mailing {
    /// Creates the app. Its settings are in `[mail]`.
    pub fn new() -> Self {
        Self
    }
}

impl App for Mailing {
    fn name(&self) -> &'static str {
        "mail"
    }

    fn needs(&self) -> &[&'static str] {
        &["jobs"]
    }

    fn setup(&self, app: &mut Setup) {
        let smtp = smtp::Smtp::configure(app);
        if smtp.is_some() {
            app.job::<Delivery<true>>();
        }
        // Mail providers limit the number of connections per sender.
        app.job::<Delivery<false>>().queue(mailer::QUEUE, 4).provide(MailService { smtp });
        let command = Command::new("test-mail")
            .about("Send a mail at once, to try the settings in [mail]")
            .after_help("Examples:\n  drey test-mail ada@example.com")
            .arg(Arg::new("to").value_name("ADDRESS").help("Who gets it").required(true));
        app.command(command, send_test);
    }
}

async fn send_test(site: Site, matches: ArgMatches) -> Result<()> {
    let service = site.service::<MailService>()?;
    let to = matches.get_one::<String>("to").cloned().unwrap_or_default();
    let smtp =
        service.smtp.as_ref().ok_or_else(|| Problem::internal("set `mail.host` and `mail.from` first"))?;
    let mail = Mail::new(&to, "A test", "The mail settings work.").checked()?;
    smtp.send(&mail, &drey_web::Keys::token()).await.map_err(|failure| Problem::internal(failure.cause))?;
    Ok(writeln!(std::io::stdout(), "{}", serde_json::json!({"sent": to}))?)
}

//! Sends mail to an SMTP server.

use std::net::IpAddr;
use std::time::Duration;

use drey_web::Setup;
use drey_web::settings::Secret;
use lettre::message::Mailbox;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use serde::{Deserialize, Serialize};

use super::Mail;
use super::message::mailbox;

/// The timeout for a whole exchange. The library only limits the time to connect.
const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    from: Option<String>,
    host: Option<String>,
    port: Option<u16>,
    security: Security,
    username: Option<String>,
    password: Option<Secret>,
    ca_file: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Security {
    #[default]
    StartTls,
    Tls,
    None,
}

pub(super) struct Smtp {
    from: Mailbox,
    host: String,
    port: u16,
    security: Security,
    credentials: Option<Credentials>,
    ca_certificate: Option<Certificate>,
}

pub(super) struct Failure {
    pub cause: String,
    /// Retrying is pointless, because the same mail would be rejected again.
    pub is_final: bool,
}

impl Smtp {
    /// Reads the server from the settings, and reports their faults. Returns `None` if no server is configured.
    pub fn configure(app: &mut Setup) -> Option<Self> {
        let Settings { from, host, port, security, username, password, ca_file } = app.settings("mail");
        let mut faults = Vec::new();
        let sender = from.as_ref().map(|from| mailbox("mail.from", from));
        let sender =
            sender.and_then(|parsed| parsed.map_err(|problem| faults.push(problem.cause().to_owned())).ok());
        let ca_certificate = ca_file.and_then(|file| {
            let pem = std::fs::read_to_string(app.path(&file)).map_err(|error| error.to_string());
            pem.and_then(|pem| parse_certificate(&pem))
                .map_err(|cause| faults.push(format!("`mail.ca_file`: {file}: {cause}")))
                .ok()
        });
        let name = host.as_deref().unwrap_or_default();
        let address = name.parse::<IpAddr>().ok();
        let is_local = name == "localhost" || address.is_some_and(|ip| ip.is_loopback());
        let is_name =
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let checks = [
            (
                host.is_some() && !is_name && address.is_none(),
                "`mail.host` must be only a host name, such as smtp.example.com",
            ),
            (host.is_some() && from.is_none(), "`mail.host` needs `mail.from`, the sender's address"),
            (host.is_none() && (port.is_some() || username.is_some()), "`mail.host` is missing"),
            (username.is_some() != password.is_some(), "`mail.username` and `mail.password` go together"),
            (port == Some(465) && security == Security::StartTls, "port 465 needs `mail.security = \"tls\"`"),
            (
                password.is_some() && security == Security::None && !is_local,
                "`mail.security = \"none\"` would send the password unencrypted",
            ),
        ];
        faults.extend(checks.into_iter().filter(|(applies, _)| *applies).map(|(_, fault)| fault.to_owned()));
        faults.into_iter().fold(app, Setup::fault);
        let port = port.unwrap_or(match security {
            Security::StartTls => 587,
            Security::Tls => 465,
            Security::None => 25,
        });
        let credentials =
            username.zip(password).map(|(name, secret)| Credentials::new(name, secret.expose().to_owned()));
        Some(Self { from: sender?, host: host?, port, security, credentials, ca_certificate })
    }

    /// Builds a transport for each mail, so that a program that sends none never reads the system's certificates.
    fn transport(&self) -> Result<AsyncSmtpTransport<Tokio1Executor>, lettre::transport::smtp::Error> {
        let parameters = || {
            let builder = TlsParameters::builder(self.host.clone());
            self.ca_certificate
                .iter()
                .cloned()
                .fold(builder, |tls, ca_certificate| tls.add_root_certificate(ca_certificate))
                .build_rustls()
        };
        let tls = match self.security {
            Security::StartTls => Tls::Required(parameters()?),
            Security::Tls => Tls::Wrapper(parameters()?),
            Security::None => Tls::None,
        };
        let builder =
            AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&self.host).port(self.port).tls(tls);
        Ok(self
            .credentials
            .iter()
            .cloned()
            .fold(builder, |smtp, credentials| smtp.credentials(credentials))
            .build())
    }

    pub async fn send(&self, mail: &Mail, id: &str) -> Result<(), Failure> {
        let failure = |cause: &dyn std::fmt::Display, is_final| Failure {
            cause: format!("cannot send through {}:{}: {cause}", self.host, self.port),
            is_final,
        };
        let message = mail.encode(&self.from, id).map_err(|problem| failure(&problem.cause(), true))?;
        let sent = tokio::time::timeout(TIMEOUT, async { self.transport()?.send(message).await }).await;
        sent.map_err(|_| failure(&"the server does not answer", false))?.map(drop).map_err(|error| {
            // A 55x code rejects the mail itself. Other errors, such as a wrong password, end once the settings are
            // fixed.
            failure(&error, error.status().is_some_and(|code| u16::from(code) / 10 == 55))
        })
    }
}

fn parse_certificate(pem: &str) -> Result<Certificate, String> {
    if !pem.contains("-----BEGIN CERTIFICATE-----") {
        return Err("it holds no certificate in the PEM form".to_owned());
    }
    Certificate::from_pem(pem.as_bytes()).map_err(|error| error.to_string())
}

//! Gets certificates from an ACME authority, using the TLS-ALPN-01 challenge. The account, the certificate and the
//! challenge response are stored in the database, so one node orders, and any node can answer the authority.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use drey_db::Collection;
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, ChallengeType, Identifier, LetsEncrypt, NewAccount,
    NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, DnsName, PrivateKeyDer};
use rustls::server::ClientHello;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::tls::{BoxError, Pem, Tls};
use crate::Setup;
use crate::keys::now;

const PROTOCOL: &[u8] = b"acme-tls/1";
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
/// How long other nodes wait before they take over an order whose node has stopped extending its lease.
const LEASE: Duration = Duration::from_secs(15);
const CHECK_INTERVAL: Duration = Duration::from_secs(3600);
const RECHECK_DELAY: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct Acme {
    domains: Vec<String>,
    accept_terms: bool,
    email: Option<String>,
    directory: String,
    /// The root certificate that signed a private authority's own HTTPS.
    root: Option<PathBuf>,
}

impl Default for Acme {
    fn default() -> Self {
        Self {
            domains: Vec::new(),
            accept_terms: false,
            email: None,
            directory: LetsEncrypt::Production.url().to_owned(),
            root: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Issued {
    pem: Pem,
    /// When to renew the certificate, in seconds since 1970.
    renew_at: u64,
}

#[derive(Serialize, Deserialize)]
struct Registered {
    credentials: AccountCredentials,
}

#[derive(Serialize, Deserialize)]
struct Challenge {
    digest: String,
}

impl Acme {
    pub fn new(setup: &mut Setup) -> Option<Self> {
        let mut acme: Self = setup.settings("acme");
        if acme.domains.is_empty() {
            return None;
        }
        acme.domains.iter_mut().for_each(|domain| domain.make_ascii_lowercase());
        acme.domains.sort();
        acme.domains.dedup();
        for domain in acme.domains.iter().filter(|domain| DnsName::try_from(domain.as_str()).is_err()) {
            setup.fault(format!(
                "`acme.domains`: {domain:?} is no name such as example.com; for a wildcard, use `tls.cert`"
            ));
        }
        if !acme.accept_terms {
            setup.fault("read the terms of the certificate authority, and set `acme.accept_terms = true`");
        }
        if !acme.directory.starts_with("https://") {
            setup.fault("`acme.directory` must be an https:// URL");
        }
        acme.root = acme.root.map(|root| setup.path(root));
        if let Some(root) = &acme.root
            && let Err(error) = CertificateDer::from_pem_file(root)
        {
            setup.fault(format!("`acme.root`: cannot read a certificate from {}: {error}", root.display()));
        }
        Some(acme)
    }

    /// Returns the id of a record. It depends on the authority and the domains, so changing them starts a new record.
    fn id(&self, kind: &str) -> String {
        let subject = format!(
            "{} {}",
            self.directory,
            if kind == "account" { String::new() } else { self.domains.join(" ") }
        );
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, subject.as_bytes());
        format!("{kind} {}", BASE64.encode(&digest.as_ref()[..12]))
    }

    /// Returns the domain whose challenge a TLS client is validating, if it is.
    pub fn challenged(&self, hello: &ClientHello<'_>) -> Option<&str> {
        let name = hello.server_name().filter(|_| hello.alpn().is_some_and(|names| names.eq([PROTOCOL])))?;
        self.domains.iter().map(String::as_str).find(|domain| domain.eq_ignore_ascii_case(name))
    }

    pub async fn stored_config(&self, stored: &Collection) -> Result<Option<Arc<ServerConfig>>, BoxError> {
        stored.get_as::<Issued>(self.id("certificate")).await?.map(|issued| issued.pem.config()).transpose()
    }

    pub async fn keep_current(&self, tls: &Tls) {
        let mut retry = FIRST_RETRY;
        loop {
            let pause =
                self.renew_if_due(tls).await.inspect(|_| retry = FIRST_RETRY).unwrap_or_else(|cause| {
                    let domains = self.domains.join(", ");
                    let pause = retry;
                    tracing::error!(
                        "cannot get a certificate for {domains}: {cause}; trying again in {pause:?}"
                    );
                    retry = (retry * 2).min(CHECK_INTERVAL);
                    pause
                });
            tokio::time::sleep(pause).await;
        }
    }

    /// Starts using the stored certificate, and returns the time until it is due for renewal.
    async fn load_stored(&self, tls: &Tls) -> Result<Option<Duration>, BoxError> {
        let Some(issued) = tls.stored.get_as::<Issued>(self.id("certificate")).await? else {
            return Ok(None);
        };
        *tls.current.write() = Some(issued.pem.config()?);
        Ok(Duration::from_secs(issued.renew_at).checked_sub(now()))
    }

    /// Renews the certificate if it is due, and returns the time until the next check.
    async fn renew_if_due(&self, tls: &Tls) -> Result<Duration, BoxError> {
        if let Some(left) = self.load_stored(tls).await? {
            return Ok(left.min(CHECK_INTERVAL));
        }
        let lease = self.id("lease");
        let extension = || json!({"$set": {"until": (now() + LEASE).as_secs()}});
        tls.stored.find(json!({"_id": lease})).upsert(json!({"$setOnInsert": {"until": 0}})).await?;
        let free = tls.stored.find(json!({"_id": lease, "until": {"$lt": now().as_secs()}}));
        if free.update(extension()).await?.matched == 0 {
            return Ok(RECHECK_DELAY);
        }
        let renew = async {
            // Another node may have finished in between.
            if self.load_stored(tls).await?.is_none() {
                tls.stored.put(self.id("certificate"), self.order(&tls.stored).await?).await?;
                self.load_stored(tls)
                    .await?
                    .ok_or("the new one is due already; is this machine's clock right?")?;
                tracing::info!("got a certificate for {}", self.domains.join(", "));
            }
            Ok::<_, BoxError>(RECHECK_DELAY)
        };
        let extend_lease = async {
            loop {
                tokio::time::sleep(LEASE / 3).await;
                tls.stored.update(&*lease, extension()).await?;
            }
        };
        let renewed = tokio::select! {
            renewed = tokio::time::timeout(ORDER_TIMEOUT, renew) => renewed,
            failed = extend_lease => return failed,
        };
        tls.stored.update(lease, json!({"$set": {"until": 0}})).await?;
        renewed?
    }

    async fn account(&self, stored: &Collection) -> Result<Account, BoxError> {
        // The ACME client uses the process's default provider, which is ambiguous if another crate enables a second
        // one.
        drop(rustls::crypto::aws_lc_rs::default_provider().install_default());
        let builder = self.root.as_ref().map_or_else(Account::builder, Account::builder_with_root)?;
        // The stored format belongs to the ACME client. If it can no longer be read, a new account works just as well.
        if let Some(Ok(Registered { credentials })) =
            stored.get(self.id("account")).await?.map(|record| record.decode())
        {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.email.as_ref().map(|email| format!("mailto:{email}"));
        let contact = contact.as_deref();
        let new = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: self.accept_terms,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        stored.put(self.id("account"), Registered { credentials }).await?;
        Ok(account)
    }

    async fn order(&self, stored: &Collection) -> Result<Issued, BoxError> {
        let names: Vec<_> = self.domains.iter().cloned().map(Identifier::Dns).collect();
        let mut order = self.account(stored).await?.new_order(&NewOrder::new(&names)).await?;
        accept_challenges(&mut order, stored).await?;
        let retry_policy = RetryPolicy::new().timeout(ORDER_TIMEOUT / 3);
        if order.poll_ready(&retry_policy).await? != OrderStatus::Ready {
            return Err("the authority could not reach this server on port 443 under each name".into());
        }
        let key = KeyPair::generate()?;
        let mut request = CertificateParams::new(self.domains.clone())?;
        request.distinguished_name = DistinguishedName::new();
        order.finalize_csr(request.serialize_request(&key)?.der()).await?;
        let pem = Pem { chain: order.poll_certificate(&retry_policy).await?, key: key.serialize_pem() };
        pem.config()?;
        let [from, until] = validity(&CertificateDer::from_pem_slice(pem.chain.as_bytes())?)?;
        Ok(Issued { pem, renew_at: u64::try_from(until - (until - from) / 3)? })
    }
}

async fn accept_challenges(order: &mut Order, stored: &Collection) -> Result<(), BoxError> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let mut challenge = authorization
            .challenge(ChallengeType::TlsAlpn01)
            .ok_or("the authority does not offer TLS-ALPN-01")?;
        let digest = BASE64.encode(challenge.key_authorization().digest());
        stored.put(format!("challenge {}", challenge.identifier()), Challenge { digest }).await?;
        challenge.set_ready().await?;
    }
    Ok(())
}

/// Builds the certificate that answers a domain's challenge, as in RFC 8737.
pub(super) async fn proof(stored: &Collection, domain: &str) -> Result<Arc<ServerConfig>, BoxError> {
    let challenge: Challenge =
        stored.get_as(format!("challenge {domain}")).await?.ok_or("there is no challenge")?;
    let digest: [u8; 32] = BASE64.decode(challenge.digest)?.as_slice().try_into()?;
    let key = KeyPair::generate()?;
    let mut params = CertificateParams::new([domain.to_owned()])?;
    params.custom_extensions.push(CustomExtension::new_acme_identifier(&digest));
    let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(&PrivateKeyDer::Pkcs8(
        key.serialize_der().into(),
    ))?;
    super::tls::config(CertifiedKey::new(vec![params.self_signed(&key)?.into()], signer), &[PROTOCOL])
}

/// Returns the start and end of a certificate's validity, in seconds since 1970.
fn validity(certificate: &[u8]) -> Result<[i64; 2], BoxError> {
    let member = |sequence: &[u8], at: usize| {
        let members =
            yasna::parse_der(sequence, |reader| reader.collect_sequence_of(|member| member.read_der()))?;
        members.into_iter().nth(at).ok_or(BoxError::from("the certificate is incomplete"))
    };
    // The validity follows the version, the serial number, the algorithm and the issuer.
    let validity = member(&member(certificate, 0)?, 4)?;
    let time = |at| {
        let time = yasna::parse_der(&member(&validity, at)?, |reader| match reader.lookahead_tag()? {
            yasna::tags::TAG_UTCTIME => reader.read_utctime().map(|time| *time.datetime()),
            _ => reader.read_generalized_time().map(|time| *time.datetime()),
        });
        Ok::<_, BoxError>(time?.unix_timestamp())
    };
    Ok([time(0)?, time(1)?])
}

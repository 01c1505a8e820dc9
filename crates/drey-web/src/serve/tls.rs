//! TLS, with a certificate that can be replaced while the server runs.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::Uri;
use drey_db::Collection;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::Acceptor;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::monitored_stream::MonitoredStream;
use crate::{Setup, SetupError, Site};

const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Default, Serialize, Deserialize)]
struct TlsTable {
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    self_signed: bool,
    redirect: Option<String>,
}

enum Source {
    Files([PathBuf; 2]),
    SelfSigned(Vec<String>),
    #[cfg(feature = "acme")]
    Acme(super::acme::Acme),
}

pub(super) struct Settings {
    source: Source,
    pub redirect: Option<String>,
}

impl Settings {
    /// Returns `None` for plain HTTP.
    pub fn new(setup: &mut Setup) -> Option<Self> {
        let TlsTable { cert, key, self_signed, redirect } = setup.settings("tls");
        let mut sources = Vec::new();
        match (cert, key) {
            (Some(cert), Some(key)) => {
                let files = [setup.path(cert), setup.path(key)];
                setup.config.faults.extend(from_files(&files).err().map(|fault| fault.to_string()));
                sources.push(Source::Files(files));
            }
            (None, None) => {}
            _ => {
                setup.fault("`tls.cert` and `tls.key` go together; they may name the same file");
            }
        }
        if self_signed {
            let public = setup.core.public_url.as_ref().and_then(|url| url.parse::<Uri>().ok());
            let public = public.as_ref().and_then(Uri::host).map(|host| host.trim_matches(['[', ']']));
            let names = public.into_iter().chain(["localhost", "127.0.0.1", "::1"]);
            sources.push(Source::SelfSigned(names.map(str::to_owned).collect()));
        }
        #[cfg(feature = "acme")]
        sources.extend(super::acme::Acme::new(setup).map(Source::Acme));
        #[cfg(not(feature = "acme"))]
        if setup.config.has("acme") {
            setup.fault("`[acme]` needs a program that is built with Drey's feature `acme`");
        }
        if sources.len() > 1 {
            setup.fault("choose one of `tls.cert`, `tls.self_signed` and `acme.domains`");
        } else if sources.is_empty() && redirect.is_some() {
            setup.fault("`tls.redirect` needs `tls.cert`, `tls.self_signed` or `acme.domains`");
        }
        Some(Self { source: sources.pop()?, redirect })
    }
}

/// A chain of certificates and its private key.
#[derive(Serialize, Deserialize)]
pub(super) struct Pem {
    pub chain: String,
    pub key: String,
}

impl Pem {
    pub fn config(&self) -> Result<Arc<ServerConfig>, BoxError> {
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(self.chain.as_bytes()).collect::<Result<_, _>>()?;
        if chain.is_empty() {
            return Err("there is no certificate in PEM; `openssl x509 -inform der` converts one".into());
        }
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes())
            .map_err(|_| "there is no private key in PEM without a password; `openssl pkey` converts one")?;
        let certified =
            CertifiedKey::from_der(chain, key, &default_provider()).map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    "the key is not that of the first certificate".to_owned()
                }
                other => other.to_string(),
            })?;
        config(certified, &[b"h2", b"http/1.1"])
    }
}

pub(super) fn config(certified: CertifiedKey, protocols: &[&[u8]]) -> Result<Arc<ServerConfig>, BoxError> {
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(certified)));
    config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    Ok(Arc::new(config))
}

fn from_files(files: &[PathBuf; 2]) -> Result<Arc<ServerConfig>, BoxError> {
    let [chain, key] = files.each_ref().map(|path| match std::fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', "")),
        Err(error) => Err(format!("[tls]: cannot read {}: {error}", path.display())),
    });
    let [cert_file, key_file] = files.each_ref().map(|path| path.display());
    let unusable = |cause| format!("[tls]: cannot use {cert_file} with {key_file}: {cause}").into();
    Pem { chain: chain?, key: key? }.config().map_err(unusable)
}

/// The certificate is stored, so that a browser's security exception for it survives a restart.
async fn self_signed(stored: &Collection, names: &[String]) -> Result<Arc<ServerConfig>, BoxError> {
    let id = format!("self-signed {}", names[0]);
    if stored.get_raw(&*id).await?.is_none() {
        let made = rcgen::generate_simple_self_signed(names)?;
        let pem = Pem { chain: made.cert.pem(), key: made.signing_key.serialize_pem() };
        stored.find(json!({"_id": id})).upsert(json!({"$setOnInsert": pem})).await?;
    }
    stored.get_as::<Pem>(&*id).await?.ok_or("it was deleted")?.config()
}

pub(super) struct Tls {
    source: Source,
    #[cfg(feature = "acme")]
    pub stored: Collection,
    /// This is `None` until an authority has issued the first certificate.
    pub current: RwLock<Option<Arc<ServerConfig>>>,
}

impl Tls {
    pub async fn open(Settings { source, .. }: Settings, site: &Site) -> Result<Self, SetupError> {
        let stored = site.db().reserved("web.certificates");
        let current = match &source {
            Source::Files(files) => from_files(files).map(Some),
            Source::SelfSigned(names) => self_signed(&stored, names).await.map(Some),
            #[cfg(feature = "acme")]
            Source::Acme(acme) => acme.stored_config(&stored).await,
        };
        let current =
            current.map_err(|cause| SetupError::new(format!("there is no certificate: {cause}")))?;
        Ok(Self {
            source,
            #[cfg(feature = "acme")]
            stored,
            current: current.into(),
        })
    }

    /// Performs the handshake. Returns `None` for an ACME authority's validation, which ends with the handshake.
    pub async fn accept(&self, stream: MonitoredStream) -> io::Result<Option<TlsStream<MonitoredStream>>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
        #[cfg(feature = "acme")]
        if let Source::Acme(acme) = &self.source
            && let Some(domain) = acme.challenged(&start.client_hello())
        {
            let proof = super::acme::proof(&self.stored, domain).await.map_err(io::Error::other)?;
            return tokio::io::AsyncWriteExt::shutdown(&mut start.into_stream(proof).await?)
                .await
                .map(|()| None);
        }
        let config =
            self.current.read().clone().ok_or_else(|| io::Error::other("there is no certificate yet"))?;
        start.into_stream(config).await.map(Some)
    }

    pub async fn keep_current(&self) {
        match &self.source {
            Source::Files(files) => self.watch_files(files).await,
            Source::SelfSigned(_) => {}
            #[cfg(feature = "acme")]
            Source::Acme(acme) => acme.keep_current(self).await,
        }
    }

    /// Reloads the certificate when its files change. While only one of the two is replaced, the old pair stays in use.
    async fn watch_files(&self, files: &[PathBuf; 2]) {
        let mut seen = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let found = [tokio::fs::read(&files[0]).await.ok(), tokio::fs::read(&files[1]).await.ok()];
            if seen.as_ref() != Some(&found) {
                match from_files(files) {
                    Ok(config) => *self.current.write() = Some(config),
                    Err(cause) => tracing::warn!("{cause}; the certificate before stays in use"),
                }
                seen = Some(found);
            }
        }
    }
}

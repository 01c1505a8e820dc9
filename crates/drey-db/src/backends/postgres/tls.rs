//! `sslmode`, with the meanings that it has in `libpq`.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_generic_rustls::{AwsLcRsDigest, MakeRustlsConnect};

use crate::Result;
use crate::base::url::{Url, invalid};

pub(super) type Connect = MakeRustlsConnect<AwsLcRsDigest>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

pub(super) fn from_url(url: &mut Url<'_>) -> Result<(SslMode, Connect)> {
    let modes = [
        ("prefer", (SslMode::Prefer, Check::Nothing)),
        ("disable", (SslMode::Disable, Check::Nothing)),
        ("allow", (SslMode::Prefer, Check::Nothing)),
        ("require", (SslMode::Require, Check::Nothing)),
        ("verify-ca", (SslMode::Require, Check::Issuer)),
        ("verify-full", (SslMode::Require, Check::IssuerAndName)),
    ];
    let (mut mode, mut check) = url.choice("sslmode", &modes)?;
    let roots = url.take("sslrootcert");
    match roots.as_deref() {
        // Anyone can get a certificate from a public issuer, so then the name must be checked.
        Some("system") | None if check == Check::Issuer => check = Check::IssuerAndName,
        Some("system") if mode != SslMode::Disable => {
            (mode, check) = (SslMode::Require, Check::IssuerAndName)
        }
        Some(_) if check == Check::Nothing && mode != SslMode::Disable => check = Check::Issuer,
        _ => {}
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let issuers = (check != Check::Nothing).then(|| issuers(roots.as_deref(), &provider)).transpose()?;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| invalid(error.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { check, issuers, provider }));
    let config = match (url.take("sslcert"), url.take("sslkey")) {
        (None, None) => builder.with_no_client_auth(),
        (Some(certificate), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(&key)
                .map_err(|error| invalid(format!("cannot read {key}: {error}")))?;
            let config = builder.with_client_auth_cert(certificates(&certificate)?, key);
            config.map_err(|error| invalid(format!("cannot use {certificate}: {error}")))?
        }
        _ => return Err(invalid("`sslcert` and `sslkey` go together")),
    };
    Ok((mode, MakeRustlsConnect::new(config, AwsLcRsDigest)))
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    read.map_err(|error| invalid(format!("cannot read {path}: {error}")))
}

fn issuers(path: Option<&str>, provider: &Arc<CryptoProvider>) -> Result<Arc<WebPkiServerVerifier>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match path {
        None | Some("system") => rustls_native_certs::load_native_certs().certs,
        Some(path) => certificates(path)?,
    });
    WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
        .build()
        .map_err(|_| invalid(format!("no certificate to trust in {}", path.unwrap_or("the system's store"))))
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    issuers: Option<Arc<WebPkiServerVerifier>>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(issuers) = &self.issuers else { return Ok(ServerCertVerified::assertion()) };
        match issuers.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // The name is checked last, so the chain was good.
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if self.check == Check::Issuer => Ok(ServerCertVerified::assertion()),
            other => other,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

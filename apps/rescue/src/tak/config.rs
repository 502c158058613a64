use std::error::Error;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use muster::plugin::Registration;
use muster::profile::{Review, Section};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};

use crate::Rescue;

/// An endpoint for TAK clients: Cursor-on-Target over TCP.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TakConfig {
    /// The address and port, such as 127.0.0.1:8087. Without it the endpoint is off. Beyond
    /// loopback it needs the three files below.
    pub(super) listen: Option<SocketAddr>,
    /// A PEM file with the endpoint's TLS certificate chain, relative to the node's folder.
    certificate: Option<PathBuf>,
    /// A PEM file with that certificate's private key.
    key: Option<PathBuf>,
    /// A PEM file with the authority that issues clients' certificates. Whoever holds one can
    /// read every survivor, and report more.
    client_authority: Option<PathBuf>,
}

muster::register!(Registration::section::<TakConfig>("tak"));

impl Section for TakConfig {
    fn check(&self, review: &mut Review) {
        let files = [
            ("certificate", &self.certificate),
            ("key", &self.key),
            ("client_authority", &self.client_authority),
        ];
        let is_open = self.listen.is_some_and(|address| !address.ip().is_loopback());
        if is_open || files.iter().any(|(_, file)| file.is_some()) {
            for (key, _) in files.iter().filter(|(_, file)| file.is_none()) {
                let what = "is missing: TLS needs it, and beyond loopback the endpoint needs TLS";
                review.problem(
                    key,
                    what,
                    "name a PEM file, or listen on 127.0.0.1 with none of the three",
                );
            }
        }
    }
}

impl TakConfig {
    /// `None` for plain TCP, which the profile check allows on loopback alone.
    pub(super) fn tls(
        &self,
        rescue: &Rescue,
    ) -> Result<Option<TlsAcceptor>, Box<dyn Error + Send + Sync>> {
        let (Some(certificate), Some(key), Some(authority)) =
            (&self.certificate, &self.key, &self.client_authority)
        else {
            return Ok(None);
        };
        let unreadable = |path: &PathBuf, error| format!("cannot read {}: {error}", path.display());
        let certificates = |path| {
            let all = CertificateDer::pem_file_iter(rescue.locate(path))
                .and_then(Iterator::collect::<Result<Vec<_>, _>>);
            all.map_err(|error| unreadable(&path.to_owned(), error))
        };
        let key = PrivateKeyDer::from_pem_file(rescue.locate(key))
            .map_err(|error| unreadable(key, error))?;
        let mut roots = RootCertStore::empty();
        certificates(authority)?.into_iter().try_for_each(|root| roots.add(root))?;
        #[allow(deprecated, reason = "it has no post-quantum key exchange; nor have TAK clients")]
        let provider = Arc::new(crypto::ring::default_provider());
        let clients =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_single_cert(certificates(certificate)?, key)?;
        Ok(Some(Arc::new(config).into()))
    }
}

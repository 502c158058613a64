use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use muster::plugin::Registration;
use muster::profile::{Review, Section};
use schemars::JsonSchema;
use serde::Deserialize;

muster::register!(Registration::section::<ApiConfig>("api"));

/// The HTTP API and the web page.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ApiConfig {
    /// The address and port for plain HTTP, which commands use. Beyond loopback, tokens cross the
    /// network unencrypted.
    pub(crate) listen: SocketAddr,
    /// A second listener, for HTTPS.
    pub(crate) tls: Option<TlsConfig>,
    /// Lets `PUT /v1/drill` cut this node's links, for exercises. Leave it off in the field.
    pub(crate) drill: bool,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsConfig {
    /// The address and port for HTTPS, such as `0.0.0.0:7443`.
    pub(crate) listen: SocketAddr,
    /// A PEM file with the certificate chain, relative to the node's folder.
    pub(crate) certificate: PathBuf,
    /// A PEM file with the certificate's private key, relative to the node's folder.
    pub(crate) key: PathBuf,
}

impl ApiConfig {
    /// What to tell the operator, if tokens would cross a network in the clear.
    pub(crate) fn exposure(&self) -> Option<String> {
        (!self.listen.ip().to_canonical().is_loopback()).then(|| {
            format!(
                "the API on {} is open to the network without TLS, so others can read its \
                 tokens; keep api.listen on 127.0.0.1, and set [api.tls] for other devices",
                self.listen
            )
        })
    }
}

impl Default for ApiConfig {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 7400).into(), tls: None, drill: false }
    }
}

impl Section for ApiConfig {
    fn check(&self, review: &mut Review) {
        let port = self.listen.port();
        if self.tls.as_ref().is_some_and(|tls| port != 0 && tls.listen.port() == port) {
            review.problem("tls.listen", "api.listen has this port", "use another, such as 7443");
        }
        if let Some(exposure) = self.exposure() {
            review.note(exposure);
        }
    }
}

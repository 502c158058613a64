//! Who belongs to a deployment, and the keys that prove it.

mod birth;
mod certificate;
pub mod files;
mod issuer;
mod roster;

use std::fmt;

pub use birth::Birth;
pub use certificate::{Certificate, CertificateError, DeploymentId, Role, Subject, Tier};
use ed25519_dalek::{Signer, SigningKey};
pub use issuer::Issuer;
pub use roster::Roster;
use serde::{Deserialize, Serialize};

/// A node's short id, unique within its deployment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.0)
    }
}

/// An Ed25519 signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(pub(crate) ed25519_dalek::Signature);

/// All that one node needs to take part: its keys, its certificate and the others' certificates.
#[derive(Clone)]
pub struct Credentials {
    signing_key: SigningKey,
    link_key: [u8; 32],
    certificate: Certificate,
    peers: Vec<Certificate>,
}

impl Credentials {
    /// This node's certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.certificate.id()
    }

    /// Adds the certificates that the node knows from its first start.
    #[must_use]
    pub fn with_peers(mut self, peers: impl IntoIterator<Item = Certificate>) -> Self {
        let id = self.id();
        self.peers.extend(peers.into_iter().filter(|peer| peer.id() != id));
        self
    }

    /// Signs `message` for one `purpose`, so that the signature is worthless for any other.
    pub fn sign(&self, purpose: &str, message: &[u8]) -> Signature {
        Signature(self.signing_key.sign(&signed_digest(purpose, message)))
    }

    /// The Ed25519 secret key, for a transport that authenticates peers itself.
    pub fn secret_key(&self) -> [u8; 32] {
        self.signing_key.to_bytes()
    }

    /// The deployment's shared key, which seals frames on links that do not authenticate peers.
    pub(crate) fn link_key(&self) -> &[u8; 32] {
        &self.link_key
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("certificate", &self.certificate)
            .finish_non_exhaustive()
    }
}

/// What a signature covers: the message, bound to its purpose.
pub(crate) fn signed_digest(purpose: &str, message: &[u8]) -> [u8; 32] {
    blake3::derive_key(purpose, message)
}

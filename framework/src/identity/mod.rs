//! Who belongs to a deployment, and the keys that prove it.

mod birth;
mod certificate;
mod decree;
pub mod files;
mod issuer;
mod link_key;
mod roster;

use std::fmt;

pub use birth::Birth;
pub use certificate::{Certificate, CertificateError, DeploymentId, Role, Subject, Tier};
pub(crate) use decree::Lines;
use decree::Order;
pub use decree::{Decree, Line};
use ed25519_dalek::{Signer, SigningKey};
pub use issuer::Issuer;
pub(crate) use link_key::{Grant, LinkSecrets};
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

/// All that one node needs to take part: its keys, its certificate and the roster so far.
#[derive(Clone)]
pub struct Credentials {
    signing_key: SigningKey,
    link_secrets: LinkSecrets,
    certificate: Certificate,
    decrees: Vec<Decree>,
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

    /// The roster with which the node starts.
    pub fn decrees(&self) -> &[Decree] {
        &self.decrees
    }

    /// Adds the certificates of founding nodes.
    #[must_use]
    pub fn with_peers(mut self, peers: impl IntoIterator<Item = Certificate>) -> Self {
        self.decrees.extend(peers.into_iter().map(|peer| Decree(Order::Found(Box::new(peer)))));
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

    pub(crate) fn link_secrets(&self) -> &LinkSecrets {
        &self.link_secrets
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

use ed25519_dalek::SigningKey;

use super::{Certificate, Credentials, DeploymentId, Subject};

/// The key that admits nodes to a deployment. It stays off the nodes.
pub struct Issuer {
    pub(super) key: SigningKey,
}

impl Issuer {
    /// The issuer that 32 secret, random bytes stand for.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self { key: SigningKey::from_bytes(&secret) }
    }

    /// The deployment that this issuer defines.
    pub fn deployment(&self) -> DeploymentId {
        DeploymentId(self.key.verifying_key())
    }

    /// Admits one node, whose key is 32 secret, random bytes.
    pub fn issue(&self, subject: Subject, node_secret: [u8; 32]) -> Credentials {
        let signing_key = SigningKey::from_bytes(&node_secret);
        Credentials {
            certificate: Certificate::issue(&self.key, subject, signing_key.verifying_key()),
            link_key: blake3::derive_key("muster link key v1", self.key.as_bytes()),
            signing_key,
            peers: Vec::new(),
        }
    }

    /// Admits the founding nodes, each of which knows all the others.
    pub fn found(&self, nodes: impl IntoIterator<Item = (Subject, [u8; 32])>) -> Vec<Credentials> {
        let nodes: Vec<_> =
            nodes.into_iter().map(|(subject, key)| self.issue(subject, key)).collect();
        let roster: Vec<_> = nodes.iter().map(|node| node.certificate.clone()).collect();
        nodes.into_iter().map(|node| node.with_peers(roster.iter().cloned())).collect()
    }
}

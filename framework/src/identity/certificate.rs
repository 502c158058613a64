use std::fmt;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{NodeId, Signature, signed_digest};

const PURPOSE: &str = "muster certificate v1";

/// The issuer's word that a key belongs to a node. It has no dates, so it needs no clock.
///
/// A deserialised certificate is only a claim until [`Certificate::verify`] accepts it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    deployment: DeploymentId,
    subject: Subject,
    key: VerifyingKey,
    signature: Signature,
}

impl Certificate {
    pub(super) fn issue(issuer: &SigningKey, subject: Subject, key: VerifyingKey) -> Self {
        let signature = Signature(issuer.sign(&digest(&subject, &key)));
        Self { deployment: DeploymentId(issuer.verifying_key()), subject, key, signature }
    }

    /// Checks that the issuer of `deployment` signed this certificate.
    pub fn verify(&self, deployment: DeploymentId) -> Result<(), CertificateError> {
        // The name is the sender's to choose, and ends up in warnings.
        let name = || self.name().escape_debug().take(Subject::NAME_BYTES_MAX).collect();
        if self.deployment != deployment {
            return Err(CertificateError::Stranger {
                name: name(),
                deployment: self.deployment.to_string(),
            });
        }
        let signed =
            deployment.0.verify_strict(&digest(&self.subject, &self.key), &self.signature.0);
        signed.map_err(|_| CertificateError::Forged { name: name() })
    }

    /// Whether this node made `signature` with [`Credentials::sign`](super::Credentials::sign).
    pub fn signed(&self, purpose: &str, message: &[u8], signature: &Signature) -> bool {
        self.key.verify_strict(&signed_digest(purpose, message), &signature.0).is_ok()
    }

    /// The deployment that the certificate claims.
    pub fn deployment(&self) -> DeploymentId {
        self.deployment
    }

    /// What the certificate says about its node.
    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.subject.id
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.subject.name
    }

    /// The node's Ed25519 public key.
    pub fn public_key(&self) -> [u8; 32] {
        self.key.to_bytes()
    }

    pub(crate) fn verifying_key(&self) -> &VerifyingKey {
        &self.key
    }
}

/// What a certificate says about its node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subject {
    /// The short id that goes on the wire.
    pub id: NodeId,
    /// The name that people see.
    pub name: String,
    /// The region in which the node works.
    pub region: String,
    /// The node's authority.
    pub tier: Tier,
    /// Whether the node stays or passes through.
    pub role: Role,
}

impl Subject {
    /// The longest name of a node or region.
    pub const NAME_BYTES_MAX: usize = 64;

    /// A resident node of the lowest tier, in region `r1`.
    pub fn new(id: NodeId, name: impl Into<String>) -> Self {
        Self { id, name: name.into(), region: "r1".into(), tier: Tier::Node, role: Role::Resident }
    }
}

/// A level of authority. A higher tier outranks a lower one.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// Speaks for itself.
    Node,
    /// Speaks for a connected group.
    Cluster,
    /// Speaks for the deployment.
    Fleet,
    /// The people in charge.
    Command,
}

/// How a node takes part.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Stays on site and may vote.
    Resident,
    /// Comes and goes, as a drone does, and never votes.
    Passing,
}

/// Names a deployment: its issuer's public key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeploymentId(pub(super) VerifyingKey);

impl fmt::Display for DeploymentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        data_encoding::HEXLOWER.encode_write(&self.0.as_bytes()[..6], f)
    }
}

/// Why a certificate or a decree was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum CertificateError {
    #[error("node {name} belongs to another deployment ({deployment})")]
    Stranger { name: String, deployment: String },
    #[error("the certificate of node {name} was not signed by this deployment's issuer")]
    Forged { name: String },
    #[error("node {name} has the id or name of node {holder}, but another certificate")]
    Taken { name: String, holder: String },
    #[error("the roster is full ({limit} nodes)")]
    RosterFull { limit: usize },
    #[error("node {name} has been revoked")]
    Revoked { name: String },
    #[error("a change to the roster was not signed by this deployment's issuer")]
    ForgedDecree,
    #[error("a change to the roster is damaged, or from a later release")]
    UnreadableDecree,
}

fn digest(subject: &Subject, key: &VerifyingKey) -> [u8; 32] {
    let bytes = postcard::to_stdvec(&(subject, key.as_bytes())).expect("plain data serialises");
    signed_digest(PURPOSE, &bytes)
}

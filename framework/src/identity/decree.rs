use std::collections::BTreeMap;

use ed25519_dalek::{Signer, SigningKey};
use serde::{Deserialize, Serialize};

use super::link_key::Grant;
use super::{Certificate, CertificateError, DeploymentId, NodeId, Signature, signed_digest};

const REVOCATION: &str = "muster revocation v1";
const GRANTS: &str = "muster grants v1";

/// One change to the roster. The issuer signed it, so it may come from anyone.
///
/// A decree is only a claim until [`Roster::obey`](super::Roster::obey) accepts it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decree(pub(super) Order);

/// A later release adds variants and changes none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Order {
    /// Admits a node that every folder has listed from the start, and nobody need be told of.
    Found(Box<Certificate>),
    Enrol(Box<Certificate>),
    Revoke(NodeId, Line, Signature),
    Grant(Vec<Grant>, Signature),
}

impl Decree {
    /// The decree as bytes, to keep or hand on.
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    /// Reads what [`Decree::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CertificateError> {
        let decree = postcard::from_bytes::<Self>(bytes).ok();
        decree.filter(|it| it.to_bytes() == bytes).ok_or(CertificateError::UnreadableDecree)
    }

    /// The node that the decree revokes, if it does.
    pub fn revokes(&self) -> Option<NodeId> {
        if let Order::Revoke(node, ..) = self.0 { Some(node) } else { None }
    }

    pub(crate) fn enrols(&self) -> Option<NodeId> {
        if let Order::Enrol(certificate) = &self.0 { Some(certificate.id()) } else { None }
    }

    pub(crate) fn is_founding(&self) -> bool {
        matches!(self.0, Order::Found(_))
    }

    pub(super) fn revocation(issuer: &SigningKey, node: NodeId, line: Line) -> Self {
        let signature = Signature(issuer.sign(&digest(REVOCATION, &(node, &line))));
        Self(Order::Revoke(node, line, signature))
    }

    pub(super) fn grants(issuer: &SigningKey, grants: Vec<Grant>) -> Self {
        let signature = Signature(issuer.sign(&digest(GRANTS, &grants)));
        Self(Order::Grant(grants, signature))
    }

    pub(super) fn certificate(&self) -> Option<&Certificate> {
        match &self.0 {
            Order::Found(certificate) | Order::Enrol(certificate) => Some(certificate),
            Order::Revoke(..) | Order::Grant(..) => None,
        }
    }

    pub(super) fn verify(&self, deployment: DeploymentId) -> Result<(), CertificateError> {
        let (digest, signature) = match &self.0 {
            Order::Found(it) | Order::Enrol(it) => return it.verify(deployment),
            Order::Revoke(node, line, signature) => (digest(REVOCATION, &(node, line)), signature),
            Order::Grant(grants, signature) => (digest(GRANTS, grants), signature),
        };
        let signed = deployment.0.verify_strict(&digest, &signature.0);
        signed.map_err(|_| CertificateError::ForgedDecree)
    }
}

/// Where a revoked node's writes end: for each of its starts, the last counter that stands.
///
/// It counts writes instead of time, so the node's own timestamps cannot move it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line(BTreeMap<u32, u64>);

impl Line {
    /// The line just after these writes, each an incarnation and a counter.
    pub fn after(writes: impl IntoIterator<Item = (u32, u64)>) -> Self {
        let mut line = Self::default();
        line.raise(writes);
        line
    }

    /// The last write that stands of each start, as an incarnation and a counter.
    pub fn last_writes(&self) -> impl Iterator<Item = (u32, u64)> {
        self.0.iter().map(|(incarnation, counter)| (*incarnation, *counter))
    }

    pub(crate) fn raise(&mut self, writes: impl IntoIterator<Item = (u32, u64)>) {
        for (incarnation, counter) in writes {
            let last = self.0.entry(incarnation).or_default();
            *last = counter.max(*last);
        }
    }

    pub(crate) fn keeps(&self, incarnation: u32, counter: u64) -> bool {
        self.0.get(&incarnation).is_some_and(|last| counter <= *last)
    }
}

/// Each revoked node's line.
pub(crate) type Lines = BTreeMap<NodeId, Line>;

fn digest(purpose: &str, text: &impl Serialize) -> [u8; 32] {
    signed_digest(purpose, &encode(text))
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data serialises")
}

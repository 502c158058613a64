use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::{Certificate, CertificateError, Credentials, DeploymentId, NodeId};

type Certificates = BTreeMap<NodeId, Arc<Certificate>>;

/// The verified certificates that a node knows, its own included. Clones share one list.
#[derive(Debug, Clone)]
pub struct Roster {
    deployment: DeploymentId,
    certificates: watch::Sender<Certificates>,
}

impl Roster {
    /// The most nodes in one deployment.
    pub const NODES_MAX: usize = 1024;

    pub(crate) fn new(credentials: &Credentials) -> Result<Self, CertificateError> {
        let roster = Self {
            deployment: credentials.certificate.deployment(),
            certificates: watch::Sender::default(),
        };
        for certificate in [&credentials.certificate].into_iter().chain(&credentials.peers) {
            roster.admit(certificate)?;
        }
        Ok(roster)
    }

    /// Verifies a certificate, and adds it if it is new.
    pub fn admit(&self, certificate: &Certificate) -> Result<(), CertificateError> {
        if self.get(certificate.id()).is_some_and(|known| *known == *certificate) {
            return Ok(());
        }
        certificate.verify(self.deployment)?;
        let mut outcome = Ok(());
        self.certificates.send_if_modified(|known| {
            outcome = insert(known, certificate);
            outcome.is_ok()
        });
        outcome
    }

    /// The deployment to which every listed node belongs.
    pub fn deployment(&self) -> DeploymentId {
        self.deployment
    }

    /// One node's certificate.
    pub fn get(&self, node: NodeId) -> Option<Arc<Certificate>> {
        self.certificates.borrow().get(&node).cloned()
    }

    /// The certificate of the node called `name`.
    pub fn find(&self, name: &str) -> Option<Arc<Certificate>> {
        self.certificates.borrow().values().find(|known| known.name() == name).cloned()
    }

    /// A node's name, or its id where the node is unknown.
    pub fn name(&self, node: NodeId) -> String {
        self.get(node).map_or_else(|| node.to_string(), |known| known.name().to_owned())
    }

    /// Every certificate, by id.
    pub fn certificates(&self) -> Vec<Arc<Certificate>> {
        self.certificates.borrow().values().cloned().collect()
    }

    /// Every id, in order.
    pub fn ids(&self) -> Vec<NodeId> {
        self.certificates.borrow().keys().copied().collect()
    }

    /// Follows the list as it changes.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<NodeId, Arc<Certificate>>> {
        self.certificates.subscribe()
    }
}

fn insert(known: &mut Certificates, new: &Certificate) -> Result<(), CertificateError> {
    match known.values().find(|old| old.id() == new.id() || old.name() == new.name()) {
        Some(old) if **old == *new => Ok(()),
        Some(old) => {
            Err(CertificateError::Taken { name: new.name().into(), holder: old.name().into() })
        }
        None if known.len() >= Roster::NODES_MAX => {
            Err(CertificateError::RosterFull { limit: Roster::NODES_MAX })
        }
        None => {
            known.insert(new.id(), Arc::new(new.clone()));
            Ok(())
        }
    }
}

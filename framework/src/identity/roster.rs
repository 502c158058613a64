use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::decree::{Lines, Order};
use super::link_key::Grant;
use super::{Certificate, CertificateError, Credentials, Decree, DeploymentId, NodeId};

type Certificates = BTreeMap<NodeId, Arc<Certificate>>;

/// Who belongs to a deployment, as far as one node knows. Clones share one list.
///
/// It follows from a set of [`Decree`]s, in whatever order they came. A revoked node is no longer
/// a member, and only [`Roster::name`] and [`Roster::signer`] still know it.
#[derive(Debug, Clone)]
pub struct Roster(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    deployment: DeploymentId,
    /// The node whose roster this is. Every part of it relies on finding it among the members.
    own: Option<NodeId>,
    members: watch::Sender<Certificates>,
    register: watch::Sender<Register>,
}

#[derive(Debug, Default)]
struct Register {
    decrees: Vec<Decree>,
    /// Of members and of the revoked.
    certificates: Certificates,
    lines: Arc<Lines>,
    /// Each node's latest.
    grants: BTreeMap<NodeId, Grant>,
}

impl Roster {
    /// The most nodes in one deployment, revoked ones included.
    pub const NODES_MAX: usize = 1024;

    /// The roster that `decrees` make, as the issuer keeps it.
    pub fn of(deployment: DeploymentId, decrees: &[Decree]) -> Result<Self, CertificateError> {
        Self::build(deployment, None, decrees)
    }

    pub(crate) fn new(credentials: &Credentials) -> Result<Self, CertificateError> {
        let Credentials { certificate, decrees, .. } = credentials;
        let roster = Self::build(certificate.deployment(), Some(certificate.id()), decrees)?;
        roster.obey(&Decree(Order::Found(Box::new(certificate.clone()))))?;
        Ok(roster)
    }

    /// Checks that a certificate is a member's, and adds it if it is new.
    pub fn admit(&self, certificate: &Certificate) -> Result<(), CertificateError> {
        if self.get(certificate.id()).is_some_and(|known| *known == *certificate) {
            return Ok(());
        }
        self.obey(&Decree(Order::Enrol(Box::new(certificate.clone()))))?;
        if self.is_revoked(certificate.id()) {
            return Err(CertificateError::Revoked { name: certificate.name().into() });
        }
        Ok(())
    }

    /// Verifies a decree, and carries it out in this roster alone.
    pub fn obey(&self, decree: &Decree) -> Result<(), CertificateError> {
        let Shared { deployment, own, members, register } = &*self.0;
        if register.borrow().holds(decree) {
            return Ok(());
        }
        decree.verify(*deployment)?;
        let mut outcome = Ok(());
        register.send_if_modified(|register| {
            let is_new = !register.holds(decree);
            if is_new {
                outcome = register.add(decree, *own);
            }
            is_new && outcome.is_ok()
        });
        if let Some(node) = decree.certificate().map(Certificate::id).or(decree.revokes()) {
            members.send_if_modified(|members| {
                match self.signer(node).filter(|_| !self.is_revoked(node)) {
                    Some(certificate) => members.insert(node, certificate).is_none(),
                    None => members.remove(&node).is_some(),
                }
            });
        }
        outcome
    }

    /// The deployment to which every listed node belongs.
    pub fn deployment(&self) -> DeploymentId {
        self.0.deployment
    }

    /// One member's certificate.
    pub fn get(&self, node: NodeId) -> Option<Arc<Certificate>> {
        self.0.members.borrow().get(&node).cloned()
    }

    /// The certificate that checks what a node signed, whether or not it has been revoked since.
    pub fn signer(&self, node: NodeId) -> Option<Arc<Certificate>> {
        self.0.register.borrow().certificates.get(&node).cloned()
    }

    /// The certificate of the member called `name`.
    pub fn find(&self, name: &str) -> Option<Arc<Certificate>> {
        self.0.members.borrow().values().find(|known| known.name() == name).cloned()
    }

    /// A node's name, or its id where the node is unknown.
    pub fn name(&self, node: NodeId) -> String {
        self.signer(node).map_or_else(|| node.to_string(), |known| known.name().to_owned())
    }

    /// The id of the node called `name`, whether or not it has been revoked.
    pub fn id(&self, name: &str) -> Option<NodeId> {
        let register = self.0.register.borrow();
        register.certificates.values().find(|known| known.name() == name).map(|known| known.id())
    }

    /// Every member's certificate, by id.
    pub fn certificates(&self) -> Vec<Arc<Certificate>> {
        self.0.members.borrow().values().cloned().collect()
    }

    /// Every member's id, in order.
    pub fn ids(&self) -> Vec<NodeId> {
        self.0.members.borrow().keys().copied().collect()
    }

    /// An id above that of every node so far.
    pub fn next_id(&self) -> NodeId {
        let Register { certificates, lines, .. } = &*self.0.register.borrow();
        let last = certificates.keys().chain(lines.keys()).max();
        NodeId(last.map_or(1, |last| last.0.saturating_add(1)))
    }

    /// Whether another node has been revoked.
    pub fn is_revoked(&self, node: NodeId) -> bool {
        self.0.register.borrow().lines.contains_key(&node)
    }

    /// The other nodes that have been revoked, in order.
    pub fn revoked(&self) -> Vec<NodeId> {
        self.lines().keys().copied().collect()
    }

    /// The decrees that still matter, in the order in which they came.
    pub fn decrees(&self) -> Vec<Decree> {
        let Register { decrees, grants, .. } = &*self.0.register.borrow();
        let is_latest = |grant: &Grant| grants.get(&grant.node) == Some(grant);
        let matters = |decree: &&Decree| match &decree.0 {
            Order::Grant(grants, _) => grants.iter().any(is_latest),
            _ => true,
        };
        decrees.iter().filter(matters).cloned().collect()
    }

    /// Follows the members as they change.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<NodeId, Arc<Certificate>>> {
        self.0.members.subscribe()
    }

    /// Calls `act` now, and again after every new decree. It never returns.
    pub async fn follow(&self, mut act: impl FnMut()) {
        let mut decrees = self.0.register.subscribe();
        act();
        while decrees.changed().await.is_ok() {
            act();
        }
    }

    pub(crate) fn lines(&self) -> Arc<Lines> {
        self.0.register.borrow().lines.clone()
    }

    /// The latest key of sealed links that the issuer is known to have wrapped for a node.
    pub(crate) fn grant(&self, node: NodeId) -> Option<Grant> {
        self.0.register.borrow().grants.get(&node).copied()
    }

    fn build(
        deployment: DeploymentId,
        own: Option<NodeId>,
        decrees: &[Decree],
    ) -> Result<Self, CertificateError> {
        let (members, register) = Default::default();
        let roster = Self(Arc::new(Shared { deployment, own, members, register }));
        decrees.iter().try_for_each(|decree| roster.obey(decree))?;
        Ok(roster)
    }
}

impl Register {
    fn holds(&self, decree: &Decree) -> bool {
        match decree.certificate() {
            Some(new) => self.certificates.get(&new.id()).is_some_and(|known| **known == *new),
            None => self.decrees.contains(decree),
        }
    }

    fn add(&mut self, decree: &Decree, own: Option<NodeId>) -> Result<(), CertificateError> {
        match &decree.0 {
            Order::Found(certificate) | Order::Enrol(certificate) => self.certify(certificate)?,
            Order::Revoke(node, ..) if Some(*node) == own => {}
            Order::Revoke(node, line, _) => {
                Arc::make_mut(&mut self.lines).entry(*node).or_default().raise(line.last_writes());
                self.grants.remove(node);
            }
            Order::Grant(grants, _) => {
                for grant in grants.iter().filter(|grant| !self.lines.contains_key(&grant.node)) {
                    let latest = self.grants.entry(grant.node).or_insert(*grant);
                    if latest.epoch < grant.epoch {
                        *latest = *grant;
                    }
                }
            }
        }
        self.decrees.push(decree.clone());
        Ok(())
    }

    fn certify(&mut self, new: &Certificate) -> Result<(), CertificateError> {
        let mut known = self.certificates.values();
        if let Some(old) = known.find(|old| old.id() == new.id() || old.name() == new.name()) {
            return Err(CertificateError::Taken {
                name: new.name().into(),
                holder: old.name().into(),
            });
        }
        if self.certificates.len() >= Roster::NODES_MAX {
            return Err(CertificateError::RosterFull { limit: Roster::NODES_MAX });
        }
        self.certificates.insert(new.id(), Arc::new(new.clone()));
        Ok(())
    }
}

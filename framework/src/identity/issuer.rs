use ed25519_dalek::SigningKey;

use super::decree::Order;
use super::link_key::{LinkSecrets, Seed};
use super::{
    Certificate, CertificateError, Credentials, Decree, DeploymentId, Line, NodeId, Roster, Subject,
};

/// So many grants, their signature and the entry around them fit one radio frame.
const GRANTS_PER_DECREE: usize = 3;

/// The key that admits nodes to a deployment, and revokes them. It stays off the nodes.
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

    /// Certifies one node that knows no other. Its key is 32 secret, random bytes.
    pub fn issue(&self, subject: Subject, node_secret: [u8; 32]) -> Credentials {
        let signing_key = SigningKey::from_bytes(&node_secret);
        let certificate = Certificate::issue(&self.key, subject, signing_key.verifying_key());
        let link_secrets = self.link_secrets(&certificate);
        Credentials { signing_key, link_secrets, certificate, decrees: Vec::new() }
    }

    /// Admits the founding nodes, each of which knows all the others.
    pub fn found(&self, nodes: impl IntoIterator<Item = (Subject, [u8; 32])>) -> Vec<Credentials> {
        let nodes: Vec<_> =
            nodes.into_iter().map(|(subject, key)| self.issue(subject, key)).collect();
        let roster: Vec<_> = nodes.iter().map(|node| node.certificate.clone()).collect();
        nodes.into_iter().map(|node| node.with_peers(roster.iter().cloned())).collect()
    }

    /// Adds a node to `roster`. Once it runs, it makes itself known to the others.
    pub fn enrol(
        &self,
        roster: &Roster,
        subject: Subject,
        node_secret: [u8; 32],
    ) -> Result<Credentials, CertificateError> {
        let credentials = self.issue(subject, node_secret);
        roster.obey(&Decree(Order::Enrol(Box::new(credentials.certificate.clone()))))?;
        for decree in self.grants(&roster.revoked(), &[&credentials.certificate]) {
            roster.obey(&decree)?;
        }
        Ok(Credentials { decrees: roster.decrees(), ..credentials })
    }

    /// Revokes a node in `roster`, and replaces the key of sealed links for all the others. Any
    /// member can then [proclaim](crate::trust::Trust::proclaim) the decrees that this returns.
    ///
    /// Revoking a node again can move its `line` forward, but never back.
    pub fn revoke(
        &self,
        roster: &Roster,
        node: NodeId,
        line: Line,
    ) -> Result<Vec<Decree>, CertificateError> {
        let revocation = Decree::revocation(&self.key, node, line);
        roster.obey(&revocation)?;
        let members = roster.certificates();
        let members: Vec<_> =
            members.iter().map(AsRef::as_ref).filter(|it| it.id() != node).collect();
        let mut decrees = self.grants(&roster.revoked(), &members);
        decrees.iter().try_for_each(|decree| roster.obey(decree))?;
        decrees.push(revocation);
        Ok(decrees)
    }

    /// The key depends on who is revoked and on nothing else, so the issuer need not keep it.
    fn grants(&self, revoked: &[NodeId], members: &[&Certificate]) -> Vec<Decree> {
        let epoch = revoked.len() as u16;
        let revoked: Vec<_> = revoked.iter().flat_map(|node| node.0.to_be_bytes()).collect();
        let seed = self.derive("muster epoch seed v1", &revoked);
        let seed: &Seed = seed.first_chunk().expect("a key is longer than a seed");
        let grant =
            |member: &&Certificate| self.link_secrets(member).wrap(member.id(), epoch, seed);
        let batches = members.chunks(GRANTS_PER_DECREE).filter(|_| epoch > 0);
        batches.map(|batch| Decree::grants(&self.key, batch.iter().map(grant).collect())).collect()
    }

    fn link_secrets(&self, node: &Certificate) -> LinkSecrets {
        LinkSecrets {
            founding: self.derive("muster link key v1", &[]),
            wrapping: self.derive("muster wrapping key v1", &node.public_key()),
        }
    }

    fn derive(&self, purpose: &str, input: &[u8]) -> [u8; 32] {
        blake3::derive_key(purpose, &[self.key.as_bytes(), input].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn founded(issuer: &Issuer) -> Vec<Credentials> {
        issuer.found((1..=5).map(|n| (Subject::new(NodeId(n.into()), format!("n{n}")), [n; 32])))
    }

    #[test]
    fn only_the_remaining_nodes_can_open_each_new_key() {
        let issuer = Issuer::from_secret([7; 32]);
        let mut nodes = founded(&issuer);
        let roster = Roster::new(&nodes[0]).unwrap();
        let mut keys = vec![nodes[0].link_secrets.founding];
        for revoked in [5, 4] {
            issuer.revoke(&roster, NodeId(revoked), Line::default()).unwrap();
            let subject = Subject::new(roster.next_id(), format!("after {revoked}"));
            nodes.push(issuer.enrol(&roster, subject, [revoked as u8 + 10; 32]).unwrap());
            let grants: Vec<_> = roster.ids().iter().map(|id| roster.grant(*id).unwrap()).collect();
            let key = nodes[0].link_secrets.open(&grants[0]).unwrap();
            for node in &nodes {
                let opened: Vec<_> =
                    grants.iter().flat_map(|it| node.link_secrets.open(it)).collect();
                assert_eq!(opened, Vec::from_iter(roster.get(node.id()).map(|_| key)));
            }
            assert!(!keys.contains(&key));
            keys.push(key);
        }
    }

    #[test]
    fn decrees_are_pinned_and_none_survives_an_altered_bit() {
        let issuer = Issuer::from_secret([7; 32]);
        let nodes = founded(&issuer);
        let [roster, other] = [0, 1].map(|index| Roster::new(&nodes[index]).unwrap());
        let decrees = issuer.revoke(&roster, NodeId(5), Line::after([(9, 300)])).unwrap();
        let bytes: Vec<_> = decrees.iter().map(Decree::to_bytes).collect();
        assert_eq!(bytes[2][..6], [2, 5, 1, 9, 0xac, 2]);
        assert_eq!(&blake3::hash(&bytes.concat()).to_hex()[..16], "d3857ea41b2fb0d7");
        for bytes in &bytes[1..] {
            for at in 0..bytes.len() {
                let mut altered = bytes.clone();
                altered[at] ^= 1 << (at % 8);
                assert!(Decree::from_bytes(&altered).and_then(|it| other.obey(&it)).is_err());
            }
        }
        assert_eq!((other.ids().len(), other.grant(NodeId(4))), (5, None));
    }
}

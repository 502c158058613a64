//! Votes on a high-stakes decision, and the certificate that enough of them make.
//!
//! Any two quorums share more than a third of the roster, and an honest node votes one way. So
//! opposite certificates cannot both exist unless more than a third of the nodes lie.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::evidence::{decode, encode};
use super::{QuorumConfig, Reputations};
use crate::NodeId;
use crate::identity::{Credentials, Roster, Signature};

const PURPOSE: &str = "muster vote v1";

/// One node's signed choice on a motion.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    ballot: Ballot,
    signature: Signature,
}

/// A vote carries its voter's view of the others. A certificate then needs no other evidence, and
/// whoever assembles it cannot leave out what speaks against a voter.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ballot {
    pub(super) motion: String,
    pub(super) choice: String,
    pub(super) voter: NodeId,
    /// Mesh time, in seconds.
    pub(super) cast_at: u64,
    pub(super) cluster: String,
    pub(super) reputations: Reputations,
    pub(super) uncorroborated: BTreeSet<NodeId>,
}

impl Ballot {
    pub(super) fn sign(self, credentials: &Credentials) -> Vote {
        Vote { signature: credentials.sign(PURPOSE, &encode(&self)), ballot: self }
    }
}

impl Vote {
    /// What was voted on.
    pub fn motion(&self) -> &str {
        &self.ballot.motion
    }

    /// What was chosen.
    pub fn choice(&self) -> &str {
        &self.ballot.choice
    }

    /// Who chose it.
    pub fn voter(&self) -> NodeId {
        self.ballot.voter
    }

    /// When, since the Unix epoch.
    pub fn cast_at(&self) -> Duration {
        Duration::from_secs(self.ballot.cast_at)
    }

    /// Whether its voter is or was in `roster`, and signed it.
    pub fn is_authentic(&self, roster: &Roster) -> bool {
        roster
            .signer(self.voter())
            .is_some_and(|voter| voter.signed(PURPOSE, &encode(&self.ballot), &self.signature))
    }
}

/// Proof that a quorum made one choice on a motion. It is only a claim until it is verified.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QuorumCertificate {
    /// Never empty.
    votes: Vec<Vote>,
}

impl QuorumCertificate {
    /// How many of `nodes` must vote alike: ⌈2n/3⌉ + 1, and at most all.
    pub fn size(nodes: usize) -> usize {
        ((2 * nodes).div_ceil(3) + 1).min(nodes)
    }

    /// What was voted on.
    pub fn motion(&self) -> &str {
        self.votes[0].motion()
    }

    /// What was chosen.
    pub fn choice(&self) -> &str {
        self.votes[0].choice()
    }

    /// The votes.
    pub fn votes(&self) -> &[Vote] {
        &self.votes
    }

    /// The certificate as bytes, to keep or hand on.
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(&self.votes)
    }

    /// Reads what [`QuorumCertificate::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, QuorumError> {
        let votes = decode::<Vec<Vote>>(bytes)
            .filter(|votes| (1..=Roster::NODES_MAX).contains(&votes.len()));
        votes.map(|votes| Self { votes }).ok_or(QuorumError::Unreadable)
    }

    /// Checks the certificate. It needs no network, no clock and no other facts. The votes of
    /// revoked nodes do not count.
    pub fn verify(&self, roster: &Roster, config: &QuorumConfig) -> Result<(), QuorumError> {
        let mut voters = BTreeSet::new();
        for vote in &self.votes {
            let alike = (vote.motion(), vote.choice()) == (self.motion(), self.choice());
            if !alike || !voters.insert(vote.voter()) || !vote.is_authentic(roster) {
                return Err(QuorumError::BadVote(roster.name(vote.voter())));
            }
        }
        let members = self.votes.iter().filter(|vote| !roster.is_revoked(vote.voter()));
        judge(&members.collect::<Vec<_>>(), roster, config)
    }

    /// The earliest certificate among authentic votes for one choice, or what the nearest lacks.
    pub(super) fn assemble(
        mut votes: Vec<&Vote>,
        roster: &Roster,
        config: &QuorumConfig,
    ) -> Result<Self, QuorumError> {
        votes.sort_by_key(|vote| (vote.cast_at(), vote.voter()));
        let mut nearest =
            (0, QuorumError::TooFew { votes: 0, needed: Self::size(roster.ids().len()) });
        for (start, first) in votes.iter().enumerate() {
            let window = votes[start..]
                .iter()
                .take_while(|vote| vote.cast_at() - first.cast_at() <= config.window);
            let latest: BTreeMap<_, _> = window.map(|vote| (vote.voter(), *vote)).collect();
            let window: Vec<_> = latest.into_values().collect();
            match judge(&window, roster, config) {
                Ok(()) => return Ok(Self { votes: window.into_iter().cloned().collect() }),
                Err(lack) if window.len() >= nearest.0 => nearest = (window.len(), lack),
                Err(_) => {}
            }
        }
        Err(nearest.1)
    }
}

/// Why some votes are not a quorum.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum QuorumError {
    #[error("it is not a quorum certificate, or is one from a later release")]
    Unreadable,
    #[error("the vote of {0} is forged, repeated, or for something else")]
    BadVote(String),
    #[error("it has {votes} of the {needed} votes that it needs")]
    TooFew { votes: usize, needed: usize },
    #[error("its votes were not all cast within {}", humantime::format_duration(*.0))]
    Scattered(Duration),
    #[error("only {voters} of its voters were recently corroborated, and it needs {needed}")]
    Uncorroborated { voters: usize, needed: usize },
    #[error("its voters hold {percent} % of the reputation, and it needs {needed} %")]
    Reputation { percent: u32, needed: u32 },
    #[error("too many of its votes come from one cluster (see trust.quorum.several_clusters)")]
    OneCluster,
}

/// Whether authentic votes, alike and from different voters, meet the five conditions.
fn judge(votes: &[&Vote], roster: &Roster, config: &QuorumConfig) -> Result<(), QuorumError> {
    let nodes = roster.ids();
    let needed = QuorumCertificate::size(nodes.len());
    if votes.len() < needed {
        return Err(QuorumError::TooFew { votes: votes.len(), needed });
    }
    let times = || votes.iter().map(|vote| vote.cast_at());
    if times().max().unwrap_or_default() - times().min().unwrap_or_default() > config.window {
        return Err(QuorumError::Scattered(config.window));
    }

    // Liars are fewer than half of any quorum, so its majority and its median are honest.
    let doubters =
        |node| votes.iter().filter(|vote| vote.ballot.uncorroborated.contains(&node)).count();
    let counted: Vec<_> =
        votes.iter().filter(|vote| 2 * doubters(vote.voter()) < votes.len()).collect();
    if counted.len() < needed {
        return Err(QuorumError::Uncorroborated { voters: counted.len(), needed });
    }
    let reputation = |node| {
        let mut views: Vec<_> = votes.iter().map(|vote| vote.ballot.reputations.of(node)).collect();
        views.select_nth_unstable(votes.len() / 2).1.points()
    };
    let held: u32 = counted.iter().map(|vote| reputation(vote.voter())).sum();
    let percent = 100 * held / nodes.into_iter().map(reputation).sum::<u32>().max(1);
    if percent < config.reputation_percent {
        return Err(QuorumError::Reputation { percent, needed: config.reputation_percent });
    }

    let mut clusters = BTreeMap::<_, usize>::new();
    for vote in &counted {
        let region = roster.get(vote.voter()).map(|voter| voter.subject().region.clone());
        *clusters.entry((region, &vote.ballot.cluster)).or_default() += 1;
    }
    let elsewhere = counted.len() - clusters.into_values().max().unwrap_or(0);
    if config.several_clusters && 4 * elsewhere < needed {
        return Err(QuorumError::OneCluster);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::{Issuer, Subject};
    use crate::trust::Reputation;

    /// Votes of the first `voters` of 47 nodes, which `edit` may change before they are signed.
    fn verify(
        voters: usize,
        edit: impl Fn(&mut Ballot),
    ) -> (QuorumCertificate, Roster, Result<(), QuorumError>) {
        let node = |n: u8| (Subject::new(NodeId(n.into()), format!("n{n}")), [n; 32]);
        let nodes = Issuer::from_secret([0; 32]).found((1..=47).map(node));
        let roster = Roster::new(&nodes[0]).unwrap();
        let vote = |node: &Credentials| {
            let mut ballot = Ballot {
                motion: "search".into(),
                choice: "stop".into(),
                voter: node.id(),
                cast_at: 100,
                cluster: (node.id().0 % 3).to_string(),
                reputations: Reputations::default(),
                uncorroborated: BTreeSet::new(),
            };
            edit(&mut ballot);
            ballot.sign(node)
        };
        let certificate = QuorumCertificate { votes: nodes[..voters].iter().map(vote).collect() };
        let outcome = certificate
            .verify(&roster, &QuorumConfig { reputation_percent: 70, ..QuorumConfig::default() });
        (certificate, roster, outcome)
    }

    #[test]
    fn each_of_the_five_conditions_is_needed() {
        let lack = |voters, edit: &dyn Fn(&mut Ballot)| {
            verify(voters, edit).2.err().map(|lack| lack.to_string())
        };
        assert_eq!(lack(33, &|_| ()), None);
        assert_eq!(lack(32, &|_| ()).unwrap(), "it has 32 of the 33 votes that it needs");
        assert!(
            lack(33, &|ballot| ballot.cast_at = 30 * u64::from(ballot.voter.0))
                .unwrap()
                .contains("within 15m")
        );
        assert!(
            lack(33, &|ballot| ballot.uncorroborated = [NodeId(5)].into())
                .unwrap()
                .starts_with("only 32")
        );
        let doubt = |ballot: &mut Ballot| {
            ballot.reputations = Reputations::compute([].into_iter(), &[1, 2, 3].map(NodeId))
        };
        assert!(lack(33, &doubt).unwrap().contains("hold 68 %"));
        assert!(
            lack(33, &|ballot| ballot.cluster = (ballot.voter.0 < 9).to_string())
                .unwrap()
                .contains("one cluster")
        );
    }

    #[test]
    fn a_third_of_the_roster_cannot_disqualify_the_other_voters() {
        let slander = |ballot: &mut Ballot| {
            if ballot.voter.0 <= 15 {
                ballot.uncorroborated = (16..=47).map(NodeId).collect();
                let victims: Vec<_> = ballot.uncorroborated.iter().copied().collect();
                ballot.reputations = Reputations::compute([].into_iter(), &victims);
                assert_eq!(ballot.reputations.of(NodeId(20)), Reputation::NONE);
            }
        };
        assert_eq!(verify(33, slander).2, Ok(()));
    }

    #[test]
    fn an_altered_or_padded_certificate_is_refused() {
        let (certificate, roster, _) = verify(40, |_| ());
        let reread = QuorumCertificate::from_bytes(&certificate.to_bytes()).unwrap();
        assert_eq!(reread.verify(&roster, &QuorumConfig::default()), Ok(()));
        assert!(
            certificate.to_bytes().starts_with(b"\x01\x28\x06search\x04stop\x01\x64\x011\x00\x00")
        );

        let mut altered = certificate.clone();
        altered.votes.iter_mut().for_each(|vote| vote.ballot.choice = "go on".into());
        let mut padded = certificate.clone();
        padded.votes[1] = padded.votes[0].clone();
        for forged in [altered, padded] {
            assert_eq!(
                forged.verify(&roster, &QuorumConfig::default()),
                Err(QuorumError::BadVote("n1".into()))
            );
        }
        assert_eq!(QuorumCertificate::from_bytes(&[1, 0]), Err(QuorumError::Unreadable));
    }
}

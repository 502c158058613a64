//! Casting and counting votes, which spread as facts.

use std::collections::{BTreeMap, BTreeSet};

use super::evidence::{decode, encode};
use super::quorum::{Ballot, QuorumCertificate, QuorumError, Vote};
use super::{Shared, Trust};
use crate::facts::{Collection, Receipt, Record, WriteError};
use crate::identity::Roster;
use crate::{NodeId, Priority};

/// One record for each motion, with one slot for each voter.
pub(super) const VOTES: Collection =
    Collection::new("|", Priority::Safety).with_history().authority();
/// The longest motion or choice.
const NAME_BYTES_MAX: usize = 128;

/// The state of a vote, as far as this node knows.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Motion {
    /// Who has voted for each choice.
    pub voters: BTreeMap<String, BTreeSet<NodeId>>,
    /// The certificate, or what the choice with the most votes still lacks.
    pub outcome: Result<QuorumCertificate, QuorumError>,
}

/// Why a vote was not cast.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum VoteError {
    #[error(
        "a motion and a choice must each have 1 to {NAME_BYTES_MAX} bytes, and no control character"
    )]
    BadName,
    #[error("this node has already voted {0:?}; to decide again, use a new motion")]
    AlreadyVoted(String),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl Trust {
    /// Votes on a high-stakes decision. A vote cannot be changed, but casting it again renews it,
    /// for when the others come later than `trust.quorum.window`.
    pub async fn vote(&self, motion: &str, choice: &str) -> Result<Receipt, VoteError> {
        let Shared { context, facts, decisions, .. } = &*self.0;
        if [motion, choice].iter().any(|name| {
            !(1..=NAME_BYTES_MAX).contains(&name.len()) || name.contains(char::is_control)
        }) {
            return Err(VoteError::BadName);
        }
        let _lock = facts.lock(&VOTES, motion).await;
        let earlier = facts
            .record(&VOTES, motion)
            .map(|record| votes_of(&record, context.roster(), context.id()));
        if let Some(other) = earlier.iter().flatten().find(|vote| vote.choice() != choice) {
            return Err(VoteError::AlreadyVoted(other.choice().into()));
        }
        let ballot = Ballot {
            motion: motion.into(),
            choice: choice.into(),
            voter: context.id(),
            cast_at: context.clock().now().as_secs(),
            cluster: decisions.cluster().id,
            reputations: (*facts.reputations()).clone(),
            uncorroborated: self.0.uncorroborated(),
        };
        let vote = encode(&ballot.sign(context.credentials()));
        Ok(facts.write(VOTES.change(motion).set(context.id().0.to_string(), vote)).await?)
    }

    /// The state of a vote, once anyone has voted.
    pub fn motion(&self, motion: &str) -> Option<Motion> {
        let (record, roster) = (self.0.facts.record(&VOTES, motion)?, self.0.context.roster());
        let votes: Vec<_> =
            roster.ids().into_iter().flat_map(|voter| votes_of(&record, roster, voter)).collect();
        let mut voters = BTreeMap::<String, BTreeSet<_>>::new();
        for vote in &votes {
            voters.entry(vote.choice().into()).or_default().insert(vote.voter());
        }
        let mut choices: Vec<_> = voters.iter().collect();
        choices.sort_by_key(|(_, voters)| std::cmp::Reverse(voters.len()));
        let outcomes = choices.into_iter().map(|(choice, _)| {
            let alike = votes.iter().filter(|vote| vote.choice() == choice).collect();
            QuorumCertificate::assemble(alike, roster, &self.0.config.quorum)
        });
        let outcome = outcomes
            .reduce(|best, next| if best.is_err() && next.is_ok() { next } else { best })?;
        Some(Motion { voters, outcome })
    }

    /// Up to `limit` motions' names, in order, from just after `after`, and how many there are.
    pub fn motions(&self, after: Option<&str>, limit: usize) -> (Vec<String>, usize) {
        let records = self.0.facts.list(&VOTES, after, limit);
        (records.iter().map(|record| record.key().to_owned()).collect(), self.0.facts.count(&VOTES))
    }
}

/// Every authentic vote of one node on the motion that `record` holds.
pub(super) fn votes_of(record: &Record, roster: &Roster, voter: NodeId) -> Vec<Vote> {
    let own =
        record.history(&voter.0.to_string()).into_iter().filter(|version| version.node() == voter);
    let votes = own.filter_map(|version| decode::<Vote>(version.value()));
    votes
        .filter(|vote| {
            vote.voter() == voter && vote.motion() == record.key() && vote.is_authentic(roster)
        })
        .collect()
}

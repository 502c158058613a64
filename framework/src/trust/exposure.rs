//! Finds the pairs of signatures that no honest node makes.

use super::motion::{self, VOTES};
use super::quorum::Vote;
use crate::NodeId;
use crate::facts::{Collection, Entry, Facts};
use crate::identity::Roster;

/// Two different things that one node signed for one slot. Anyone with the roster can check both.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Exposure {
    /// Two choices on one motion.
    Votes(Box<[Vote; 2]>),
    /// Two decisions under one counter, so that each side of a split would see only its own.
    Decisions([Entry; 2]),
}

impl Exposure {
    /// The node that signed both.
    pub fn node(&self) -> NodeId {
        match self {
            Self::Votes(votes) => votes[0].voter(),
            Self::Decisions(entries) => entries[0].dot().writer.node,
        }
    }

    pub(super) fn what(&self) -> String {
        match self {
            Self::Votes(votes) => format!("votes on {:?}", votes[0].motion()),
            Self::Decisions(entries) => format!("decisions on {:?}", entries[0].key()),
        }
    }
}

/// The pair, if any, that `entry` completes. Both halves are history, so every node finds it.
pub(super) fn find(facts: &Facts, roster: &Roster, entry: &Entry) -> Option<Exposure> {
    let lasting = |entry: &Entry| entry.handling().authority && entry.handling().history;
    if !lasting(entry) {
        return None;
    }
    let record =
        facts.record(&Collection::named(entry.collection(), entry.priority()), entry.key())?;
    if entry.collection() == VOTES.name() {
        let votes = motion::votes_of(&record, roster, entry.dot().writer.node);
        let other = votes.iter().find(|vote| vote.choice() != votes[0].choice())?;
        return Some(Exposure::Votes(Box::new([votes[0].clone(), other.clone()])));
    }
    let twin = record
        .entries()
        .iter()
        .find(|other| other.dot() == entry.dot() && *other != entry && lasting(other))?;
    Some(Exposure::Decisions([twin.clone(), entry.clone()]))
}

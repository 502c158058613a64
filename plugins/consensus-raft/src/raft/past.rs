//! Whether a node still has the history that its peers remember. No I/O.
//!
//! Each start of a node adds a random number to a list on its disk. Before a node exchanges
//! anything else with a peer, it shows the list, and the peer looks for the number that it saw
//! last. A wiped disk, an old image and a copy all lack that number.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeSet;

use muster::NodeId;
use serde::{Deserialize, Serialize};

use super::types::Life;

/// A peer that has missed more starts than this can no longer judge.
const STARTS_KEPT: usize = 32;

/// Who a node is in its group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Past {
    pub(super) life: Life,
    pub(super) origin: Origin,
    starts: u64,
    /// The random numbers of the last starts, latest first.
    incarnations: Vec<u32>,
}

/// How a group began. Members of different origins do not mix their logs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Origin {
    /// How often the group was founded anew after losing its quorum.
    pub(super) epoch: u16,
    pub(super) founders: BTreeSet<Life>,
}

/// What a node shows a peer, as of the start of its session.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub(super) past: Past,
    pub(super) reach: Reach,
    /// Whether it holds anything from a leader, as of now.
    pub(super) established: bool,
}

/// The answer to a [`Greeting`].
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub(super) greeting: Greeting,
    /// If the greeter has lost its past, the latest generation that the host knows it to have had.
    pub(super) lost: Option<u32>,
}

/// How far a life has got. Neither figure can fall.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Reach {
    pub(super) term: u64,
    pub(super) log_len: u64,
}

/// The last start of a peer that this node has seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub(super) life: Life,
    starts: u64,
    incarnation: u32,
}

/// What to do about a peer's origin.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Kinship {
    Same,
    /// This node takes the peer's.
    Adopt,
    /// The peer will take this node's.
    Prevail,
    /// Both have decided things, and only an operator can choose between them.
    Divided,
}

impl Past {
    pub(super) fn blank(node: NodeId, founders: BTreeSet<Life>) -> Self {
        let origin = Origin { epoch: 0, founders };
        Self { life: Life::first(node), origin, starts: 0, incarnations: Vec::new() }
    }

    /// Notes a start. It must be on disk before any peer sees it.
    pub(super) fn start(&mut self, incarnation: u32) {
        self.starts += 1;
        self.incarnations.insert(0, incarnation);
        self.incarnations.truncate(STARTS_KEPT);
    }

    /// Gives up the present life for one later than it and than `generation`.
    pub(super) fn renounce(&mut self, generation: u32, nonce: u32) {
        self.life.generation = self.life.generation.max(generation).saturating_add(1);
        self.life.nonce = nonce;
    }

    pub(super) fn sighting(&self) -> Sighting {
        let incarnation = self.incarnations.first().copied().unwrap_or_default();
        Sighting { life: self.life, starts: self.starts, incarnation }
    }

    /// Whether this history continues the one that was `seen`, in which the node got as far as
    /// the life `latest`.
    pub(super) fn continues(&self, latest: Life, seen: Option<Sighting>) -> bool {
        if self.life != latest {
            return self.life.generation > latest.generation;
        }
        seen.filter(|seen| seen.life == self.life).is_none_or(|seen| {
            self.starts.checked_sub(seen.starts).is_some_and(|since| {
                self.incarnations.get(since as usize).is_none_or(|then| *then == seen.incarnation)
            })
        })
    }
}

impl Reach {
    pub(super) fn covers(self, known: Self) -> bool {
        self.term >= known.term && self.log_len >= known.log_len
    }
}

impl Greeting {
    pub(super) fn kinship(&self, peer: &Self) -> Kinship {
        let (ours, theirs) = (&self.past.origin, &peer.past.origin);
        if ours == theirs {
            return Kinship::Same;
        }
        if ours.epoch == theirs.epoch && self.established && peer.established {
            return Kinship::Divided;
        }
        // Nodes enrolled later know longer rosters, so the shorter list is the original.
        let rank = |greeting: &Self| {
            let Origin { epoch, founders } = greeting.past.origin.clone();
            (epoch, greeting.established, Reverse((founders.len(), founders)))
        };
        match rank(self).cmp(&rank(peer)) {
            Ordering::Less => Kinship::Adopt,
            _ => Kinship::Prevail,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(incarnations: impl IntoIterator<Item = u32>) -> Past {
        let mut past = Past::blank(NodeId(2), BTreeSet::new());
        incarnations.into_iter().for_each(|incarnation| past.start(incarnation));
        past
    }

    #[test]
    fn only_a_history_with_the_last_seen_start_continues() {
        let seen = started([10, 11]).sighting();
        let continues = |past: Past| past.continues(seen.life, Some(seen));
        assert!(continues(started([10, 11])));
        assert!(continues(started([10, 11, 12, 13])));
        assert!(continues(started(10..100)), "too many starts ago to judge");
        assert!(!continues(started([20])), "wiped");
        assert!(!continues(started([10, 21])), "an old image");
        assert!(!continues(started([10, 21, 22])), "an old image that restarted unseen");
    }

    #[test]
    fn a_later_life_is_accepted_and_ends_the_earlier() {
        let (old, mut new, mut twin) = (started([10]), started([20]), started([30]));
        new.renounce(0, 7);
        twin.renounce(0, 8);
        assert!(new.continues(old.life, Some(old.sighting())));
        assert!(!old.continues(new.life, None));
        assert!(!twin.continues(new.life, Some(new.sighting())));
    }

    #[test]
    fn origins_rank_by_epoch_then_by_use_then_by_age() {
        let greeting = |epoch, founders: u64, established| {
            let mut past = started([1]);
            past.origin = Origin { epoch, founders: (1..=founders).map(Life::from).collect() };
            Greeting { past, reach: Reach::default(), established }
        };
        for (loser, winner) in [
            (greeting(0, 3, true), greeting(1, 1, true)),
            (greeting(0, 3, false), greeting(0, 5, true)),
            (greeting(0, 5, false), greeting(0, 3, false)),
        ] {
            assert_eq!(loser.kinship(&winner), Kinship::Adopt);
            assert_eq!(winner.kinship(&loser), Kinship::Prevail);
        }
        assert_eq!(greeting(0, 3, true).kinship(&greeting(0, 5, true)), Kinship::Divided);
    }
}

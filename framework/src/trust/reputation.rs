//! Reputation, as a pure function of the witnesses' opinions. Integers keep all nodes in step.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Verdict;
use crate::NodeId;

const FULL: u32 = 1000;
/// What is left after a denial: four in a row make a node distrusted.
const KEPT_PERCENT: u32 = 70;
/// How much of what is missing a confirmation gives back.
const REGAINED_PERCENT: u32 = 4;
const DISTRUSTED_BELOW: u32 = 250;
/// How often witnesses are weighed again by the reputations of the round before.
const ROUNDS_MAX: usize = 8;

/// How far a node is believed. It falls fast and recovers slowly.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Reputation(u16);

impl Reputation {
    /// Nothing speaks against the node.
    pub const FULL: Self = Self(FULL as u16);
    /// The node is not believed at all.
    pub const NONE: Self = Self(0);

    /// From 0 to 1.
    pub fn weight(self) -> f64 {
        f64::from(self.points()) / f64::from(FULL)
    }

    /// Whether the node's values give way to any other's.
    pub fn is_distrusted(self) -> bool {
        self.points() < DISTRUSTED_BELOW
    }

    pub(super) fn points(self) -> u32 {
        FULL.min(self.0.into())
    }

    pub(super) fn after(self, verdict: Verdict) -> Self {
        let points = match verdict {
            Verdict::Confirmed => {
                self.points() + ((FULL - self.points()) * REGAINED_PERCENT).div_ceil(100)
            }
            Verdict::Denied => self.points() * KEPT_PERCENT / 100,
        };
        Self(points as u16)
    }
}

/// The reputations that are less than full.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reputations(BTreeMap<NodeId, Reputation>);

impl Reputations {
    /// Each node gets the median of the opinions about it, weighted by the witnesses' own
    /// reputations, so that those who are caught lying can neither slander nor vouch.
    pub(super) fn compute(
        opinions: impl Iterator<Item = (NodeId, NodeId, Reputation)>,
        exposed: &[NodeId],
    ) -> Self {
        let mut by_subject = BTreeMap::<_, Vec<_>>::new();
        for (subject, witness, opinion) in
            opinions.filter(|(subject, witness, _)| subject != witness)
        {
            by_subject.entry(subject).or_default().push((opinion, witness));
        }
        by_subject.values_mut().for_each(|opinions| opinions.sort());
        let exposed = || exposed.iter().map(|node| (*node, Reputation::NONE));
        let mut current = Self(exposed().collect());
        for _ in 0..ROUNDS_MAX {
            let judged = by_subject
                .iter()
                .filter_map(|(subject, opinions)| Some((*subject, current.median(opinions)?)));
            let next = Self(
                judged
                    .filter(|(_, reputation)| *reputation < Reputation::FULL)
                    .chain(exposed())
                    .collect(),
            );
            if next == current {
                break;
            }
            current = next;
        }
        current
    }

    pub(crate) fn of(&self, node: NodeId) -> Reputation {
        self.0.get(&node).copied().unwrap_or(Reputation::FULL)
    }

    /// The lowest opinion that a majority holds or undercuts. One witness is never enough.
    fn median(&self, ascending: &[(Reputation, NodeId)]) -> Option<Reputation> {
        let total: u32 = ascending.iter().map(|(_, witness)| self.of(*witness).points()).sum();
        let mut weight = 0;
        let tipping = ascending.iter().find(|(_, witness)| {
            weight += self.of(*witness).points();
            weight > FULL.max(total / 2)
        });
        tipping.map(|(opinion, _)| *opinion)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_falls_fast_and_recovers_slowly() {
        let steps = |from, verdict| {
            std::iter::successors(Some(from), move |r: &Reputation| Some(r.after(verdict)))
        };
        assert_eq!(
            steps(Reputation::FULL, Verdict::Denied).position(Reputation::is_distrusted),
            Some(4)
        );
        let recovery =
            steps(Reputation(240), Verdict::Confirmed).position(|r| r == Reputation::FULL);
        assert!((80..120).contains(&recovery.unwrap()), "{recovery:?}");
    }

    #[test]
    fn one_witness_cannot_ruin_a_node() {
        let opinions = [(NodeId(1), NodeId(2), Reputation::NONE)];
        assert_eq!(Reputations::compute(opinions.into_iter(), &[]), Reputations::default());
    }

    #[test]
    fn liars_who_outnumber_the_honest_around_one_node_cannot_ruin_it() {
        let (honest, liars) = (1..=6, 7..=9);
        let mut opinions = Vec::new();
        for liar in liars.clone() {
            opinions.extend(honest.clone().map(|witness| (liar, witness, Reputation::NONE)));
            opinions.extend(liars.clone().map(|friend| (liar, friend, Reputation::FULL)));
            opinions.push((1, liar, Reputation::NONE));
        }
        opinions.push((1, 2, Reputation::FULL));
        let reputations = Reputations::compute(
            opinions.into_iter().map(|(s, w, r)| (NodeId(s), NodeId(w), r)),
            &[],
        );
        assert_eq!(reputations.0.keys().map(|node| node.0).collect::<Vec<_>>(), [7, 8, 9]);
    }
}

//! Provisional decisions: signed facts, of which a pure function picks the one that stands.
//!
//! A resource has one record with one slot. A decision replaces those that its maker had seen, so
//! the slot's live versions are the decisions that were made apart.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::claim::{Claim, Outcome, Refusal, Resource, Standing};
use super::format::{decode, encode};
use super::ledger::{Final, TOKENS_PER_VERSION, Verb};
use crate::facts::{Change, Collection, Record, Version};
use crate::identity::Tier;
use crate::{NodeId, Priority};

pub(super) const PROVISIONAL: Collection =
    Collection::new("!", Priority::Mission).with_history().authority();
pub(super) const SLOT: &str = "d";

/// A token ends in its maker's id, so that nodes which are apart give out different ones.
const TOKENS_PER_TURN: u64 = 1000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Provisional {
    /// Who gets the resource. `None` releases it.
    pub(super) holder: Option<String>,
    pub(super) token: u64,
    /// The token of the decision that this one replaces, or 0.
    pub(super) after: u64,
    /// The version of the last final decision that its maker knew, or 0.
    pub(super) base: u64,
    pub(super) grounds: Grounds,
}

/// What ranks a provisional decision against another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Grounds {
    /// The node that asked.
    pub(super) by: NodeId,
    pub(super) priority: Priority,
    /// The tier of the node that asked.
    pub(super) tier: Tier,
    /// Whether it was drawn by lot, with no contact at all.
    pub(super) by_lot: bool,
}

impl Provisional {
    /// The decision in a version, unless it is unsigned or unreadable.
    pub(super) fn read(version: &Version<'_>) -> Option<Self> {
        decode(version.value()).ok().filter(|_| version.is_signed())
    }

    pub(super) fn change(&self, resource: &Resource) -> Change {
        PROVISIONAL.change(resource.key()).set(SLOT, encode(self))
    }

    pub(super) fn claim(&self) -> Option<Claim> {
        let holder = self.holder.clone()?;
        Some(Claim { holder, token: self.token, standing: Standing::Provisional })
    }

    /// The greater rank wins. The tie-break is the token, so that it keeps growing where it can.
    pub(super) fn rank(&self) -> (bool, Reverse<Priority>, Tier, u64, Option<&String>) {
        let Grounds { priority, tier, .. } = self.grounds;
        (self.holder.is_some(), Reverse(priority), tier, self.token, self.holder.as_ref())
    }
}

/// All that bears on who holds one resource now.
#[derive(Debug, Default)]
pub(super) struct Position {
    pub(super) latest: Option<Final>,
    /// The provisional decisions that no other provisional one has replaced.
    pub(super) heads: Vec<Provisional>,
    /// Whether the claim in `latest` was released where it had been granted provisionally.
    released: bool,
}

impl Position {
    pub(super) fn new(latest: Option<Final>, record: Option<&Record>) -> Self {
        let Some(record) = record else { return Self { latest, ..Self::default() } };
        // A grant can be ratified before the news of its release arrives. The release, and what
        // was decided after it, then stand on the ratification.
        let release = latest.as_ref().and_then(Final::token).and_then(|it| release_of(record, it));
        let version = latest.as_ref().map_or(0, |latest| latest.version);
        let head = |made: Version<'_>| {
            let head = Provisional::read(&made)?;
            let continues = release.is_some_and(|it| it.dot() == made.dot() || made.follows(&it));
            Some(if continues {
                Provisional { base: head.base.max(version), ..head }
            } else {
                head
            })
        };
        let heads = record.versions(SLOT).into_iter().filter_map(head).collect();
        Self { latest, heads, released: release.is_some() }
    }

    /// The claim to show. A provisional decision stands in for a final claim only while
    /// `cut_off`, that is, while no final decision can be had.
    pub(super) fn claim(&self, cut_off: bool) -> Option<Claim> {
        match (self.final_claim(), self.winner()) {
            (None, Some(winner)) => winner.claim(),
            (Some(_), Some(winner)) if cut_off => winner.claim(),
            (claim, _) => claim,
        }
    }

    /// The version of the last final decision, or 0.
    pub(super) fn version(&self) -> u64 {
        self.latest.as_ref().map_or(0, |latest| latest.version)
    }

    /// No token given out so far is above this.
    pub(super) fn highest_token(&self) -> u64 {
        let floor = self.version().saturating_mul(TOKENS_PER_VERSION);
        self.heads.iter().map(|head| head.token).fold(floor, u64::max)
    }

    /// The provisional decision that stands. Any final decision that its maker had not seen
    /// beats it.
    pub(super) fn winner(&self) -> Option<&Provisional> {
        self.open().max_by_key(|head| head.rank())
    }

    /// Whether `token` is that of a provisional decision which no final one has followed.
    pub(super) fn is_provisional(&self, token: u64) -> bool {
        self.open().any(|head| head.token == token)
    }

    /// What a group with a quorum has to decide so that nothing provisional is left.
    pub(super) fn unsettled(&self) -> Option<Verb> {
        if let Some(Claim { token, .. }) = self.final_claim().filter(|_| self.released) {
            return Some(Verb::Release { token });
        }
        let Provisional { holder, token, base, .. } = self.winner()?.clone();
        Some(Verb::Ratify { holder: holder?, token, base })
    }

    /// The answer of a cut-off `maker` to a request, and the decision to record if it is new.
    pub(super) fn decide(
        &self,
        verb: &Verb,
        grounds: Grounds,
        maker: NodeId,
    ) -> (Outcome, Option<Provisional>) {
        let current = self.claim(true);
        let holder = match (verb, current.clone()) {
            (Verb::Claim { holder, .. }, Some(claim)) if claim.holder == *holder => {
                return (Ok(Some(claim)), None);
            }
            (Verb::Claim { replacing, .. }, Some(claim)) if *replacing != Some(claim.token) => {
                return (Err(Refusal::Held(claim)), None);
            }
            (Verb::Claim { holder, .. }, _) => Some(holder.clone()),
            (Verb::Release { token }, Some(claim)) if self.opens(&claim, *token) => None,
            (Verb::Release { .. }, _) => return (Err(Refusal::StaleToken), None),
            (Verb::Ratify { .. } | Verb::Cede { .. }, _) => return (Err(Refusal::NoQuorum), None),
        };
        let after = self.winner().map(|winner| winner.token).or(current.map(|claim| claim.token));
        let (after, base) = (after.unwrap_or(0), self.version());
        let decision = Provisional { holder, token: self.next_token(maker), after, base, grounds };
        (Ok(decision.claim()), Some(decision))
    }

    fn final_claim(&self) -> Option<Claim> {
        self.latest.as_ref().and_then(Final::claim)
    }

    fn open(&self) -> impl Iterator<Item = &Provisional> {
        self.heads.iter().filter(|head| head.base >= self.version())
    }

    /// Whether `token` releases `claim`. A holder that was granted it on two sides has two tokens.
    fn opens(&self, claim: &Claim, token: u64) -> bool {
        let twin = |head: &Provisional| head.holder.as_ref() == Some(&claim.holder);
        claim.token == token || self.open().any(|head| head.token == token && twin(head))
    }

    fn next_token(&self, maker: NodeId) -> u64 {
        let turn = (self.highest_token() / TOKENS_PER_TURN + 1).saturating_mul(TOKENS_PER_TURN);
        turn.saturating_add(maker.0.into())
    }
}

/// The provisional release of the provisional grant with `token`, if there is one.
pub(super) fn release_of(record: &Record, token: u64) -> Option<Version<'_>> {
    let is_provisional = !token.is_multiple_of(TOKENS_PER_VERSION);
    let history = if is_provisional { record.history(SLOT) } else { Vec::new() };
    history.into_iter().rfind(|version| {
        Provisional::read(version).is_some_and(|it| it.holder.is_none() && it.after == token)
    })
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;
    use crate::decisions::ledger::Ledger;
    use crate::decisions::ledger::tests::{claim, order};

    pub(in crate::decisions) const PLAIN: Grounds =
        Grounds { by: NodeId(1), priority: Priority::Mission, tier: Tier::Node, by_lot: false };

    fn made(position: &Position, verb: &Verb, grounds: Grounds, maker: u16) -> Provisional {
        position.decide(verb, grounds, NodeId(maker)).1.unwrap()
    }

    fn finally_held_by(holder: &str) -> Option<Final> {
        Ledger::default().apply(order(claim(holder))).1.added
    }

    #[test]
    fn priority_outranks_tier_which_outranks_the_token_in_any_order() {
        let free = Position::default();
        let urgent =
            made(&free, &claim("urgent"), Grounds { priority: Priority::Safety, ..PLAIN }, 1);
        let senior = made(&free, &claim("senior"), Grounds { tier: Tier::Command, ..PLAIN }, 2);
        let (low, high) = (made(&free, &claim("z"), PLAIN, 3), made(&free, &claim("a"), PLAIN, 4));
        let ranked = [urgent, senior, high, low];
        for best in 0..ranked.len() {
            let mut position =
                Position { latest: None, heads: ranked[best..].to_vec(), released: false };
            for _ in best..ranked.len() {
                position.heads.rotate_left(1);
                assert_eq!(position.claim(false), ranked[best].claim());
            }
        }
    }

    #[test]
    fn a_final_grant_beats_and_fences_a_provisional_one() {
        let grounds = Grounds { priority: Priority::Safety, tier: Tier::Command, ..PLAIN };
        let head = made(&Position::default(), &claim("b"), grounds, 999);
        let position =
            Position { latest: finally_held_by("a"), heads: vec![head.clone()], released: false };
        let shown = position.claim(true).unwrap();
        assert_eq!((&*shown.holder, shown.standing), ("a", Standing::Final));
        assert!(shown.token > head.token);
        assert_eq!(position.unsettled(), None);
    }

    #[test]
    fn a_stand_in_shows_only_while_cut_off() {
        let mut position =
            Position { latest: finally_held_by("a"), heads: vec![], released: false };
        let held = position.claim(true).unwrap();
        let refused = position.decide(&claim("b"), PLAIN, NodeId(4));
        assert_eq!(refused, (Err(Refusal::Held(held.clone())), None));

        let replace = Verb::Claim { holder: "b".into(), replacing: Some(held.token) };
        position.heads.push(made(&position, &replace, PLAIN, 4));
        assert_eq!(position.claim(true).unwrap().standing, Standing::Provisional);
        assert_eq!(position.claim(false), Some(held));
    }

    #[test]
    fn a_losers_token_releases_nothing_but_a_twins_does() {
        let free = Position::default();
        let heads =
            [("b", 1), ("a", 2), ("a", 3)].map(|(to, at)| made(&free, &claim(to), PLAIN, at));
        let position = Position { latest: None, heads: heads.to_vec(), released: false };
        let release = |head: &Provisional| {
            position.decide(&Verb::Release { token: head.token }, PLAIN, NodeId(1)).0
        };
        assert_eq!(heads.each_ref().map(release), [Err(Refusal::StaleToken), Ok(None), Ok(None)]);
    }

    #[test]
    fn decisions_keep_their_format() {
        let decision = made(&Position::default(), &claim("a"), PLAIN, 4);
        assert_golden(&decision, "01010161ec07000001010000");
    }
}

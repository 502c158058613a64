//! Claims by lot, for nodes that may have no contact at all.
//!
//! Each contender acts with a probability that balances the cost of doing a task twice against
//! that of nobody doing it. Its draw is a fact: a token of intent to whoever hears it in time,
//! and evidence for the next draws.

use std::collections::BTreeMap;

use rand::RngExt as _;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::claim::{Outcome, Refusal};
use super::format::{decode, encode};
use super::ledger::Verb;
use super::provisional::Grounds;
use super::view::records;
use super::{Class, Request, Resource, Shared};
use crate::NodeId;
use crate::Priority;
use crate::clock::Timestamp;
use crate::facts::{Collection, Record};

/// A record for each resource, and in it a slot for each node's last draw.
const LOTS: Collection = Collection::new("%", Priority::Mission).permanent().authority();
/// Both weights start as if so many outcomes had been seen, so that one moves them little.
const WEIGHT_AT_FIRST: f64 = 4.0;
/// The part of a request's time for which an intent waits to hear of an earlier one.
const LISTENING_PART: u32 = 5;

/// What doing a task is worth, and what it costs.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Stakes {
    /// What is lost if nobody does it. Above zero.
    pub value: f64,
    /// What is wasted each time that it is done again, in the same unit. Above zero.
    pub cost: f64,
    /// How many nodes draw for it, this one included.
    pub contenders: u16,
    /// How fit this node is for it, from 0 to 1. The default is 1.
    #[serde(default = "fit")]
    pub health: f64,
    /// What share of this node's knowledge may be out of date, from 0 to 1. The default is 0.
    #[serde(default)]
    pub divergence: f64,
}

/// How much waste and omission count. Each grows with every case of it in the audit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Weights {
    /// For a task that was done twice.
    pub waste: f64,
    /// For a task that every contender passed over.
    pub omission: f64,
}

impl Stakes {
    /// The stakes for a fit node whose knowledge is up to date.
    pub fn new(value: f64, cost: f64, contenders: u16) -> Self {
        Self { value, cost, contenders, health: fit(), divergence: 0.0 }
    }

    /// The chance that this node acts.
    pub fn probability(&self, weights: Weights) -> f64 {
        let anyone = 1.0 / (1.0 + weights.waste / weights.omission * (self.cost / self.value));
        let each = 1.0 - (1.0 - anyone).powf(1.0 / f64::from(self.contenders));
        each * self.health * (1.0 - self.divergence)
    }

    fn check(&self) -> Result<(), Refusal> {
        let problem = if ![self.value, self.cost].iter().all(|it| it.is_finite() && *it > 0.0) {
            "value and cost must be above zero"
        } else if ![self.health, self.divergence].iter().all(|it| (0.0..=1.0).contains(it)) {
            "health and divergence must be from 0 to 1"
        } else if self.contenders == 0 {
            "there must be at least one contender"
        } else {
            return Ok(());
        };
        Err(Refusal::Invalid(problem.into()))
    }
}

fn fit() -> f64 {
    1.0
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Draw {
    /// The highest token when the draw was made. A resource that is free again is drawn anew.
    turn: u64,
    intends: bool,
    contenders: u16,
}

impl Shared {
    pub(super) async fn draw(&self, request: Request, stakes: Stakes) -> Outcome {
        stakes.check()?;
        let Request { resource, holder, priority, .. } = request;
        let verb = Verb::Claim { holder, replacing: None };
        let owner = self.owner(&resource).0;
        if self.is_linearizable() && self.has_quorum(&owner) {
            return Ok(self.ask(&resource, Some(verb), priority, false).await?.claim);
        }
        resource.check()?;
        self.deputy(&owner, &resource).ok_or(Refusal::NoQuorum)?;
        let position = self.position(&resource);
        if position.claim(true).is_none() {
            let turn = position.highest_token();
            if !self.intends(&resource, turn, stakes).await? {
                return Ok(None);
            }
            sleep(self.patience() / LISTENING_PART).await;
            if self.first_intent(&resource, turn) != Some(self.context.id()) {
                return Ok(None);
            }
        }
        let grounds = Grounds { by_lot: true, ..self.grounds(priority) };
        self.decide_provisionally(&resource, &verb, grounds).await
    }

    pub(super) fn weights(&self) -> Weights {
        let mut weights = Weights { waste: WEIGHT_AT_FIRST, omission: WEIGHT_AT_FIRST };
        for record in records(&self.facts, &LOTS, "") {
            let draws = draws(&record);
            let passed = |(_, draw): &(Timestamp, Draw)| {
                !draw.intends && usize::from(draw.contenders) <= draws.len()
            };
            if draws.values().all(passed) {
                weights.omission += 1.0;
            } else if let Some(resource) = Resource::from_key(record.key()) {
                let conflicts = self.conflicts(&resource);
                let wasted = conflicts.iter().filter(|it| it.class == Class::Redundant);
                weights.waste += wasted.count() as f64;
            }
        }
        weights
    }

    /// Draws once for each turn, so that asking again does not improve the odds.
    async fn intends(
        &self,
        resource: &Resource,
        turn: u64,
        stakes: Stakes,
    ) -> Result<bool, Refusal> {
        let _lock = self.facts.lock(&LOTS, &resource.key()).await;
        if let Some((_, own)) = self.draws(resource, turn).get(&self.context.id()) {
            return Ok(own.intends);
        }
        let intends = self.first_intent(resource, turn).is_none()
            && self.context.rng().random::<f64>() < stakes.probability(self.weights());
        let draw = Draw { turn, intends, contenders: stakes.contenders };
        let slot = self.context.id().0.to_string();
        self.facts.write(LOTS.change(resource.key()).set(slot, encode(&draw))).await?;
        Ok(intends)
    }

    fn first_intent(&self, resource: &Resource, turn: u64) -> Option<NodeId> {
        let intents = self.draws(resource, turn).into_iter().filter(|(_, (_, draw))| draw.intends);
        intents.min_by_key(|(node, (at, _))| (*at, *node)).map(|(node, _)| node)
    }

    fn draws(&self, resource: &Resource, turn: u64) -> BTreeMap<NodeId, (Timestamp, Draw)> {
        let record = self.facts.record(&LOTS, &resource.key());
        let mut draws = record.as_ref().map(draws).unwrap_or_default();
        draws.retain(|_, (_, draw)| draw.turn == turn);
        draws
    }
}

fn draws(record: &Record) -> BTreeMap<NodeId, (Timestamp, Draw)> {
    let versions = record.slots("").into_values().flatten().filter(|it| it.is_signed());
    versions
        .filter_map(|it| Some((it.node(), (it.timestamp(), decode(it.value()).ok()?))))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;

    #[test]
    fn together_the_contenders_reach_the_target() {
        let even = Weights { waste: 1.0, omission: 1.0 };
        let anyone = |stakes: Stakes, weights| {
            1.0 - (1.0 - stakes.probability(weights)).powi(stakes.contenders.into())
        };
        assert!((anyone(Stakes::new(5.0, 1.0, 6), even) - 5.0 / 6.0).abs() < 1e-12);
        assert!(
            (anyone(Stakes::new(1.0, 3.0, 47), Weights { waste: 3.0, ..even }) - 0.1).abs() < 1e-12
        );
        let weary = Stakes { health: 0.5, divergence: 0.2, ..Stakes::new(1.0, 1.0, 1) };
        assert!((weary.probability(even) - 0.2).abs() < 1e-12);
    }

    #[test]
    fn a_draw_keeps_its_format() {
        assert_golden(&Draw { turn: 5, intends: true, contenders: 3 }, "01050103");
    }
}

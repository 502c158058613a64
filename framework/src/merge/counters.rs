//! Counters. Each writer keeps its running totals in a part of its own.
//!
//! Deleting cannot just empty those parts, because a writer that had not heard of it would bring
//! its whole total back. It notes the totals that it has seen instead, and readers subtract them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Edit, Refusal, Rule, Slots, Written};

/// Starts the name of the part that says how much of a writer's totals is deleted.
const DELETED: char = '-';

/// An update of a counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"add\": 1}")]
pub struct Add<N> {
    /// The amount.
    pub add: N,
}

/// The sum of all that was added, anywhere.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct GrowCounter {}

impl Rule for GrowCounter {
    const NAME: &'static str = "grow-counter";
    type Update = Add<u64>;
    type Value = u64;

    fn read(&self, slots: &Slots<'_>) -> Option<u64> {
        Some(sum(slots)?.clamp(0, u64::MAX.into()) as u64)
    }

    fn update(&self, edit: &mut Edit<'_>, update: Add<u64>) -> Result<(), Refusal> {
        count(edit, Totals(update.add, 0))
    }

    fn delete(&self, edit: &mut Edit<'_>) -> Result<(), Refusal> {
        delete(edit)
    }

    fn is_permanent(&self) -> bool {
        true
    }
}

/// The sum of all that was added or taken away, anywhere. It can go below zero.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct UpDownCounter {}

impl Rule for UpDownCounter {
    const NAME: &'static str = "up-down-counter";
    type Update = Add<i64>;
    type Value = i64;

    fn read(&self, slots: &Slots<'_>) -> Option<i64> {
        Some(sum(slots)?.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    fn update(&self, edit: &mut Edit<'_>, Add { add }: Add<i64>) -> Result<(), Refusal> {
        count(edit, Totals(add.max(0).unsigned_abs(), add.min(0).unsigned_abs()))
    }

    fn delete(&self, edit: &mut Edit<'_>) -> Result<(), Refusal> {
        delete(edit)
    }

    fn is_permanent(&self) -> bool {
        true
    }
}

/// All that one writer has added, and all that it has taken away. Both only grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Totals(u64, u64);

impl Totals {
    fn net(self) -> i128 {
        i128::from(self.0) - i128::from(self.1)
    }
}

/// Adds to a running total that must not wrap.
pub(super) fn grow(total: u64, more: u64) -> Result<u64, Refusal> {
    total.checked_add(more).ok_or_else(|| Refusal::Conflict("the total would overflow".into()))
}

fn count(edit: &mut Edit<'_>, more: Totals) -> Result<(), Refusal> {
    let part = edit.author().own_part();
    let totals = latest(&edit.seen().part(&part));
    edit.set_part(&part, &Totals(grow(totals.0, more.0)?, grow(totals.1, more.1)?))
}

fn delete(edit: &mut Edit<'_>) -> Result<(), Refusal> {
    let counted = undeleted(&edit.seen());
    counted
        .iter()
        .try_for_each(|(writer, (totals, _))| edit.set_part(&format!("{DELETED}{writer}"), totals))
}

fn sum(slots: &Slots<'_>) -> Option<i128> {
    let nets = undeleted(slots).into_values().map(|(totals, deleted)| totals.net() - deleted.net());
    nets.reduce(|sum, net| sum + net)
}

/// The totals of each writer that has counted since the last deletion, and those at the deletion.
fn undeleted<'a>(slots: &Slots<'a>) -> BTreeMap<&'a str, (Totals, Totals)> {
    let parts = slots.parts::<Totals>();
    let writers = parts.iter().filter(|(part, _)| !part.starts_with(DELETED));
    let counted = writers.filter_map(|(writer, totals)| {
        let deleted = parts.get(&*format!("{DELETED}{writer}")).map(|deleted| latest(deleted));
        let totals = latest(totals);
        (Some(totals) > deleted).then(|| (*writer, (totals, deleted.unwrap_or_default())))
    });
    counted.collect()
}

fn latest(totals: &[Written<Totals>]) -> Totals {
    totals.iter().map(|written| written.value).max().unwrap_or_default()
}

//! Facts about wrong timestamps, and what they make of each stamp.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Timestamp;
use super::timestamp::{MICROS_MAX, Micros};
use crate::Priority;
use crate::facts::{Change, Collection, Dot, Record, Writer, key_from_bytes};

/// One record for each writer whose stamps were wrong. It travels first, because it decides
/// conflicts at every priority.
pub(super) const EVIDENCE: Collection = Collection::new("&", Priority::Safety).permanent();

/// What replicated evidence says about wrong timestamps. Equal evidence gives equal corrections.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Corrections {
    /// Each writer's shifts, in the order in which it made them.
    shifts: BTreeMap<Writer, Vec<Shift>>,
    /// For each writer, up to which counter its stamps are held to which ceiling.
    ceilings: BTreeMap<Writer, Vec<(u64, Timestamp)>>,
}

/// The value of a slot. A later format adds a variant.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) enum Evidence {
    /// A writer's word on its own stamps.
    Shift(Shift),
    /// A witness held the writes of `last`'s writer, up to that one, before `ceiling`.
    Quarantine { last: Dot, ceiling: Timestamp },
}

/// The stamps of the writes from `first` to `last` must move by `by`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Shift {
    pub(super) first: u64,
    pub(super) last: u64,
    pub(super) by: Micros,
    /// The times between which the error grew from nothing, if it came by drift.
    pub(super) ramp: Option<(Micros, Micros)>,
}

impl Corrections {
    /// The timestamp that merge rules see for a write.
    pub(crate) fn apply(&self, dot: Dot, timestamp: Timestamp) -> Timestamp {
        let shifted = self.shift(dot, timestamp);
        self.ceiling(dot).map_or(shifted, |ceiling| shifted.min(ceiling))
    }

    /// Whether nobody knows when the write was made, only that its stamp is too late. It loses
    /// to every concurrent write that is not quarantined.
    pub(crate) fn is_quarantined(&self, dot: Dot, timestamp: Timestamp) -> bool {
        self.ceiling(dot).is_some_and(|ceiling| self.shift(dot, timestamp) > ceiling)
    }

    pub(super) fn new(records: &[Record]) -> Self {
        let versions = records.iter().flat_map(|record| record.slots("").into_values().flatten());
        let mut evidence: Vec<(Dot, Evidence)> = versions
            .filter_map(|version| {
                Some((version.dot(), postcard::from_bytes(version.value()).ok()?))
            })
            .collect();
        evidence.sort_by_key(|(dot, _)| *dot);
        let mut corrections = Self::default();
        for (dot, evidence) in &evidence {
            if let Evidence::Shift(shift) = evidence {
                corrections.shifts.entry(dot.writer).or_default().push(*shift);
            }
        }
        for (dot, evidence) in evidence {
            if let Evidence::Quarantine { last, ceiling } = evidence {
                // A witness that proves to have been wrong takes its quarantines with it.
                let ceiling = corrections.shift(dot, ceiling.min(Timestamp::MAX));
                corrections.ceilings.entry(last.writer).or_default().push((last.counter, ceiling));
            }
        }
        corrections
    }

    /// The writers with quarantines against them, and the latest ceiling of each.
    pub(super) fn quarantines(&self) -> impl Iterator<Item = (Writer, Timestamp)> {
        self.ceilings.iter().filter_map(|(writer, ceilings)| {
            Some((*writer, ceilings.iter().map(|(_, ceiling)| *ceiling).max()?))
        })
    }

    fn shift(&self, dot: Dot, timestamp: Timestamp) -> Timestamp {
        let shifts = self.shifts.get(&dot.writer).into_iter().flatten();
        (shifts.filter(|shift| (shift.first..=shift.last).contains(&dot.counter)))
            .fold(timestamp, |timestamp, shift| timestamp.shifted(shift.at(timestamp.micros())))
    }

    fn ceiling(&self, dot: Dot) -> Option<Timestamp> {
        let ceilings = self.ceilings.get(&dot.writer)?.iter();
        ceilings.filter(|(last, _)| dot.counter <= *last).map(|(_, ceiling)| *ceiling).min()
    }
}

impl Shift {
    fn at(&self, time: Micros) -> Micros {
        let by = self.by.clamp(-MICROS_MAX, MICROS_MAX);
        let Some((from, to)) = self.ramp.filter(|(from, to)| from < to) else { return by };
        let (from, to, time) = (i128::from(from), i128::from(to), i128::from(time));
        (i128::from(by) * (time.clamp(from, to) - from) / (to - from)) as Micros
    }
}

impl Evidence {
    /// The write that publishes this evidence about `writer`, in a slot of its own.
    pub(super) fn change(&self, writer: Writer, slot: String) -> Change {
        let key = u64::from(writer.node.0) << 32 | u64::from(writer.incarnation);
        let value = postcard::to_stdvec(self).expect("a vector takes any evidence");
        EVIDENCE.change(key_from_bytes(key.to_be_bytes())).set(slot, value)
    }
}

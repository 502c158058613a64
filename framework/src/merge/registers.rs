//! Rules for a field that each write sets whole.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::slots::canonical;
use super::{Datum, Edit, Refusal, Rule, Slots, Written, rule_over_any_type};

rule_over_any_type! {
    /// Of concurrent values, the one that was written last by mesh time.
    LastWriter<T = Value>
}

impl<T: Datum> Rule for LastWriter<T> {
    const NAME: &'static str = "last-writer";
    type Update = T;
    type Value = T;

    fn read(&self, slots: &Slots<'_>) -> Option<T> {
        values(slots).next_back()
    }

    fn update(&self, edit: &mut Edit<'_>, value: T) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

rule_over_any_type! {
    /// All the concurrent values that differ, oldest first, for a reader to choose from.
    MultiValue<T = Value>
}

impl<T: Datum> Rule for MultiValue<T> {
    const NAME: &'static str = "multi-value";
    type Update = T;
    type Value = Vec<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Vec<T>> {
        let mut seen = BTreeSet::new();
        let distinct: Vec<_> = slots
            .values()
            .into_iter()
            .map(|it| it.value)
            .filter(|value| seen.insert(canonical(value).ok()))
            .collect();
        (!distinct.is_empty()).then_some(distinct)
    }

    fn update(&self, edit: &mut Edit<'_>, value: T) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

rule_over_any_type! {
    /// The greatest of concurrent values. A write that has seen it can still lower it.
    Max<T = f64>
}

impl<T: Datum + PartialOrd> Rule for Max<T> {
    const NAME: &'static str = "max";
    type Update = T;
    type Value = T;

    fn read(&self, slots: &Slots<'_>) -> Option<T> {
        values(slots).reduce(|best, value| if value > best { value } else { best })
    }

    fn update(&self, edit: &mut Edit<'_>, value: T) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

rule_over_any_type! {
    /// The least of concurrent values. A write that has seen it can still raise it.
    Min<T = f64>
}

impl<T: Datum + PartialOrd> Rule for Min<T> {
    const NAME: &'static str = "min";
    type Update = T;
    type Value = T;

    fn read(&self, slots: &Slots<'_>) -> Option<T> {
        values(slots).reduce(|best, value| if value < best { value } else { best })
    }

    fn update(&self, edit: &mut Edit<'_>, value: T) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

/// True only if every concurrent report is.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AllAgree {}

impl Rule for AllAgree {
    const NAME: &'static str = "all-agree";
    type Update = bool;
    type Value = bool;

    fn read(&self, slots: &Slots<'_>) -> Option<bool> {
        // Anyone's no counts, and so does a report that cannot be understood.
        let reports = slots.values::<Value>().into_iter().map(|report| report.value == true);
        reports.reduce(|all, report| all && report)
    }

    fn update(&self, edit: &mut Edit<'_>, report: bool) -> Result<(), Refusal> {
        edit.set(&report)
    }

    /// Pruning the older of two reports could turn a no into a yes.
    fn is_permanent(&self) -> bool {
        true
    }
}

/// The mean of concurrent readings that are close, and otherwise a conflict.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Measurement {
    tolerance: f64,
}

/// The value of a [`Measurement`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measured {
    /// The mean, weighted by reputation, unless the readings conflict.
    pub value: Option<f64>,
    /// Whether they are too far apart, so that someone must measure again.
    pub conflict: bool,
    /// The concurrent readings, oldest first.
    pub readings: Vec<f64>,
}

impl Measurement {
    /// Readings are close when the highest and lowest differ by at most `tolerance`.
    pub fn within(tolerance: f64) -> Self {
        Self { tolerance }
    }
}

impl Rule for Measurement {
    const NAME: &'static str = "measurement";
    type Update = f64;
    type Value = Measured;

    fn read(&self, slots: &Slots<'_>) -> Option<Measured> {
        let believed = slots.believed::<f64>();
        let readings: Vec<_> = believed.iter().map(|reading| reading.value).collect();
        let low = readings.iter().copied().reduce(f64::min)?;
        let high = readings.iter().copied().reduce(f64::max)?;
        // In binary, 1.1 and 1.0 are a little more than 0.1 apart.
        let rounding = f64::EPSILON * low.abs().max(high.abs()).max(self.tolerance);
        let conflict = high - low > self.tolerance + rounding;
        let weight = |reading: &Written<f64>| reading.reputation.weight().max(f64::EPSILON);
        let above_low: f64 = believed.iter().map(|it| (it.value - low) * weight(it)).sum();
        let value = (!conflict).then(|| low + above_low / believed.iter().map(weight).sum::<f64>());
        Some(Measured { value, conflict, readings })
    }

    fn update(&self, edit: &mut Edit<'_>, reading: f64) -> Result<(), Refusal> {
        edit.set(&reading)
    }

    fn check(&self, _durable: bool) -> Result<(), String> {
        let valid = self.tolerance.is_finite() && self.tolerance >= 0.0;
        valid.then_some(()).ok_or_else(|| "the tolerance must be 0 or more".into())
    }
}

/// The concurrent values that are believed, oldest first.
pub(super) fn values<T: Datum>(slots: &Slots<'_>) -> impl DoubleEndedIterator<Item = T> + use<T> {
    slots.believed().into_iter().map(|written| written.value)
}

//! Rules under which each write says how much it should count. The last writer wins a tie.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::registers::values;
use super::{Datum, Edit, Refusal, Rule, Slots, rule_over_any_type};
use crate::identity::Tier;

rule_over_any_type! {
    /// Of concurrent values, the one whose writer was surest.
    ConfidenceWins<T = Value>
}

/// A value, and how sure its writer is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a value and a confidence")]
pub struct Confident<T> {
    /// The value.
    pub value: T,
    /// From 0 to 1.
    pub confidence: f64,
}

impl<T: Datum> Rule for ConfidenceWins<T> {
    const NAME: &'static str = "confidence-wins";
    type Update = Confident<T>;
    type Value = Confident<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Confident<T>> {
        let (confidence, value) = values::<(f64, T)>(slots).max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(Confident { value, confidence })
    }

    fn update(&self, edit: &mut Edit<'_>, update: Confident<T>) -> Result<(), Refusal> {
        if !(0.0..=1.0).contains(&update.confidence) {
            return Err(Refusal::Invalid("the confidence must be from 0 to 1".into()));
        }
        edit.set(&(update.confidence, update.value))
    }
}

rule_over_any_type! {
    /// Of concurrent values, the one of highest priority, and then from the highest tier.
    PriorityThenAuthority<T = Value>
}

/// A value, and how much it matters.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a value and a priority")]
pub struct Prioritised<T> {
    /// The value.
    pub value: T,
    /// The higher wins.
    #[serde(default)]
    pub priority: u8,
}

impl<T: Datum> Rule for PriorityThenAuthority<T> {
    const NAME: &'static str = "priority-then-authority";
    type Update = Prioritised<T>;
    type Value = Prioritised<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Prioritised<T>> {
        let (priority, _, value) = values::<(u8, Tier, T)>(slots).max_by_key(|it| (it.0, it.1))?;
        Some(Prioritised { value, priority })
    }

    /// The tier travels with the value, because nodes need not know the same certificates.
    fn update(&self, edit: &mut Edit<'_>, update: Prioritised<T>) -> Result<(), Refusal> {
        edit.set(&(update.priority, edit.author().tier, update.value))
    }
}

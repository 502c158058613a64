//! Sets. Each element is a part, named by its JSON, so sets are read in that order.

use serde::Deserialize;
use serde_json::Value;

use super::slots::canonical;
use super::{Datum, Edit, Refusal, Rule, Slots, rule_over_any_type};

/// The longest element as JSON, which leaves room in a slot's name for the field's.
const ELEMENT_BYTES_MAX: usize = 400;

/// An update of a set, which adds `A`s and removes `R`s. Removals come first.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object such as {\"add\": [...]}")]
pub struct SetUpdate<A, R = A> {
    /// The elements to add.
    #[serde(default = "Vec::new")]
    pub add: Vec<A>,
    /// The elements to remove.
    #[serde(default = "Vec::new")]
    pub remove: Vec<R>,
}

impl<A, R> SetUpdate<A, R> {
    /// Adds one element.
    pub fn add(element: A) -> Self {
        Self { add: vec![element], remove: Vec::new() }
    }

    /// Removes one element.
    pub fn remove(element: R) -> Self {
        Self { add: Vec::new(), remove: vec![element] }
    }
}

rule_over_any_type! {
    /// All that was ever added.
    GrowSet<T = Value>
}

impl<T: Datum> Rule for GrowSet<T> {
    const NAME: &'static str = "grow-set";
    type Update = SetUpdate<T>;
    type Value = Vec<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Vec<T>> {
        elements(slots)
    }

    fn update(&self, edit: &mut Edit<'_>, update: SetUpdate<T>) -> Result<(), Refusal> {
        if !update.remove.is_empty() {
            return Err(Refusal::Invalid("nothing can be removed from a grow-set".into()));
        }
        mark(edit, &update.add, true)
    }

    fn is_permanent(&self) -> bool {
        true
    }
}

rule_over_any_type! {
    /// A set from which an element is removed for good. Removing beats a concurrent add.
    TwoPhaseSet<T = Value>
}

impl<T: Datum> Rule for TwoPhaseSet<T> {
    const NAME: &'static str = "two-phase-set";
    type Update = SetUpdate<T>;
    type Value = Vec<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Vec<T>> {
        elements(slots)
    }

    fn update(&self, edit: &mut Edit<'_>, update: SetUpdate<T>) -> Result<(), Refusal> {
        for element in &update.add {
            let part = part(element)?;
            if edit.seen().part::<bool>(&part).iter().any(|present| !present.value) {
                return Err(Refusal::Conflict(format!("{part} was removed, and cannot return")));
            }
        }
        mark(edit, &update.add, true)?;
        mark(edit, &update.remove, false)
    }

    fn delete(&self, edit: &mut Edit<'_>) -> Result<(), Refusal> {
        mark(edit, &self.read(&edit.seen()).unwrap_or_default(), false)
    }

    fn is_permanent(&self) -> bool {
        true
    }
}

rule_over_any_type! {
    /// A set in which a removal undoes only the adds that it has seen.
    ObservedRemoveSet<T = Value>
}

impl<T: Datum> Rule for ObservedRemoveSet<T> {
    const NAME: &'static str = "observed-remove-set";
    type Update = SetUpdate<T>;
    type Value = Vec<T>;

    fn read(&self, slots: &Slots<'_>) -> Option<Vec<T>> {
        elements(slots)
    }

    fn update(&self, edit: &mut Edit<'_>, update: SetUpdate<T>) -> Result<(), Refusal> {
        for element in &update.remove {
            let part = part(element)?;
            if !edit.seen().part::<bool>(&part).is_empty() {
                edit.clear_part(&part);
            }
        }
        mark(edit, &update.add, true)
    }
}

/// The elements that every concurrent write marks as present, unless there are none.
fn elements<T: Datum>(slots: &Slots<'_>) -> Option<Vec<T>> {
    let parts = slots.parts::<bool>().into_iter();
    let present = parts.filter(|(_, marks)| marks.iter().all(|present| present.value));
    let elements: Vec<_> =
        present.filter_map(|(part, _)| serde_json::from_str(part).ok()).collect();
    (!elements.is_empty()).then_some(elements)
}

fn mark<T: Datum>(edit: &mut Edit<'_>, elements: &[T], present: bool) -> Result<(), Refusal> {
    elements.iter().try_for_each(|element| edit.set_part(&part(element)?, &present))
}

pub(super) fn part(element: &impl Datum) -> Result<String, Refusal> {
    let too_long =
        || Refusal::Invalid(format!("an element may have at most {ELEMENT_BYTES_MAX} bytes"));
    Some(canonical(element)?).filter(|part| part.len() <= ELEMENT_BYTES_MAX).ok_or_else(too_long)
}

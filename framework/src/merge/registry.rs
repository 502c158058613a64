//! Rules by name, with their types erased to JSON.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::*;
use crate::facts::Record;

/// Lets profiles choose a rule by its name. Pass it to [`register!`](crate::register).
pub struct RuleRegistration {
    name: &'static str,
    parse: Parse,
}

type Parse = fn(Value) -> Result<Arc<dyn AnyRule>, String>;

inventory::collect!(RuleRegistration);

static BUILT_IN: [RuleRegistration; 16] = [
    RuleRegistration::new::<LastWriter>(),
    RuleRegistration::new::<MultiValue>(),
    RuleRegistration::new::<Max<Number>>(),
    RuleRegistration::new::<Min<Number>>(),
    RuleRegistration::new::<AllAgree>(),
    RuleRegistration::new::<Measurement>(),
    RuleRegistration::new::<ConfidenceWins>(),
    RuleRegistration::new::<PriorityThenAuthority>(),
    RuleRegistration::new::<GrowCounter>(),
    RuleRegistration::new::<UpDownCounter>(),
    RuleRegistration::new::<SlidingWindow>(),
    RuleRegistration::new::<Escrow>(),
    RuleRegistration::new::<GrowSet>(),
    RuleRegistration::new::<TwoPhaseSet>(),
    RuleRegistration::new::<ObservedRemoveSet>(),
    RuleRegistration::new::<TopK>(),
];

impl RuleRegistration {
    /// The rule `R`, read from the options that a profile gives it.
    pub const fn new<R: Rule + DeserializeOwned>() -> Self {
        Self { name: R::NAME, parse: |options| Ok(Arc::new(parse::<R>(options)?)) }
    }

    /// The rule called `name` with these options, or what is wrong and a remedy.
    pub(crate) fn build(name: &str, options: Value) -> Result<Arc<dyn AnyRule>, (String, String)> {
        let all: Vec<_> = BUILT_IN.iter().chain(inventory::iter::<Self>).collect();
        match all.iter().filter(|rule| rule.name == name).collect::<Vec<_>>()[..] {
            [rule] => (rule.parse)(options).map_err(|cause| {
                (
                    format!("the options of {name}: {cause}"),
                    format!("write {{ rule = \"{name}\", OPTION = VALUE }}"),
                )
            }),
            [] => {
                let mut names: Vec<_> = all.iter().map(|rule| rule.name).collect();
                names.sort_unstable();
                let remedy = match crate::text::nearest(name, names.iter().copied()) {
                    Some(nearest) => format!("did you mean {nearest:?}?"),
                    None => format!("use one of {}", names.join(", ")),
                };
                Err((format!("unknown rule {name:?}"), remedy))
            }
            _ => Err((format!("several rules are called {name:?}"), "rename one of them".into())),
        }
    }
}

/// A [`Rule`] whose updates and values are JSON.
pub(crate) trait AnyRule: Send + Sync {
    fn read_json(&self, record: &Record, field: &str, now: Duration) -> Option<Value>;
    fn update_json(self: Arc<Self>, field: &str, update: Value) -> Update;
    fn deletion(self: Arc<Self>, field: &str) -> Update;
    fn forbids_pruning(&self) -> bool;
    fn check_options(&self, durable: bool) -> Result<(), String>;
    /// The name and options, the same on every node that declares the same rule.
    fn describe(&self) -> String;
}

impl<R: Rule> AnyRule for R {
    fn read_json(&self, record: &Record, field: &str, now: Duration) -> Option<Value> {
        serde_json::to_value(self.read(&Slots { record: Some(record), field, now })?).ok()
    }

    fn update_json(self: Arc<Self>, field: &str, update: Value) -> Update {
        Update::new(field.into(), move |edit| {
            let unfit =
                |cause| Refusal::Invalid(format!("it is not an update of {}: {cause}", R::NAME));
            self.update(edit, parse(update).map_err(unfit)?)
        })
    }

    fn deletion(self: Arc<Self>, field: &str) -> Update {
        Update::new(field.into(), move |edit| self.delete(edit))
    }

    fn forbids_pruning(&self) -> bool {
        self.is_permanent()
    }

    fn check_options(&self, durable: bool) -> Result<(), String> {
        self.check(durable)
    }

    fn describe(&self) -> String {
        match slots::canonical(self).unwrap_or_default().as_str() {
            "{}" | "null" | "" => R::NAME.into(),
            options => format!("{} {options}", R::NAME),
        }
    }
}

fn parse<T: DeserializeOwned>(json: Value) -> Result<T, String> {
    serde_path_to_error::deserialize(json).map_err(|error| error.to_string())
}

/// A JSON number that can be compared, and that stays whole if it was.
#[derive(PartialEq, Serialize, Deserialize)]
struct Number(serde_json::Number);

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (self.0.as_i128(), other.0.as_i128()) {
            (Some(this), Some(other)) => Some(this.cmp(&other)),
            _ => self.0.as_f64().partial_cmp(&other.0.as_f64()),
        }
    }
}

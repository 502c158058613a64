//! Merge rules: what a field's value is when several nodes have written to it while apart.
//!
//! A write replaces the writes that it has seen. A [`Rule`] settles the concurrent rest, as a
//! pure function of the record, so nodes that hold the same entries agree. A [`Field`] gives a
//! rule a name within the records of a [collection](crate::collections).

mod counters;
mod escrow;
mod field;
mod ranked;
mod registers;
mod registry;
mod sets;
mod slots;
mod top;
mod window;

pub use counters::{Add, GrowCounter, UpDownCounter};
pub use escrow::{Escrow, Stock, StockUpdate};
pub use field::{Field, Update};
pub use ranked::{ConfidenceWins, Confident, Prioritised, PriorityThenAuthority};
pub use registers::{AllAgree, LastWriter, Max, Measured, Measurement, Min, MultiValue};
pub(crate) use registry::AnyRule;
pub use registry::RuleRegistration;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use sets::{GrowSet, ObservedRemoveSet, SetUpdate, TwoPhaseSet};
pub use slots::{Author, Edit, Slots, Written};
pub use top::{Scored, TopK};
pub use window::SlidingWindow;

/// How one field is written and read. The rule's own serialised form is its options.
///
/// `muster_testkit::rules::check` shows whether a rule gives the same value on every node.
pub trait Rule: Serialize + Send + Sync + 'static {
    /// The name by which profiles choose the rule.
    const NAME: &'static str;

    /// What a writer asks for.
    type Update: DeserializeOwned + Send + 'static;
    /// What a reader gets.
    type Value: Serialize;

    /// The field's value, if it has one. It must depend on nothing but `slots`.
    fn read(&self, slots: &Slots<'_>) -> Option<Self::Value>;

    /// Turns an update into writes to the field's slots.
    fn update(&self, edit: &mut Edit<'_>, update: Self::Update) -> Result<(), Refusal>;

    /// Undoes all that this node has seen of the field. Concurrent updates survive.
    fn delete(&self, edit: &mut Edit<'_>) -> Result<(), Refusal> {
        edit.clear_all();
        Ok(())
    }

    /// Whether the value would be wrong if old writes were pruned to save space.
    fn is_permanent(&self) -> bool {
        false
    }

    /// Refuses options that cannot work, on a node whose store is or is not `durable`.
    fn check(&self, _durable: bool) -> Result<(), String> {
        Ok(())
    }
}

/// Why a rule refused an update. Nothing was written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The update makes no sense for the rule.
    #[error("{0}")]
    Invalid(String),
    /// The field's present value does not allow it.
    #[error("{0}")]
    Conflict(String),
}

/// Defines a rule that has no options, over values of any type.
macro_rules! rule_over_any_type {
    ($(#[$doc:meta])* $name:ident<T = $default:ty>) => {
        $(#[$doc])*
        #[derive(Debug, serde::Serialize, serde::Deserialize)]
        #[serde(deny_unknown_fields, bound = "")]
        pub struct $name<T = $default> {
            #[serde(skip)]
            values: std::marker::PhantomData<fn() -> T>,
        }

        impl<T> Default for $name<T> {
            fn default() -> Self {
                Self { values: std::marker::PhantomData }
            }
        }
    };
}
use rule_over_any_type;

/// A type that fields can hold. It is stored as JSON.
pub trait Datum: Serialize + DeserializeOwned + Send + 'static {}

impl<T: Serialize + DeserializeOwned + Send + 'static> Datum for T {}

//! Keeps field nodes agreeing while their network splits and heals.
//!
//! A [`Node`] wires the four kinds of [`plugin`] that its [`Profile`] names, and offers two kinds
//! of state. [`facts`] can be written anywhere at any time and merge the same way everywhere.
//! [`decisions`] must not be made twice, so they go through consensus.

pub mod clock;
pub mod collections;
pub mod decisions;
pub mod facts;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod identity;
pub mod merge;
pub mod net;
pub mod node;
pub mod plugin;
pub mod profile;
pub mod runtime;
pub mod sync;
pub mod text;
pub mod trust;

mod priority;

pub use async_trait::async_trait;
pub use bytes::Bytes;
pub use identity::NodeId;
pub use inventory::submit as register;
pub use node::Node;
pub use priority::{Lane, Priority};
pub use profile::Profile;
pub use runtime::Context;

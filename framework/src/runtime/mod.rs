//! What a node gives the code that runs in it: identity, time, randomness, tasks and warnings.

mod context;
mod health;
mod tasks;

pub use context::{Context, Environment, Rng};
pub use health::{Counter, Health, Warning};
pub use tasks::{Fault, Tasks};

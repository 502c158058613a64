//! A deterministic simulator for Muster, and [`conformance`] suites for its plugins.
//!
//! [`simulate`] runs real nodes on one paused, seeded runtime. Only links, disks and wall clocks
//! are replaced, so a seed replays a run exactly and idle time costs nothing.
//!
//! A [`Cluster`] runs whole nodes from a profile, and a [`story`] drives one from a short text.
//! Below them, a [`Host`] offers a bare context and messenger, for testing one plugin alone.

pub mod check;
pub mod conformance;
pub mod radio;
pub mod rules;
pub mod story;

mod sim;

pub use sim::*;

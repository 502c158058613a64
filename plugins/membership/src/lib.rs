//! Failure detectors for Muster.
//!
//! [`SwimConfig`] probes its neighbours, which suits IP links. [`BeaconConfig`] listens and
//! seldom speaks, which suits radios. On a gateway `swim` does both, each on its own links.

mod beacon;
mod config;
mod detector;
mod driver;
mod phi;
mod swim;
mod wire;

pub use config::{BeaconConfig, SwimConfig};

//! Failure detectors for Muster.
//!
//! [`SwimConfig`] probes its neighbours, which suits IP links.

mod config;
mod driver;
mod phi;
mod swim;
mod wire;

pub use config::SwimConfig;

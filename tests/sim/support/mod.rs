//! What the simulations share.

use std::time::Duration;

use muster::Profile;
use muster::plugin::Link;
pub(crate) use muster_testkit::simulate;
use muster_testkit::{Cluster, ClusterBuilder, Sim};

/// A link like libp2p's on a local network.
pub(crate) const LAN: Link = {
    let mut link = Link::new(64 << 10, 100_000_000);
    link.authenticates = true;
    link
};

/// A built-in profile with some `KEY=VALUE` settings.
pub(crate) fn profile(name: &str, settings: &[&str]) -> Profile {
    let loader = muster_cli::loader().text("the test", &format!("extends = {name:?}"));
    let loader = settings.iter().fold(loader, |loader, setting| loader.set(setting));
    loader.load().unwrap_or_else(|problems| panic!("{problems}"))
}

/// The `building-floor` profile with some `KEY=VALUE` settings.
pub(crate) fn building_floor(settings: &[&str]) -> Profile {
    profile("building-floor", settings)
}

/// Prepares `nodes` nodes of `building-floor` with some `KEY=VALUE` settings.
pub(crate) fn floor_with(sim: &Sim, nodes: usize, settings: &[&str]) -> ClusterBuilder {
    Cluster::builder(sim.hosts(nodes), building_floor(settings))
}

/// Starts `nodes` nodes of `building-floor`.
pub(crate) async fn floor(sim: &Sim, nodes: usize) -> Cluster {
    floor_with(sim, nodes, &[]).start().await
}

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

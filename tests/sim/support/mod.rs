//! What the simulations share.
#![allow(dead_code, unused_imports, reason = "filled in while its users are written")]

use std::fmt;
use std::time::Duration;

use muster::Profile;
use muster::plugin::Link;
use muster::profile::Loader;
use muster_testkit::{Cluster, ClusterBuilder, Sim};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;
use {
    muster_consensus_raft as _, muster_consensus_ring as _, muster_membership as _,
    muster_storage as _, muster_transport_libp2p as _, muster_transport_lora as _,
};

/// A link like libp2p's on a local network.
pub(crate) const LAN: Link = {
    let mut link = Link::new(64 << 10, 100_000_000);
    link.authenticates = true;
    link
};

const BUILDING_FLOOR: &str = r#"
[transport.libp2p]
[membership]
plugin = "swim"
[consensus]
plugin = "raft"
[store]
plugin = "redb"
"#;

/// [`muster_testkit::simulate`], with the log that `MUSTER_LOG` selects, in virtual time.
pub(crate) fn simulate<T>(seed: u64, scenario: impl AsyncFnOnce(Sim) -> T) -> T {
    muster_testkit::simulate(seed, async |sim| {
        let wanted = std::env::var("MUSTER_LOG").ok();
        let _log = wanted.map(|wanted| {
            let filter: Targets = wanted.parse().expect("MUSTER_LOG is like info,openraft=warn");
            let lines = tracing_subscriber::fmt::layer().with_test_writer().with_ansi(false);
            let lines = lines.with_timer(VirtualTime(sim.clone()));
            tracing_subscriber::registry().with(lines).with(filter).set_default()
        });
        scenario(sim).await
    })
}

/// The `building-floor` profile with some `KEY=VALUE` settings.
pub(crate) fn building_floor(settings: &[&str]) -> Profile {
    let loader = Loader::default().text("building-floor", BUILDING_FLOOR);
    let loader = settings.iter().fold(loader, |loader, setting| loader.set(setting));
    loader.load().unwrap_or_else(|problems| panic!("{problems}"))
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

struct VirtualTime(Sim);

impl FormatTime for VirtualTime {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        write!(writer, "{:9.3}", self.0.elapsed().as_secs_f64())
    }
}

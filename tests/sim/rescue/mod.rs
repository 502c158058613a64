//! The rescue application on simulated nodes.

mod models;
mod survivors;
mod zones;

use muster_rescue::{Position, Rescue};
use muster_testkit::{Cluster, Sim};

use crate::support::*;

async fn team(sim: &Sim, nodes: usize, settings: &[&str]) -> Cluster {
    let cluster = floor_with(sim, nodes, settings).app(Rescue::start).start().await;
    cluster.elect(secs(10)).await;
    cluster
}

fn app(cluster: &Cluster, number: usize) -> Rescue {
    cluster.app(number)
}

/// A place `metres` north of the site's origin.
fn north(metres: f64) -> Position {
    Position::new(36.2 + metres / 111_195.0, 36.16).unwrap()
}

//! Whole nodes on the real `lora` transport and emulated modems, at SF8, 125 kHz and 10 % duty.

mod cost;
mod gateway;
mod reach;

use std::time::Duration;

use muster::Priority;
use muster::facts::Collection;
use muster::plugin::MemberState;
use muster_rescue::{Position, Report, Rescue, Triage};
use muster_testkit::{Cluster, ClusterBuilder, Sim};
use muster_transport_lora::emulator::Radios;
use rand::RngExt;

use crate::support::*;

const HOUR: Duration = secs(3600);

fn prepare(sim: &Sim, nodes: usize, settings: &[&str]) -> (ClusterBuilder, Radios) {
    let radios = Radios::new(sim);
    let cluster = Cluster::builder(sim.hosts(nodes), profile("radio-team", settings));
    (radios.equip(cluster).app(Rescue::start), radios)
}

/// Nodes of `radio-team` that have found each other.
async fn team(sim: &Sim, nodes: usize) -> (Cluster, Radios) {
    let (cluster, radios) = prepare(sim, nodes, &[]);
    let cluster = cluster.start().await;
    sim.until("all are alive", secs(600), || is_whole(&cluster)).await;
    (cluster, radios)
}

fn line(sim: &Sim, nodes: usize) {
    sim.network().on("lora").set_topology((1..nodes).map(|node| (node, node + 1)));
}

fn is_whole(cluster: &Cluster) -> bool {
    cluster.running().into_iter().all(|number| {
        cluster.node(number).members().borrow().values().all(|it| *it == MemberState::Alive)
    })
}

/// Reports a survivor with a position, a triage and a confidence, and returns the new id.
async fn report(cluster: &Cluster, number: usize) -> String {
    let rescue = cluster.app::<Rescue>(number);
    // Far apart, or each would be weighed as a duplicate of all the others.
    let north = cluster.sim().rng().random_range(47.0..48.0);
    let mut report = Report::new(Position::new(north, 8.541_694).unwrap(), Triage::Immediate);
    report.confidence = Some(0.85.try_into().unwrap());
    cluster.call(number, |_| async move { rescue.report(report).await }).await.unwrap().unwrap().id
}

/// Writes so many bytes of the lowest priority.
async fn backlog(cluster: &Cluster, number: usize, bytes: usize) {
    let log = Collection::named("log", Priority::Audit).permanent();
    let line = |index| log.change(format!("{index}")).set("v", vec![index as u8; 200]);
    let changes = (0..bytes / 200).map(line).collect();
    let write = cluster.call(number, |node| async move { node.facts().write_all(changes).await });
    write.await.unwrap().unwrap();
}

fn all_know(cluster: &Cluster, id: &str) -> bool {
    cluster.running().into_iter().all(|it| cluster.app::<Rescue>(it).survivor(id).is_some())
}

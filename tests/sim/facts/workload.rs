//! Workloads that the tests run small and the benchmark runs at full size.

use std::ops::Range;
use std::time::Duration;

use muster::facts::{Change, Collection, Receipt};
use muster::plugin::Link;
use muster::{Priority, Profile};
use muster_testkit::{Cluster, ClusterBuilder, Host, Sim};

use crate::support::LAN;

pub(crate) const POSITIONS: Collection = Collection::new("P", Priority::Operational);

/// One collection for each priority.
pub(crate) fn collection(priority: Priority) -> Collection {
    Collection::named(&priority.name()[..1], priority)
}

/// A profile in which nothing but facts makes traffic worth counting.
pub(crate) fn quiet_profile(settings: &[&str]) -> Profile {
    let text = "[membership]\nplugin = 'swim'\n\
                [consensus]\nplugin = 'solo'\n[store]\nplugin = 'redb'";
    let loader = muster::profile::Loader::default().text("quiet", text);
    let loader = settings.iter().fold(loader, |loader, setting| loader.set(setting));
    loader.load().unwrap_or_else(|problems| panic!("{problems}"))
}

/// Prepares nodes of that profile on one link.
pub(crate) fn quiet_nodes(hosts: Vec<Host>, link: Link, settings: &[&str]) -> ClusterBuilder {
    Cluster::builder(hosts, quiet_profile(settings)).link("sim", link)
}

pub(crate) async fn quiet_cluster(sim: &Sim, nodes: usize, settings: &[&str]) -> Cluster {
    quiet_nodes(sim.hosts(nodes), LAN, settings).start().await
}

/// One record of `value_bytes` for each key.
pub(crate) fn changes(
    collection: &Collection,
    keys: Range<u64>,
    value_bytes: usize,
) -> Vec<Change> {
    let key = |key: u64| muster::facts::key_from_bytes(key.to_be_bytes());
    keys.map(|number| collection.change(key(number)).set("v", vec![7; value_bytes])).collect()
}

pub(crate) async fn write(cluster: &Cluster, node: usize, changes: Vec<Change>) -> Receipt {
    let written = cluster.call(node, |node| async move { node.facts().write_all(changes).await });
    written.await.expect("the node is up").expect("the disk works")
}

pub(crate) fn size(receipt: &Receipt) -> u64 {
    receipt.entries().iter().map(|entry| entry.bytes().len() as u64).sum()
}

/// Two nodes share `shared` records, are parted, and then each write 50 new records and change 50
/// old ones. Returns the bytes of those entries, and all bytes sent until the two agree again.
pub(crate) async fn repair_cost(sim: &Sim, shared: u64, settings: &[&str]) -> (u64, u64) {
    let records = collection(Priority::Safety);
    let cluster = quiet_cluster(sim, 2, settings).await;
    write(&cluster, 1, changes(&records, 0..shared, 20)).await;
    cluster.converge(Duration::from_secs(600)).await;
    sim.network().isolate(2);
    sim.sleep(Duration::from_secs(60)).await;
    let mut missing = 0;
    for (node, old, new) in [(1, 0, shared), (2, 50, shared + 50)] {
        missing += size(&write(&cluster, node, changes(&records, old..old + 50, 20)).await);
        missing += size(&write(&cluster, node, changes(&records, new..new + 50, 20)).await);
    }
    sim.sleep(Duration::from_secs(60)).await;
    let before = sim.network().traffic();
    sim.network().heal();
    cluster.converge(Duration::from_secs(5)).await;
    (missing, (sim.network().traffic() - before).bytes)
}

/// Node 1 writes `updates` positions, round after round, for 100 nodes. Returns its disk's size.
pub(crate) async fn update_positions(cluster: &Cluster, updates: u64) -> usize {
    for _ in 0..updates / 100 {
        write(cluster, 1, changes(&POSITIONS, 0..100, 12)).await;
    }
    cluster.sim().sleep(Duration::from_secs(10)).await;
    cluster.host(1).disk().bytes()
}

//! One unusual value reaches every node and trips the same plugin on each.

use std::sync::Arc;

use muster::Priority;
use muster::decisions::{Request, Resource};
use muster::facts::Collection;
use muster::node::NodeBuilder;
use muster::plugin::{MemberState, StorePlugin, TransportPlugin};
use muster_testkit::{Cluster, Host};

use super::tampering::{ConsensusBug, POISON, Reaction, StoreBug, Tampered, TransportBug};
use crate::support::{LAN, building_floor, floor_with, secs, simulate};

/// A reaction, and the warning that it must cause.
const PANIC: (Reaction, &str) = (Reaction::Panics, "plugin-panicked");
const HANG: (Reaction, &str) = (Reaction::Hangs, "plugin-hung");
const NOTES: Collection = Collection::new("N", Priority::Safety);

#[test]
fn a_consensus_plugin_that_trips_is_named_and_facts_go_on() {
    trip("raft", &[PANIC], |_, node, reaction| {
        let raft = building_floor(&[]).consensus().unwrap().1;
        node.consensus("raft", Tampered::new(raft, ConsensusBug::Trips(reaction)))
    });
}

#[test]
fn a_store_that_trips_is_named_and_facts_go_on() {
    trip("store plugin tripping", &[PANIC, HANG], |host, node, reaction| {
        let disk: Arc<dyn StorePlugin> = Arc::new(host.disk().clone());
        node.store("tripping", Tampered::new(disk, StoreBug::Trips(reaction)))
    });
}

#[test]
fn a_transport_that_trips_is_named_and_facts_go_on() {
    trip("transport plugin libp2p", &[PANIC], |host, node, reaction| {
        let link: Arc<dyn TransportPlugin> = Arc::new(host.transport("libp2p", LAN));
        node.transport("libp2p", Tampered::new(link, TransportBug::Trips(reaction)))
    });
}

/// Reading table by table instead would tear the backup of a running node.
#[test]
fn supervision_leaves_a_store_its_own_dump() {
    simulate(1, async |sim| {
        let cluster = floor_with(&sim, 1, &[]).customise(|host, node| {
            let disk: Arc<dyn StorePlugin> = Arc::new(host.disk().clone());
            node.store("undumpable", Tampered::new(disk, StoreBug::CannotDump))
        });
        let node = cluster.start().await.node(1);
        assert!(
            node.store().dump().await.is_err_and(|error| error.to_string().contains("no dump"))
        );
    });
}

fn trip(
    culprit: &str,
    reactions: &[(Reaction, &str)],
    plant: fn(&Host, NodeBuilder, Reaction) -> NodeBuilder,
) {
    for &(reaction, code) in reactions {
        simulate(1, async |sim| {
            let cluster =
                floor_with(&sim, 3, &[]).customise(move |host, node| plant(host, node, reaction));
            let cluster = cluster.start().await;
            let leader = cluster.elect(secs(10)).await;
            let request = Request::new(Resource::new("claim", "crane"), POISON);
            drop(cluster.call(leader, |node| async move { node.decisions().claim(request).await }));

            let names_it = || {
                let mut warnings = cluster.node(leader).status().warnings.into_iter();
                warnings.any(|warning| warning.code == code && warning.message.contains(culprit))
            };
            sim.until(&format!("{code} about {culprit}"), secs(60), names_it).await;

            for round in ["first restart", "second restart"] {
                for number in cluster.numbers() {
                    let restart = tokio::time::timeout(secs(30), cluster.restart(number));
                    restart.await.unwrap_or_else(|_| panic!("the {round} hangs"));
                }
                assert_serves(&cluster, round).await;
            }
        });
    }
}

async fn assert_serves(cluster: &Cluster, key: &'static str) {
    let all_alive = |number| {
        cluster
            .node(number)
            .status()
            .members
            .iter()
            .all(|member| member.state == MemberState::Alive)
    };
    cluster
        .sim()
        .until("all alive", secs(90), || cluster.numbers().into_iter().all(all_alive))
        .await;
    let write = |node: muster::Node| async move {
        node.facts().write(NOTES.change(key).set("v", "fine")).await
    };
    cluster.call(1, write).await.unwrap().unwrap();
    cluster.converge(secs(90)).await;
}

//! Writes that share a sync with their log entry.

use muster::facts::WriteError;
use muster::node::Ack;
use muster::plugin::StoreError;
use muster_testkit::Cluster;

use super::workload::*;
use crate::support::*;

const VALUE_BYTES: usize = 20_000;

async fn commit(cluster: &Cluster, node: usize, key: u64) -> Result<Ack, WriteError> {
    let changes = changes(&POSITIONS, key..key + 1, VALUE_BYTES);
    let written =
        cluster.call(node, |node| async move { node.write(changes, None, Ack::Committed).await });
    written.await.expect("the node is up").map(|(_, reached)| reached)
}

async fn settled_floor(sim: &muster_testkit::Sim, nodes: usize) -> (Cluster, usize) {
    let cluster = floor(sim, nodes).await;
    let leader = cluster.elect(secs(5)).await;
    sim.sleep(secs(1)).await;
    (cluster, leader)
}

#[test]
fn a_committed_write_crosses_each_link_once() {
    simulate(1, async |sim| {
        let (cluster, leader) = settled_floor(&sim, 3).await;
        let before = sim.network().traffic().bytes;
        assert_eq!(commit(&cluster, leader, 0).await, Ok(Ack::Committed));
        cluster.converge(millis(200)).await;
        let copies = (sim.network().traffic().bytes - before) / VALUE_BYTES as u64;
        assert_eq!(copies, 2);
        assert_eq!(cluster.node(leader).status().sync.unsent.values().sum::<usize>(), 0);
    });
}

#[test]
fn a_committed_write_is_on_its_writers_disk_however_slow_that_is() {
    simulate(1, async |sim| {
        let (cluster, leader) = settled_floor(&sim, 3).await;
        let writer = leader % 3 + 1;
        cluster.host(writer).disk().set_sync_time(millis(300));
        assert_eq!(commit(&cluster, writer, 0).await, Ok(Ack::Committed));
        (1..=3).for_each(|node| cluster.host(node).power_off());
        assert_eq!(cluster.restart(writer).await.facts().count(&POSITIONS), 1);
    });
}

#[test]
fn a_write_that_the_log_cannot_take_is_pushed_after_all() {
    simulate(1, async |sim| {
        let (cluster, leader) = settled_floor(&sim, 5).await;
        let (writer, mate) = (leader % 5 + 1, (leader + 1) % 5 + 1);
        sim.network().split(&[&[writer, mate]]);
        let arrived = async {
            sim.sleep(millis(180)).await;
            cluster.node(mate).facts().count(&POSITIONS)
        };
        assert_eq!(tokio::join!(commit(&cluster, writer, 0), arrived), (Ok(Ack::Replicated), 1));
    });
}

#[test]
fn a_write_that_its_writers_disk_refuses_is_not_acknowledged() {
    simulate(1, async |sim| {
        let (cluster, leader) = settled_floor(&sim, 3).await;
        let writer = leader % 3 + 1;
        cluster.host(writer).disk().set_full(true);
        assert_eq!(commit(&cluster, writer, 0).await, Err(WriteError::Store(StoreError::Full)));
        // That one was already on its way. Now that the fault is known, none leaves.
        let held = cluster.node(leader).facts().count(&POSITIONS);
        assert_eq!(commit(&cluster, writer, 1).await, Err(WriteError::Store(StoreError::Full)));
        cluster.host(writer).disk().set_full(false);
        sim.sleep(secs(2)).await;
        assert_eq!(commit(&cluster, writer, 2).await, Ok(Ack::Committed));
        cluster.converge(secs(5)).await;
        assert_eq!(cluster.node(leader).facts().count(&POSITIONS), held + 1);
    });
}

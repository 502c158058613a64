use muster::Priority;
use muster::facts::{Receipt, WriteError};
use muster::node::Ack;
use muster::plugin::{Batch, StoreError};
use muster_testkit::Cluster;

use super::workload::*;
use crate::support::*;

async fn acknowledge(cluster: &Cluster, node: usize, receipt: Receipt, wanted: Ack) -> Ack {
    cluster
        .call(node, |node| async move { node.acknowledge(&receipt, wanted).await })
        .await
        .unwrap()
}

fn unsent(cluster: &Cluster, node: usize) -> usize {
    cluster.node(node).status().sync.unsent.values().sum()
}

#[test]
fn a_replicated_write_outlives_its_writers_disk_and_a_power_cut() {
    simulate(1, async |sim| {
        let cluster = floor(&sim, 3).await;
        cluster.elect(secs(5)).await;
        let receipt = write(&cluster, 1, changes(&POSITIONS, 0..1, 8)).await;
        assert_eq!(acknowledge(&cluster, 1, receipt, Ack::Replicated).await, Ack::Replicated);
        (1..=3).for_each(|node| cluster.host(node).power_off());
        for node in [2, 3] {
            cluster.restart(node).await;
        }
        cluster.converge(secs(5)).await;
        assert_eq!(cluster.node(3).facts().count(&POSITIONS), 1);
    });
}

#[test]
fn a_wait_that_times_out_says_how_far_the_write_got() {
    simulate(1, async |sim| {
        let cluster = floor(&sim, 5).await;
        cluster.elect(secs(5)).await;
        for (key, side, reached) in [
            (0, &[1, 2, 3, 4, 5][..], Ack::Committed),
            (1, &[1, 2], Ack::Replicated),
            (2, &[1], Ack::Local),
        ] {
            sim.network().split(&[side]);
            let receipt = write(&cluster, 1, changes(&POSITIONS, key..key + 1, 8)).await;
            let started = sim.elapsed();
            assert_eq!(acknowledge(&cluster, 1, receipt, Ack::Committed).await, reached);
            assert!(sim.elapsed() - started <= millis(5100));
        }
    });
}

#[test]
fn a_neighbour_with_a_full_disk_is_no_second_copy() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 2, &[]).await;
        sim.sleep(secs(2)).await;
        cluster.host(2).disk().set_full(true);
        let receipt = write(&cluster, 1, changes(&POSITIONS, 0..1, 8)).await;
        assert_eq!(acknowledge(&cluster, 1, receipt, Ack::Replicated).await, Ack::Local);

        let change = changes(&POSITIONS, 1..2, 8);
        let refused = cluster.call(2, |node| async move { node.facts().write_all(change).await });
        assert_eq!(refused.await.unwrap().unwrap_err(), WriteError::Store(StoreError::Full));
        assert!(
            cluster
                .node(2)
                .status()
                .warnings
                .iter()
                .any(|warning| warning.code == "writes-refused")
        );
        assert_eq!(cluster.node(2).facts().count(&POSITIONS), 0);

        cluster.host(2).disk().set_full(false);
        cluster.converge(secs(5)).await;
        assert_eq!(cluster.node(2).facts().count(&POSITIONS), 1);
        assert_eq!(cluster.node(2).status().warnings, []);
    });
}

#[test]
fn what_has_not_left_the_node_is_known_across_a_restart() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 2, &[]).await;
        write(&cluster, 1, changes(&POSITIONS, 0..3, 8)).await;
        sim.sleep(secs(10)).await;
        sim.network().isolate(1);
        write(&cluster, 1, changes(&POSITIONS, 3..5, 8)).await;
        cluster.host(1).power_off();
        let facts = cluster.restart(1).await.facts().clone();
        let left: Vec<_> =
            facts.list(&POSITIONS, None, 9).iter().map(|record| facts.has_left(record)).collect();
        assert_eq!(left, [true, true, true, false, false]);

        sim.network().heal();
        sim.until("all has left", secs(5), || unsent(&cluster, 1) == 0).await;
    });
}

#[test]
fn a_node_restored_from_a_backup_loses_no_write() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 2, &[]).await;
        let backup = cluster.host(1).disk().image();
        write(&cluster, 1, vec![POSITIONS.change("k").set("v", "before")]).await;
        cluster.converge(secs(5)).await;
        sim.network().isolate(1);
        cluster.host(1).crash();
        cluster.host(1).disk().restore(&backup);
        cluster.restart(1).await;
        write(&cluster, 1, vec![POSITIONS.change("k").set("v", "after")]).await;
        sim.network().heal();
        cluster.converge(secs(5)).await;
        assert_eq!(cluster.node(2).facts().record(&POSITIONS, "k").unwrap().versions("v").len(), 2);
    });
}

#[test]
fn an_altered_or_unsigned_entry_changes_nothing_and_is_counted() {
    for (signing, cause) in
        [("trust.sign=all", "signature is wrong"), ("trust.sign=authority", "unsigned")]
    {
        simulate(1, async |sim| {
            let builder = quiet_nodes(sim.hosts(2), LAN, &[]);
            let cluster = builder.profile_of(1, quiet_profile(&[signing])).build();
            cluster.restart(1).await;
            let receipt = write(&cluster, 1, changes(&collection(Priority::Safety), 0..5, 8)).await;
            cluster.stop(1).await;
            let mut altered = receipt.entries()[2].bytes().to_vec();
            *altered
                .iter_mut()
                .rev()
                .skip_while(|byte| **byte != 7)
                .find(|byte| **byte == 7)
                .unwrap() = 8;
            let mut batch = Batch::new();
            batch.append("entries", 2, altered);
            cluster.host(1).disk().open().commit(batch).await.unwrap();

            cluster.restart(1).await;
            let node = cluster.restart(2).await;
            sim.sleep(secs(5)).await;
            let held = node.facts().count(&collection(Priority::Safety));
            assert_eq!(held, if cause == "unsigned" { 0 } else { 4 });
            assert!(node.context().health().counters()["entries_refused"] > 0);
            assert!(node.status().warnings.iter().any(|warning| warning.message.contains(cause)));
        });
    }
}

#[test]
fn a_damaged_entry_on_disk_is_reported() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 1, &[]).await;
        let receipt = write(&cluster, 1, changes(&POSITIONS, 0..1, 8)).await;
        cluster.stop(1).await;
        let mut batch = Batch::new();
        batch.append("entries", 0, receipt.entries()[0].bytes()[..20].to_vec());
        cluster.host(1).disk().open().commit(batch).await.unwrap();
        let error = cluster.try_restart(1).await.err().unwrap().to_string();
        assert!(error.contains("entry 0 is unreadable: it ends too early"), "{error}");
    });
}

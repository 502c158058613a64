//! Short contacts over slow links.

use std::time::Duration;

use muster::Priority;
use muster::plugin::Link;
use muster_testkit::{Cluster, Conditions, Sim};

use super::workload::*;
use crate::support::*;

/// Signed entries of exactly 200 bytes: 2, 12, 40 and 80 KB of them.
const WAITING: [u64; 4] = [10, 60, 200, 400];

/// Two nodes that share some history and are apart, with a backlog on node 1.
async fn parted(sim: &Sim, link: Link) -> Cluster {
    let cluster = quiet_nodes(sim.hosts(2), link, &[]).start().await;
    for priority in Priority::ALL {
        write(&cluster, 1, changes(&collection(priority), 1000..1050, 8)).await;
    }
    sim.sleep(secs(60)).await;
    sim.network().isolate(1);
    sim.sleep(secs(60)).await;
    for (priority, count) in Priority::ALL.into_iter().zip(WAITING) {
        let receipt = write(&cluster, 1, changes(&collection(priority), 0..count, 108)).await;
        assert_eq!(size(&receipt), 200 * count);
    }
    sim.sleep(secs(60)).await;
    cluster
}

/// Opens the link for `length` from the first frame sent, and returns what node 2 then holds.
async fn contact(cluster: &Cluster, length: Duration) -> [u64; 4] {
    let (sim, before) = (cluster.sim(), cluster.network().traffic());
    sim.network().heal();
    while sim.network().traffic() == before {
        sim.sleep(millis(1)).await;
    }
    sim.sleep(length).await;
    sim.network().isolate(1);
    let held = Priority::ALL
        .map(|priority| cluster.node(2).facts().count(&collection(priority)) as u64 - 50);
    sim.sleep(secs(60)).await;
    held
}

fn slow(bits_per_second: u64) -> Link {
    let mut link = Link::new(1200, bits_per_second);
    link.latency = millis(10);
    link
}

#[test]
fn five_seconds_at_250_kbit_deliver_everything() {
    for seed in 0..3 {
        simulate(seed, async |sim| {
            let cluster = parted(&sim, slow(250_000)).await;
            assert_eq!(contact(&cluster, secs(5)).await, WAITING);
        });
    }
}

#[test]
fn five_seconds_at_50_kbit_deliver_safety_and_mission_and_the_rest_resumes() {
    simulate(1, async |sim| {
        let cluster = parted(&sim, slow(50_000)).await;
        let backlog = |priority| cluster.node(1).status().sync.peers[0].priorities[&priority];
        assert_eq!(Priority::ALL.map(|priority| backlog(priority).to_send), WAITING);
        assert_eq!(backlog(Priority::Operational).divergence, 0.8);
        assert!(cluster.node(1).status().sync.peers[0].partition_age_seconds > 100);

        assert_eq!(contact(&cluster, secs(5)).await[..2], WAITING[..2]);
        // The remaining 120 KB would take four contacts at the full rate.
        let mut contacts = 1;
        while contact(&cluster, secs(5)).await != WAITING {
            contacts += 1;
            assert!(contacts < 8);
        }
    });
}

#[test]
fn urgent_entries_go_first_on_a_link_that_is_slower_than_it_declares() {
    simulate(1, async |sim| {
        let cluster = parted(&sim, LAN).await;
        sim.network().set_conditions(Conditions::default().bits_per_second(50_000));
        assert_eq!(contact(&cluster, secs(5)).await[..2], WAITING[..2]);
        sim.network().heal();
        cluster.converge(secs(40)).await;
    });
}

#[test]
fn an_endless_urgent_backlog_starves_no_priority() {
    simulate(1, async |sim| {
        let cluster = parted(&sim, slow(50_000)).await;
        write(&cluster, 1, changes(&collection(Priority::Safety), 2000..2500, 2000)).await;
        let held = contact(&cluster, secs(30)).await;
        assert!(held[0] < 510 && held.iter().all(|count| *count > 10), "{held:?}");
    });
}

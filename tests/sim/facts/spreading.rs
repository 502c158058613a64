use muster::Priority;
use muster::facts::Collection;
use muster::plugin::Link;
use muster_testkit::Conditions;

use super::workload::*;
use crate::support::*;

/// A radio's speed and frame size, without its collisions.
const RADIO: Link = {
    let mut link = Link::new(230, 3000);
    (link.broadcast, link.latency, link.duty_cycle) = (true, millis(50), 0.1);
    link
};

const ON_RADIO: &[&str] = &["trust.sign=authority", "membership.plugin=beacon"];

#[test]
fn repair_costs_less_than_twice_what_is_missing() {
    let (missing, moved) = simulate(1, async |sim| repair_cost(&sim, 2000, &[]).await);
    assert!(missing < moved && moved <= 2 * missing, "{moved} bytes for {missing}");
}

#[test]
fn nodes_that_agree_find_that_out_in_under_a_hundred_bytes_each_way() {
    simulate(1, async |sim| {
        let (hosts, never) = (sim.hosts(2), ["sync.compare_interval=1h"]);
        let mut traffic = Vec::new();
        for asking in [&never[..], &[]] {
            // The link seals its frames, which is the dearer case.
            let nodes = quiet_nodes(hosts.clone(), Link::new(1200, 100_000_000), &never);
            let cluster = nodes.profile_of(1, quiet_profile(asking)).start().await;
            write(&cluster, 1, changes(&POSITIONS, 0..100, 8)).await;
            sim.sleep(secs(10)).await;
            let sent = |node| sim.network().traffic_from(node).bytes;
            let before = [1, 2].map(sent);
            sim.sleep(secs(100)).await;
            traffic.push([sent(1) - before[0], sent(2) - before[1]]);
        }
        let [question, answer] = [0, 1].map(|node| (traffic[1][node] - traffic[0][node]) / 100);
        println!("question {question}, answer {answer}");
        assert!(
            (32..100).contains(&question) && (1..100).contains(&answer),
            "{question}, {answer}"
        );
    });
}

#[test]
fn a_large_difference_on_both_sides_is_repaired_over_a_lossy_link() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 2, &["trust.sign=authority"]).await;
        sim.network().isolate(1);
        for (node, keys) in [(1, 0..2500), (2, 2500..5000)] {
            write(&cluster, node, changes(&POSITIONS, keys, 8)).await;
        }
        sim.network()
            .set_conditions(Conditions::default().loss(0.1).repeats(0.1).jitter(millis(20)));
        sim.network().heal();
        cluster.converge(secs(60)).await;
        assert_eq!(cluster.node(1).facts().count(&POSITIONS), 5000);
    });
}

#[test]
fn each_node_of_a_mesh_soon_gets_each_entry_once() {
    const NODES: usize = 12;
    simulate(1, async |sim| {
        sim.network().set_topology(
            (0..NODES).flat_map(|n| [1, 3].map(|step| (n + 1, (n + step) % NODES + 1))),
        );
        let cluster = quiet_cluster(&sim, NODES, &["sync.compare_interval=1h"]).await;
        sim.sleep(secs(10)).await;
        let mut costs = Vec::new();
        for key in 0..3 {
            let before = sim.network().traffic();
            let entry = size(&write(&cluster, 1, changes(&POSITIONS, key..key + 1, 20_000)).await);
            cluster.converge(millis(200)).await;
            sim.sleep(millis(200)).await;
            costs.push((sim.network().traffic() - before).bytes / entry);
        }
        assert!(costs[0] > 2 * NODES as u64 && costs[2] <= NODES as u64, "{costs:?}");

        cluster.host(2).crash();
        sim.sleep(secs(5)).await;
        write(&cluster, 1, changes(&POSITIONS, 3..4, 8)).await;
        cluster.converge(millis(200)).await;
    });
}

#[test]
fn many_nodes_that_return_at_once_fetch_each_entry_about_once() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 12, &["trust.sign=authority"]).await;
        sim.network().split(&[&[1, 2, 3, 4, 5]]);
        sim.sleep(secs(10)).await;
        let few = size(&write(&cluster, 1, changes(&POSITIONS, 0..200, 400)).await);
        let many = size(&write(&cluster, 12, changes(&POSITIONS, 200..400, 400)).await);
        sim.sleep(secs(10)).await;
        let before = sim.network().traffic();
        sim.network().heal();
        cluster.converge(secs(5)).await;
        let (moved, missing) = ((sim.network().traffic() - before).bytes, 7 * few + 5 * many);
        assert!(moved <= 2 * missing, "{moved} bytes for {missing}");
    });
}

#[test]
fn bulk_stays_off_a_radio_unless_the_profile_allows_it() {
    const MODELS: Collection = Collection::new("M", Priority::Operational).bulk();
    for allowed in [false, true] {
        simulate(1, async |sim| {
            let setting = format!("sync.bulk_on_broadcast={allowed}");
            let cluster = quiet_nodes(sim.hosts(2), RADIO, &[ON_RADIO[1], &setting]).start().await;
            write(
                &cluster,
                1,
                [changes(&MODELS, 0..1, 100), changes(&POSITIONS, 0..1, 8)].concat(),
            )
            .await;
            sim.sleep(secs(600)).await;
            let facts = cluster.node(2).facts().clone();
            assert_eq!((facts.count(&POSITIONS), facts.count(&MODELS)), (1, usize::from(allowed)));
        });
    }
}

#[test]
fn one_repair_on_a_radio_serves_all_who_hear_it() {
    simulate(1, async |sim| {
        let cluster = quiet_nodes(sim.hosts(6), RADIO, ON_RADIO).start().await;
        sim.network().isolate(1);
        let missing = size(&write(&cluster, 1, changes(&POSITIONS, 0..100, 150)).await);
        sim.sleep(secs(1200)).await;
        let before = sim.network().traffic_from(1);
        sim.network().heal();
        cluster.converge(secs(3600)).await;
        let sent = (sim.network().traffic_from(1) - before).bytes;
        assert!(sent < 2 * missing, "{sent} bytes for five copies of {missing}");
    });
}

/// The storm that a rewrite of every key has caused elsewhere.
#[test]
fn rewriting_every_key_over_a_radio_keeps_to_the_airtime_and_delays_no_report() {
    simulate(1, async |sim| {
        let cluster = quiet_nodes(sim.hosts(3), RADIO, ON_RADIO).start().await;
        sim.sleep(secs(120)).await;
        let before = sim.network().traffic_from(1);
        for _ in 0..2 {
            write(&cluster, 1, changes(&POSITIONS, 0..10_000, 12)).await;
        }
        let reports = collection(Priority::Safety);
        for minute in 0..60 {
            if minute % 10 == 5 {
                write(&cluster, 1, changes(&reports, minute..minute + 1, 12)).await;
            }
            sim.sleep(secs(5)).await;
            assert_eq!(
                cluster.node(3).facts().count(&reports),
                cluster.node(1).facts().count(&reports)
            );
            sim.sleep(secs(55)).await;
            assert!(cluster.node(3).members().borrow().values().all(|state| state.is_present()));
        }
        let sent = sim.network().traffic_from(1) - before;
        let airtime =
            RADIO.latency * sent.frames as u32 + secs(sent.bytes * 8 / RADIO.bits_per_second);
        assert!(airtime <= secs(360), "{airtime:?} in an hour");
        assert!(cluster.node(3).facts().count(&POSITIONS) > 500);
        assert_eq!(cluster.node(1).status().sync.entries[&Priority::Operational], 10_000);
    });
}

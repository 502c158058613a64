//! A building floor on a real network stack that drops packets without a word.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{Node, until};
use crate::load::Load;
use crate::network::Network;

/// Long enough for TCP's own retries to be many seconds apart.
const SPLIT_DURATION: Duration = Duration::from_secs(20);

fn survivor(id: &str) -> Value {
    json!({"id": id, "lat": 46.5, "lon": 8.0, "triage": "delayed"})
}

#[test]
fn both_sides_of_a_silent_split_take_reports_and_agree_after_it() {
    let network = Network::new(5);
    let cluster = network.start("building-floor", &[]);
    let leader = cluster.leader();
    let (minority, majority) = (&cluster[leader], &cluster[(leader + 2) % 5]);
    minority.post("/v1/survivors", survivor("shared")).expect(201);
    cluster.await_agreement();

    network.split(&[leader, (leader + 1) % 5]);
    let split = Instant::now();
    for (node, triage) in [(minority, "immediate"), (majority, "minor")] {
        node.post("/v1/survivors", survivor(&node.name)).expect(201);
        node.patch("/v1/survivors/shared", json!({"triage": triage})).expect(200);
    }
    let claim = |node: &Node| node.post("/v1/claims/crane", json!({"holder": node.name}));
    claim(minority).expect(503);
    until("the majority grants a claim", || claim(majority).status == 200);
    std::thread::sleep(SPLIT_DURATION.saturating_sub(split.elapsed()));
    assert_eq!(minority.items("/v1/survivors").len(), 2);

    let healed = Instant::now();
    network.heal();
    until("all list the same survivors", || {
        cluster.nodes.iter().all(|node| {
            node.items("/v1/survivors").len() == 3
                && node.get("/v1/survivors/shared").json["triage"] == "immediate"
        })
    });
    println!("from heal to agreement: {:.2?}", healed.elapsed());
    cluster.await_agreement();
}

#[test]
fn the_checks_hold_through_cuts_kills_and_pauses_under_load() {
    let network = Network::new(5);
    let mut cluster = network.start("building-floor", &[]);
    Load::during(&mut cluster, |cluster, load| {
        let leader = cluster.leader();
        network.split(&[leader, (leader + 1) % 5]);
        load.await_progress();
        network.heal();

        let leader = cluster.leader();
        cluster[leader].pause();
        load.await_progress();
        cluster[leader].resume();

        let deaf = cluster.leader();
        network.drop_packets(|_, to| to == deaf);
        load.await_progress();
        network.heal();

        let leader = cluster.leader();
        cluster[leader].kill();
        load.await_progress();

        cluster.nodes.iter_mut().for_each(Node::kill);
        cluster.start_all();
        cluster.await_ready();
    });
}

#[test]
fn nodes_with_no_seeds_find_each_other_by_mdns() {
    let network = Network::new(3);
    let mut cluster = network.init("building-floor", &[]);
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.settings.push("transport.libp2p.seeds=[]".into()));
    cluster.start_all();
    cluster.await_ready();
    cluster[0].post("/v1/survivors?ack=replicated", survivor("found")).expect(201);
}

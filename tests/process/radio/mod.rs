//! Real nodes on `muster radio-sim`, in real time.

mod check;
pub(crate) mod modems;

use modems::Modems;
use serde_json::{Value, json};

use crate::harness::*;

/// Seven times the usual speed, for tests that would otherwise wait for the air a second time.
const FAST: [&str; 5] = [
    "transport.lora.region=us",
    "transport.lora.frequency_hz=915000000",
    "transport.lora.bandwidth_hz=500000",
    "transport.lora.spreading_factor=7",
    // This restores the range, which the demo depends on.
    "transport.lora.power_dbm=22",
];

fn as_flags<'a>(settings: &[&'a str]) -> Vec<&'a str> {
    settings.iter().flat_map(|setting| ["--set", setting]).collect()
}

fn converges_and_survives_unplugging(modem: &str, more: &[&str], settings: &[&str]) {
    let mut modems = Modems::start(&[&["--modem", modem], more, &as_flags(settings)].concat());
    let mut cluster = Cluster::init("radio-team", 3, &[]);
    for (node, port) in cluster.nodes.iter_mut().zip(&modems.ports) {
        node.settings.push(format!("transport.lora.modem={modem}"));
        node.settings.push(format!("transport.lora.port={port}"));
        node.settings.extend(settings.iter().map(|setting| setting.to_string()));
    }
    cluster.start_all();
    cluster.await_ready();
    report(&cluster[0], "first");
    await_survivors(&cluster, 1);
    settle(&cluster, "crane");

    modems.tell("unplug 3");
    let is_down = || {
        let warnings = cluster[2].status()["warnings"].take();
        warnings.as_array().unwrap().iter().any(|warning| warning["code"] == "radio-down")
    };
    until("n3 misses its radio", is_down);
    report(&cluster[0], "second");
    report(&cluster[2], "third");
    assert_eq!(cluster[2].items("/v1/survivors").len(), 2);
    modems.tell("plug 3");
    await_survivors(&cluster, 3);
    settle(&cluster, "saw");
    cluster.await_agreement();
    assert!(!is_down());
}

fn report(node: &Node, id: &str) {
    node.post("/v1/survivors", json!({"id": id, "lat": 47.4, "lon": 8.5, "triage": "immediate"}))
        .expect(201);
}

fn await_survivors(cluster: &Cluster, count: usize) {
    until("all list the survivors", || {
        cluster.running().all(|node| node.items("/v1/survivors").len() == count)
    });
}

/// n3 claims a resource, n1 is refused it, and all come to name the holder.
fn settle(cluster: &Cluster, resource: &str) {
    cluster.leader();
    let path = format!("/v1/claims/{resource}");
    let answer = |node: &Node, holder: &str| -> (u16, Value) {
        eventually("an answer", || match node.post(&path, json!({"holder": holder})) {
            Reply { status: 503, json, .. } => Err(json),
            Reply { status, json, .. } => Ok((status, json)),
        })
    };
    let (status, claim) = answer(&cluster[2], "team-c");
    assert_eq!((status, &claim["standing"]), (200, &json!("provisional")), "{claim}");
    assert_eq!(answer(&cluster[0], "team-a").0, 409);
    until("all name the holder", || {
        cluster.running().all(|it| it.get(&format!("{path}?local=true")).json["holder"] == "team-c")
    });
}

#[test]
fn three_nodes_work_through_rnodes() {
    converges_and_survives_unplugging("rnode", &[], &[]);
}

#[test]
fn three_nodes_work_through_meshtastic_nodes() {
    converges_and_survives_unplugging("meshtastic", &[], &[]);
}

#[test]
fn three_nodes_work_through_meshtastic_nodes_over_tcp() {
    converges_and_survives_unplugging("meshtastic", &["--tcp"], &FAST);
}

#[test]
fn the_demo_ends_with_equal_digests() {
    let story = muster(&[&["demo", "radio-team", "--exit"], &as_flags(&FAST)[..]].concat()).ok();
    for words in ["EMULATED", "granted, provisional", "out of use", "the same facts", "AIRTIME"] {
        assert!(story.contains(words), "{words:?} is not in:\n{story}");
    }
}

#[test]
fn a_second_node_leaves_a_port_that_is_in_use_alone() {
    let modems = Modems::start(&[]);
    let mut cluster = Cluster::init("radio-team", 2, &[]);
    for node in &mut cluster.nodes {
        node.settings.push(format!("transport.lora.port={}", modems.ports[0]));
    }
    cluster.start_all();
    let warns = |node: &Node| node.status()["warnings"].to_string().contains("another program");
    until("one node finds the port taken", || {
        cluster.running().filter(|it| warns(it)).count() == 1
    });
}

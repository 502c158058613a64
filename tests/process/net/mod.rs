//! The libp2p transport, on loopback sockets.

mod connections;

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use muster_transport_libp2p::Libp2pConfig;
use serde_json::json;

use crate::harness::{Cluster, Node, eventually, until};

fn config(listen: impl ToString, seeds: &[impl ToString]) -> Libp2pConfig {
    let mut config = Libp2pConfig::default();
    config.listen = listen.to_string();
    config.seeds = seeds.iter().map(ToString::to_string).collect();
    config
}

fn listen_address(node: &Node) -> String {
    node.status()["links"][0]["details"]["listen"].as_str().unwrap().to_owned()
}

pub(crate) fn await_warning(node: &Node, code: &str) -> String {
    eventually(&format!("{} warns of {code}", node.name), || {
        let warnings = node.status()["warnings"].clone();
        let warning = warnings.as_array().unwrap().iter().find(|it| it["code"] == code);
        warning.map(|it| it["message"].as_str().unwrap().to_owned()).ok_or(warnings.clone())
    })
}

pub(crate) fn neighbours(node: &Node) -> usize {
    node.status()["links"][0]["neighbours"].as_array().unwrap().len()
}

#[test]
fn libp2p_passes_the_transport_suite() {
    muster_testkit::conformance::transport(|seat| Arc::new(config(seat.listen, &seat.seeds)))
        .unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_node_from_another_deployment_is_named_on_both_sides() {
    let ours = Cluster::start("single-room", 1);
    let mut theirs = Cluster::init("single-room", 1, &[]);
    theirs[0].settings.push(format!("transport.libp2p.seeds=[{:?}]", listen_address(&ours[0])));
    theirs.start_all();
    for (node, other) in [(&ours[0], &theirs[0]), (&theirs[0], &ours[0])] {
        let warning = await_warning(node, "stranger");
        assert!(warning.contains("n1") && warning.contains(&listen_address(other)), "{warning}");
        assert_eq!(neighbours(node), 0);
    }
}

#[test]
fn a_cloned_folder_is_named_with_both_addresses_and_refused() {
    let mut cluster = Cluster::init("building-floor", 3, &[]);
    let copy = cluster.dir().join("copy");
    fs::create_dir(&copy).unwrap();
    for file in fs::read_dir(&cluster[2].dir).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    cluster.start_all();
    cluster.await_ready();

    let mut clone = Node::at(&copy);
    clone.api.address = Cluster::init("single-room", 1, &[])[0].address;
    clone.settings.push(format!("api.listen={}", clone.api.address));
    clone.settings.push("transport.libp2p.listen=127.0.0.1:0".into());
    clone.start();
    let both =
        format!("at {} and at {}, which", listen_address(&cluster[2]), listen_address(&clone));
    for node in cluster.nodes.iter().chain([&clone]) {
        let warning = await_warning(node, "cloned-node");
        assert!(warning.contains("n3") && warning.contains(&both), "{warning}");
    }
    until("the clone is shut out", || neighbours(&clone) == 0);
    cluster.await_ready();

    cluster[2].kill();
    until("the copy takes the original's place", || neighbours(&clone) == 2);
}

#[test]
fn after_an_idle_minute_a_thousand_requests_change_neither_members_nor_leader() {
    // Timers that a loaded machine cannot trip, so that only the connections are on trial.
    let mut cluster = Cluster::init("building-floor", 3, &[]);
    cluster.nodes.iter_mut().for_each(|node| node.settings.push("consensus.heartbeat=1s".into()));
    cluster.start_all();
    cluster.await_ready();
    let leader = cluster.leader();
    let (follower, term) =
        (&cluster[(leader + 1) % 3].api, cluster[leader].status()["term"].take());
    std::thread::sleep(Duration::from_secs(60));
    std::thread::scope(|scope| {
        for _ in 0..50 {
            scope.spawn(|| {
                for _ in 0..20 {
                    let reply = follower.get("/v1/claims/crane");
                    assert!(reply.status == 404 || !reply.code().is_empty(), "{reply:?}");
                }
            });
        }
    });
    cluster.await_ready();
    assert_eq!((cluster.leader(), cluster[leader].status()["term"].take()), (leader, term));
    follower.post("/v1/claims/crane", json!({"holder": "a"})).expect(200);
}

//! The large profiles.

use serde_json::{Value, json};

use crate::harness::{Node, eventually, until};
use crate::network::Network;

/// Asks until the answer is not a 503, as a client does during an election.
fn granted(node: &Node, resource: &str) -> Value {
    eventually(&format!("{} grants {resource}", node.name), || {
        let reply = node.post(&format!("/v1/claims/{resource}"), json!({"holder": node.name}));
        if reply.status == 503 { Err(reply) } else { Ok(reply.expect(200)) }
    })
}

#[test]
fn a_region_that_is_cut_off_from_twenty_nodes_decides_only_what_it_owns() {
    let network = Network::new(20);
    let cluster = network.start("urban-search", &["--regions", "4"]);
    let (inside, outside) = (&cluster[19], &cluster[0]);
    assert_eq!(inside.status()["region"], "r4");
    assert_eq!(granted(outside, "r4:saw")["standing"], "final");
    assert_eq!(granted(inside, "helicopter")["standing"], "final");

    network.split(&[15, 16, 17, 18, 19]);
    assert_eq!(granted(inside, "r4:crane")["standing"], "final");
    inside.post("/v1/claims/ambulance", json!({"holder": "inside"})).expect(503);
    outside.post("/v1/claims/r4:pump", json!({"holder": "outside"})).expect(503);
    assert_eq!(granted(outside, "boat")["standing"], "final");
    let report = json!({"id": "found", "lat": 46.5, "lon": 8.0, "triage": "immediate"});
    inside.post("/v1/survivors", report).expect(201);

    network.heal();
    cluster.await_agreement();
    outside.get("/v1/survivors/found").expect(200);
    until("the claim is known outside", || {
        outside.get("/v1/claims/r4:crane").json["holder"] == inside.name
    });
}

#[test]
fn a_disaster_site_outlives_three_voters() {
    let network = Network::new(8);
    let mut cluster = network.start("disaster-site", &[]);
    for round in 0..3 {
        let victim = cluster.leader();
        cluster[victim].kill();
        eventually("five running nodes vote", || {
            let voters = cluster[cluster.leader()].status()["voters"].take();
            let votes = |node: &&Node| voters.as_array().unwrap().contains(&json!(node.name));
            (cluster.running().filter(votes).count() == 5).then_some(()).ok_or(voters.clone())
        });
        let claim = granted(cluster.running().next().unwrap(), &format!("crane-{round}"));
        assert_eq!(claim["standing"], "final");
    }
}

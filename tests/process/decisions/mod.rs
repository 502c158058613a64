//! Claims on real processes.

use serde_json::{Value, json};

use crate::harness::*;

fn claim(node: &Node, path: &str, holder: &str) -> Reply {
    node.post(&format!("/v1/claims/{path}"), json!({"holder": holder}))
}

/// A holder may ask again, so this outlasts an election.
fn granted(node: &Node, path: &str, holder: &str) -> Value {
    eventually("the claim is granted", || match claim(node, path, holder) {
        reply if reply.status == 503 => Err(reply.code().to_owned()),
        reply => Ok(reply.expect(200)),
    })
}

fn await_state(node: &Node, state: &str, count: usize) {
    until(&format!("{count} members are {state}"), || {
        node.status()["members"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["state"] == state)
            .count()
            == count
    });
}

#[test]
fn a_claim_is_taken_read_and_released_by_route_and_command() {
    let cluster = Cluster::start("single-room", 1);
    let node = &cluster[0];
    let claim = node.muster(&["claim", "crane no. 1", "--holder", "team <a>", "--json"]).json();
    assert_eq!((&claim["holder"], &claim["standing"]), (&json!("team <a>"), &json!("final")));
    let path = "/v1/claims/crane%20no.%201";
    assert_eq!(node.get(path).expect(200), claim);
    assert_eq!(node.items("/v1/claims"), std::slice::from_ref(&claim));
    assert_eq!(node.post(path, json!({"holder": "b"})).expect(409)["holder"], "team <a>");
    node.muster(&["claim", "crane no. 1"]).fails(1, &["team <a> holds it"]);
    node.post(path, json!({"holder": ""})).expect(400);
    node.delete(path).expect(400);
    node.delete(&format!("{path}?token=1")).expect(409);

    node.muster(&["release", "crane no. 1", "--token", &claim["token"].to_string()]).ok();
    node.get(path).expect(404);
    let audit = node.muster(&["audit"]).ok();
    assert!(
        audit.contains("granted to team <a> (final") && audit.contains("released by"),
        "{audit}"
    );
}

#[test]
fn under_ring_both_halves_of_a_split_grant_and_the_audit_names_winner_and_loser() {
    let cluster = Cluster::start("extends = \"building-floor\"\n[consensus]\nplugin = \"ring\"", 4);
    cluster.split(&[0, 1]);
    cluster.running().for_each(|node| await_state(node, "dead", 2));
    for (node, holder) in [(0, "west"), (3, "east")] {
        assert_eq!(granted(&cluster[node], "crane", holder)["standing"], "provisional");
    }
    cluster.heal();
    cluster.await_agreement();
    for node in cluster.running() {
        assert_eq!(node.get("/v1/claims/crane").expect(200)["holder"], "east");
        let conflict = &node.items("/v1/audit?conflicts=true")[0];
        let named =
            ["resource", "winner", "loser", "rule"].map(|key| conflict[key].as_str().unwrap());
        assert_eq!(named, ["crane", "east", "west", "tie-break"]);
    }
    until("the loser is warned", || {
        cluster[0].status()["warnings"].to_string().contains("decision-overturned")
    });
    assert!(cluster[1].muster(&["audit", "crane"]).ok().contains("east won over west"));
}

#[test]
fn a_cut_off_region_grants_its_own_claims_as_final_and_refuses_fleet_wide_ones() {
    let profile = "extends = \"building-floor\"\n[authority]\nregional = true";
    let mut cluster = Cluster::init(profile, 6, &["--regions", "3"]);
    cluster.start_all();
    granted(&cluster[0], "r3:boat", "a");
    cluster.split(&[4, 5]);
    await_state(&cluster[5], "dead", 4);
    assert_eq!(granted(&cluster[5], "r3:crane", "b")["standing"], "final");
    claim(&cluster[5], "helicopter", "b").expect(503);
    assert_eq!(granted(&cluster[0], "helicopter", "c")["standing"], "final");
}

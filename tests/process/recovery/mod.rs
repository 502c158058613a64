//! Real nodes that lose their disks or their quorum.

use std::fs;

use serde_json::json;

use crate::harness::*;

fn report(node: &Node, id: &str) -> Reply {
    let survivor = json!({ "id": id, "lat": 1, "lon": 2, "triage": "minor" });
    node.post("/v1/survivors", survivor)
}

fn survivors(node: &Node) -> Vec<String> {
    node.items("/v1/survivors").iter().map(|item| item["id"].as_str().unwrap().into()).collect()
}

/// Claims `resource` once there is a quorum, and returns the fencing token.
fn claim(node: &Node, resource: &str) -> u64 {
    eventually("a claim", || {
        let reply = node.post(&format!("/v1/claims/{resource}"), json!({ "holder": "red" }));
        reply.json["token"].as_u64().filter(|_| reply.status == 200).ok_or(reply)
    })
}

fn await_voters(node: &Node, count: usize) {
    until("the voters", || node.status()["voters"].as_array().unwrap().len() == count);
}

#[test]
fn a_damaged_store_is_refused_and_a_backup_of_the_running_node_replaces_it() {
    let mut cluster = Cluster::start("building-floor", 3);
    let file = cluster.dir().join("n2.backup");
    let file = file.to_str().unwrap();
    report(&cluster[1], "before-the-backup").expect(201);
    cluster[1].muster(&["backup", file]).ok();
    cluster[1].muster(&["backup", file]).fails(1, &["already exists"]);
    cluster[1].muster(&["restore", file]).fails(1, &["in use"]);
    cluster[0].muster(&["restore", file]).fails(1, &["another node, called n2"]);
    report(&cluster[1], "later").expect(201);
    let token = claim(&cluster[1], "crane");
    cluster.await_agreement();

    cluster[1].stop();
    let store = cluster[1].dir.join("data/store.redb");
    let mut bytes = fs::read(&store).unwrap();
    for at in 0..bytes.len() {
        bytes[at] ^= u8::from(bytes[at..].starts_with(b"before-the-backup"));
    }
    fs::write(&store, &bytes).unwrap();
    muster(&["run", cluster[1].path()]).fails(1, &["damaged", "muster restore"]);

    let restored = cluster[1].muster(&["restore", file, "--json"]).json();
    assert!(fs::exists(format!("{}/store.redb", restored["old_data"].as_str().unwrap())).unwrap());
    cluster[1].start();
    until("all survivors", || survivors(&cluster[1]) == ["before-the-backup", "later"]);
    assert_eq!(claim(&cluster[1], "crane"), token);
    await_voters(&cluster[1], 3);
}

#[test]
fn a_quorum_that_is_gone_is_recovered_from_one_backup_and_wiped_nodes_rejoin() {
    let mut cluster = Cluster::start("building-floor", 3);
    let file = cluster.dir().join("n1.backup");
    let file = file.to_str().unwrap();
    report(&cluster[0], "found").expect(201);
    let kept = claim(&cluster[0], "crane");
    cluster[0].muster(&["recover", "--yes"]).fails(1, &["stop the node"]);
    cluster[0].stop();
    cluster[0].muster(&["backup", file]).ok();
    let lost = claim(&cluster[1], "boat");
    cluster[1].kill();
    cluster[2].kill();
    cluster.nodes.iter().for_each(|node| fs::remove_dir_all(node.dir.join("data")).unwrap());

    cluster[0].muster(&["restore", file]).ok();
    cluster[0].muster(&["recover"]).fails(1, &["voters n1, n2, n3", "are lost", "--yes"]);
    cluster[0].muster(&["recover", "--yes"]).ok();
    cluster[0].start();
    assert!(claim(&cluster[0], "boat") > lost, "a fencing token must never repeat");

    cluster.start_all();
    await_voters(&cluster[2], 3);
    assert_eq!(claim(&cluster[2], "crane"), kept);
    until("the survivor", || survivors(&cluster[2]) == ["found"]);
}

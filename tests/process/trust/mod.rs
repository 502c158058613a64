//! Enrolling and revoking real nodes.

mod forgery;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::harness::*;
use crate::net::{await_warning, neighbours};

fn report(node: &Node, id: &str) {
    let report = json!({"id": id, "lat": 47.4, "lon": 8.5, "triage": "immediate"});
    node.post("/v1/survivors", report).expect(201);
}

fn has(node: &Node, id: &str) -> bool {
    node.get(&format!("/v1/survivors/{id}")).status == 200
}

fn counter(node: &Node, name: &str) -> u64 {
    let (metrics, prefix) = (node.get("/metrics").text, format!("muster_{name}_total "));
    metrics.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

#[test]
fn a_revoked_node_neither_reads_nor_writes_and_an_absent_one_catches_up() {
    let mut cluster = Cluster::start("building-floor", 4);
    report(&cluster[3], "early");
    until("all have it", || cluster.running().all(|node| has(node, "early")));
    cluster[2].kill();

    cluster[3].muster(&["revoke", "n4"]).fails(1, &["n4 itself"]);
    cluster[0].muster(&["revoke", "n9"]).fails(1, &["no node n9"]);
    assert_eq!(cluster[0].muster(&["revoke", "n4", "--json"]).json()["revoked"], json!(["n4"]));
    until("n2 knows", || cluster[1].status()["revoked"] == json!(["n4"]));
    await_warning(&cluster[3], "revoked");
    until("n4 is alone", || neighbours(&cluster[3]) == 0);
    report(&cluster[3], "late");
    cluster[3].kill();

    cluster[2].start();
    until("n3 knows", || cluster[2].status()["revoked"] == json!(["n4"]));
    report(&cluster[2], "secret");
    until("n4 has no vote", || cluster[0].status()["voters"] == json!(["n1", "n2", "n3"]));

    // A node that loses its data still knows, from its folder.
    let roster = cluster[1].dir.join("roster.certs");
    until("n2 notes it", || fs::read_to_string(&roster).unwrap().contains("n4 is revoked"));
    cluster[1].kill();
    fs::remove_dir_all(cluster[1].dir.join("data")).unwrap();
    cluster.start_all();
    let refused = || cluster.nodes[..3].iter().all(|it| counter(it, "connections_refused") > 0);
    until("n4 has called everyone", refused);
    assert!(!has(&cluster[3], "secret"));
    cluster[3].kill();

    cluster.await_agreement();
    for node in cluster.running() {
        assert_eq!(node.get("/v1/survivors/early").expect(200)["distrusted"], true);
        assert!(has(node, "secret") && !has(node, "late"));
    }
}

#[test]
fn an_enrolled_node_joins_with_no_restart_of_the_others() {
    let mut cluster = Cluster::start("building-floor", 3);
    report(&cluster[0], "early");
    let dir = cluster.dir().to_str().unwrap().to_owned();
    muster(&["enroll", &dir, "--name", "n2"]).fails(2, &["taken"]);
    muster(&["enroll", &dir, "--name", "../x"]).fails(2, &["letters"]);
    muster(&["enroll", &dir, "--region", "r2"]).fails(2, &["no region r2"]);
    muster(&["enroll", cluster[0].path()]).fails(1, &["issuer.key"]);
    assert_eq!(muster(&["enroll", &dir, "--json"]).json()["node"], "n4");

    cluster.nodes.push(Node::at(&cluster.dir().join("n4")));
    cluster.start_all();
    cluster.await_ready();
    report(&cluster[3], "new");
    until("all have both", || cluster.running().all(|node| has(node, "early") && has(node, "new")));
    until("it votes", || cluster[0].status()["voters"] == json!(["n1", "n2", "n3", "n4"]));
}

#[test]
fn a_node_for_a_machine_of_its_own_calls_all_the_others() {
    let cluster = Cluster::init("building-floor", 3, &["--hosts", "10.0.0.1,10.0.0.2,10.0.0.3"]);
    let dir = cluster.dir().to_str().unwrap();
    muster(&["enroll", dir]).fails(1, &["--host"]);
    muster(&["enroll", dir, "--host", "10.0.0.2"]).fails(1, &["10.0.0.2", "its own"]);
    muster(&["enroll", dir, "--name", "van", "--host", "10.0.0.9"]).ok();
    let van = Node::at(&cluster.dir().join("van"));
    let options = &van.profile()["transport"]["libp2p"];
    assert_eq!(options["listen"].as_str(), Some("10.0.0.9:7401"));
    assert_eq!(options["seeds"].as_array().unwrap().len(), 3);
    muster(&["check", van.path()]).ok();
}

#[test]
fn secrets_are_private_and_reach_no_log() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let node = &cluster[0];
    let log = cluster.dir().join("trace.log");
    let mut run = command();
    run.env("MUSTER_LOG", "trace").args(["run", node.path()]);
    let _process = crate::limits::Process::start(run.stderr(fs::File::create(&log).unwrap()), node);
    report(node, "one");
    Api::new(node.address, Some("wrong-secret".into())).get("/v1/status").expect(401);

    let log = fs::read_to_string(log).unwrap();
    assert!(log.contains("started") && !log.contains("wrong-secret"));
    for file in ["issuer.key", "n1/node.key", "n1/api.token", "n1/read-only.token"] {
        let path = cluster.dir().join(file);
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0, "{file}");
        let text = fs::read_to_string(path).unwrap();
        assert!(!log.contains(&text.lines().last().unwrap()[..32]), "{file}");
    }
}

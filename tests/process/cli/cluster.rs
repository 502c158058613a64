//! A building floor through a split, a crash and a stranger's visit.

use std::collections::BTreeSet;
use std::thread;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::harness::*;

const WRITES_BEFORE_KILL: usize = 60;
/// Ends a writer even if its node never dies.
const WRITES_EACH_MAX: usize = 10_000;

fn survivor(id: &str) -> Value {
    json!({"id": id, "lat": 46.5, "lon": 8.0, "triage": "delayed"})
}

fn ids(node: &Node) -> BTreeSet<String> {
    node.items("/v1/survivors").iter().map(|it| it["id"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn both_sides_of_a_split_take_reports_and_agree_after_it() {
    let cluster = Cluster::start("building-floor", 3);
    let alone = cluster.leader();
    let (minority, majority) = (&cluster[alone], &cluster[(alone + 1) % 3]);
    minority.post("/v1/survivors", survivor("shared")).expect(201);
    cluster.await_agreement();

    cluster.split(&[alone]);
    for (node, triage) in [(minority, "immediate"), (majority, "minor")] {
        node.post("/v1/survivors", survivor(&node.name)).expect(201);
        node.patch("/v1/survivors/shared", json!({"triage": triage})).expect(200);
    }
    let claim = |node: &Node| node.post("/v1/claims/crane", json!({"holder": node.name}));
    until("the majority grants a claim", || claim(majority).status == 200);
    claim(minority).expect(503);
    assert_eq!(ids(minority).len(), 2);

    cluster.heal();
    cluster.await_agreement();
    for node in &cluster.nodes {
        assert_eq!(ids(node).len(), 3);
        assert_eq!(node.get("/v1/survivors/shared").expect(200)["triage"], "immediate");
    }
}

#[test]
fn killing_every_node_under_load_loses_no_acknowledged_write() {
    let mut cluster = Cluster::start("building-floor", 3);
    let acknowledged = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for (index, ack) in ["local", "replicated", "committed"].into_iter().enumerate() {
            let (api, acknowledged) = (cluster[index].api.clone(), &acknowledged);
            scope.spawn(move || {
                for id in (0..WRITES_EACH_MAX).map(|number| format!("{ack}-{number}")) {
                    match api.post(&format!("/v1/survivors?ack={ack}"), survivor(&id)).status {
                        201 | 202 => acknowledged.lock().push((index, id)),
                        _ => return,
                    }
                }
            });
        }
        until("each node has taken writes", || {
            let done = acknowledged.lock();
            done.len() >= WRITES_BEFORE_KILL
                && (0..3).all(|it| done.iter().any(|(by, _)| *by == it))
        });
        cluster.nodes.iter_mut().for_each(Node::kill);
    });

    cluster.start_all();
    cluster.await_agreement();
    for held in cluster.nodes.iter().map(ids) {
        let acknowledged = acknowledged.lock();
        let lost: Vec<_> = acknowledged.iter().filter(|(_, id)| !held.contains(id)).collect();
        assert!(lost.is_empty(), "lost: {lost:?}");
    }
}

#[test]
fn of_many_racing_claims_exactly_one_wins() {
    let cluster = Cluster::start("building-floor", 3);
    let claim = |team: usize| {
        // A holder may ask again, so a claim that met an election is simply repeated.
        eventually("an answer", || {
            let body = json!({"holder": format!("team-{team}")});
            let reply = cluster[team % 3].post("/v1/claims/crane", body);
            if reply.status == 503 { Err(reply) } else { Ok(reply) }
        })
    };
    let replies: Vec<_> = thread::scope(|scope| {
        let racers: Vec<_> = (0..18).map(|team| scope.spawn(move || claim(team))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    let (won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|it| it.status == 200);
    assert_eq!(won.len(), 1, "{won:?}");
    assert_eq!(won[0].json["standing"], "final");
    for reply in lost {
        assert_eq!(reply.expect(409)["holder"], won[0].json["holder"]);
    }
}

#[test]
fn a_node_of_another_deployment_gets_nothing_and_is_named() {
    let ours = Cluster::start("single-room", 1);
    ours[0].post("/v1/survivors", survivor("ours")).expect(201);
    let mut theirs = Cluster::init("single-room", 2, &[]);
    let address = std::net::SocketAddr::new(ours[0].address.ip(), ours[0].address.port() + 1);
    let stranger = &mut theirs[1];
    stranger.settings.push(format!("transport.libp2p.seeds=['{address}']"));
    stranger.start();
    stranger.post("/v1/survivors", survivor("theirs")).expect(201);

    until("the stranger is named", || ours[0].status()["warnings"].to_string().contains("n2"));
    assert_eq!(ids(&ours[0]), BTreeSet::from(["ours".to_owned()]));
    assert_eq!(ids(stranger), BTreeSet::from(["theirs".to_owned()]));
}

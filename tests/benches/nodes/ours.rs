//! Muster, with a profile as it is shipped.

use serde_json::{Value, json};

use crate::contender::{Contender, Detector, Store};
use crate::h2load::{Target, VALUE_BYTES};
use crate::harness::{Cluster, Node};
use crate::network::Network;
use crate::process::Process;

pub(crate) const PROFILE: &str = "building-floor";

pub(crate) fn start(network: &Network) -> Cluster {
    network.start(PROFILE, &[])
}

/// A report with no id, so that each is a new survivor.
pub(crate) fn report() -> Value {
    let mut report = json!({"lat": 46.51234, "lon": 8.01234, "triage": "delayed", "note": ""});
    report["note"] = "x".repeat(VALUE_BYTES - report.to_string().len()).into();
    report
}

pub(crate) fn target(node: &Node, ack: &str) -> Target {
    let token = format!("--header=authorization: Bearer {}", node.token.as_ref().unwrap());
    Target {
        host: node.namespace.clone().expect("the node has a host"),
        url: format!("http://{}/v1/survivors?ack={ack}", node.address),
        options: vec!["--h1".into(), "--header=content-type: application/json".into(), token],
        body: report().to_string().into(),
        status: 201,
    }
}

/// How many survivors a node holds just now.
pub(crate) fn survivors(node: &Node) -> Option<usize> {
    Some(node.get("/v1/survivors?limit=1").json["total"].as_u64()? as usize)
}

impl Contender for Cluster {
    fn processes(&self) -> Vec<Process> {
        self.running().map(|node| Process(node.pid())).collect()
    }
}

impl Store for Cluster {
    fn leader(&self) -> usize {
        Cluster::leader(self)
    }

    fn target(&self, host: usize) -> Target {
        target(&self[host], "committed")
    }

    fn commit(&self, host: usize) -> bool {
        self[host].post("/v1/survivors?ack=committed", report()).status == 201
    }

    fn writes(&self, host: usize) -> usize {
        let page = self[host].get("/v1/survivors?limit=1&consistent=true").expect(200);
        page["total"].as_u64().unwrap() as usize
    }
}

impl Detector for Cluster {
    fn thinks_dead(&self, host: usize, other: usize) -> bool {
        let members = self[host].status()["members"].take();
        let is_dead = |it: &Value| it["name"] == self[other].name && it["state"] == "dead";
        members.as_array().unwrap().iter().any(is_dead)
    }
}

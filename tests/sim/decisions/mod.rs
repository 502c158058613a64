//! Claims, with and without a quorum.

mod claims;
mod delegation;
mod lots;
mod regions;
mod ring;

use std::collections::BTreeSet;
use std::time::Duration;

use muster::decisions::{AuditItem, Claim, Conflict, DecisionError, Request, Resource, Standing};
use muster::plugin::ConsensusError;
use muster_testkit::Cluster;

const NO_QUORUM: DecisionError = DecisionError::Consensus(ConsensusError::NoQuorum);

fn resource(name: &str) -> Resource {
    Resource::new("claim", name)
}

fn request(name: &str, holder: &str) -> Request {
    Request::new(resource(name), holder)
}

/// Asks about decisions at one node of a cluster.
#[derive(Clone, Copy)]
struct At<'a>(&'a Cluster, usize);

impl At<'_> {
    async fn ask(self, request: Request) -> Result<Claim, DecisionError> {
        self.0
            .call(self.1, |node| async move { node.decisions().claim(request).await })
            .await
            .unwrap()
    }

    async fn claim(self, name: &str, holder: &str) -> Result<Claim, DecisionError> {
        self.ask(request(name, holder)).await
    }

    async fn release(self, name: &str, token: u64) -> Result<Standing, DecisionError> {
        let resource = resource(name);
        let call = move |node: muster::Node| async move {
            node.decisions().release(&resource, token).await
        };
        self.0.call(self.1, call).await.unwrap()
    }

    async fn holder(self, name: &str) -> Result<Option<Claim>, DecisionError> {
        let resource = resource(name);
        self.0
            .call(self.1, |node| async move { node.decisions().holder(&resource).await })
            .await
            .unwrap()
    }

    fn view(self, name: &str) -> Option<Claim> {
        self.0.node(self.1).decisions().local_holder(&resource(name))
    }

    fn conflicts(self) -> Vec<Conflict> {
        let conflict = |item| if let AuditItem::Conflict(it) = item { Some(it) } else { None };
        self.0.node(self.1).decisions().audit().into_iter().filter_map(conflict).collect()
    }

    fn warns(self, code: &str) -> bool {
        self.0.node(self.1).status().warnings.iter().any(|warning| warning.code == code)
    }
}

/// Waits until every running node has the same audit and shows `claim`.
async fn await_claim(cluster: &Cluster, name: &str, claim: Option<&Claim>, limit: Duration) {
    let agreed = || {
        let nodes = cluster.running();
        let audit = |node: usize| cluster.node(node).decisions().audit();
        nodes
            .iter()
            .all(|&it| At(cluster, it).view(name).as_ref() == claim && audit(it) == audit(nodes[0]))
    };
    cluster.sim().until(&format!("all show {claim:?} for {name}"), limit, agreed).await;
}

/// Waits until each side has one leader and one cluster id of its own.
async fn await_sides(cluster: &Cluster, sides: &[&[usize]], limit: Duration) {
    let ids = |nodes: &[usize]| {
        nodes
            .iter()
            .map(|it| cluster.node(*it).decisions().cluster().id)
            .collect::<BTreeSet<_>>()
            .len()
    };
    let formed = || {
        ids(&sides.concat()) == sides.len()
            && sides.iter().all(|side| ids(side) == 1 && cluster.leader_of(side).is_some())
    };
    cluster.sim().until("each side has a leader and an id", limit, formed).await;
}

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::path::Path;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Node, eventually, muster};

/// The ports of this process's clusters. `init` cannot see those of one that is not running.
static PORTS_TAKEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
/// The API's port, and those of the transports after it.
const PORTS_PER_NODE: u16 = 3;

/// A deployment in a temporary folder. `cluster[0]` is n1.
pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    dir: TempDir,
}

impl Cluster {
    /// Running nodes that have found each other and a leader.
    pub(crate) fn start(profile: &str, nodes: usize) -> Self {
        let mut cluster = Self::init(profile, nodes, &[]);
        cluster.start_all();
        cluster.await_ready();
        cluster
    }

    /// Stopped nodes. `profile` is a built-in's name, or TOML; `more` goes to `muster init`.
    pub(crate) fn init(profile: &str, nodes: usize, more: &[&str]) -> Self {
        loop {
            let cluster = Self::init_once(profile, nodes, more);
            let firsts = cluster.nodes.iter().map(|node| node.address.port());
            let ports: BTreeSet<_> = firsts.flat_map(|port| port..port + PORTS_PER_NODE).collect();
            let mut taken = PORTS_TAKEN.lock();
            if more.contains(&"--hosts") || taken.is_disjoint(&ports) {
                taken.extend(ports);
                return cluster;
            }
        }
    }

    /// The folder that holds `issuer.key` and the nodes' folders.
    pub(crate) fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts every node that is not running.
    pub(crate) fn start_all(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.is_running()).for_each(Node::spawn);
        self.nodes.iter_mut().for_each(Node::await_serving);
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// Waits until every running node has a quorum, and sees the other running ones alive.
    #[track_caller]
    pub(crate) fn await_ready(&self) {
        let is_ready = |status: &Value| {
            let members = status["members"].as_array().unwrap();
            let alive = |node: &Node| {
                members.iter().any(|it| it["name"] == node.name && it["state"] == "alive")
            };
            status["quorum"] == true && self.running().all(alive)
        };
        eventually("the cluster is ready", || {
            self.running().map(|node| node.status()).find(|it| !is_ready(it)).map_or(Ok(()), Err)
        });
    }

    /// Waits until all running nodes name the same running leader, and returns its index.
    #[track_caller]
    pub(crate) fn leader(&self) -> usize {
        eventually("one leader", || {
            let named: Vec<_> = self.running().map(|node| node.status()["leader"].take()).collect();
            let leads = |node: &Node| node.is_running() && named.iter().all(|it| *it == node.name);
            self.nodes.iter().position(leads).ok_or(named)
        })
    }

    /// Waits until all running nodes have the same digests.
    #[track_caller]
    pub(crate) fn await_agreement(&self) {
        eventually("equal digests", || {
            let all: Vec<_> = self.running().map(|node| node.status()["digests"].take()).collect();
            all.iter().all(|digests| *digests == all[0]).then_some(()).ok_or(all)
        });
    }

    /// Cuts every link between the nodes of `side` and the rest, until they heal or restart.
    pub(crate) fn split(&self, side: &[usize]) {
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, node)| node.is_running()) {
            let across = |other: &usize| side.contains(other) != side.contains(&index);
            let cut: Vec<_> =
                (0..self.nodes.len()).filter(across).map(|it| &self[it].name).collect();
            node.put("/v1/drill", json!({"cut": cut})).expect(200);
        }
    }

    pub(crate) fn heal(&self) {
        self.split(&[]);
    }

    fn init_once(profile: &str, nodes: usize, more: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("profile.toml");
        let profile = if profile.contains('=') {
            std::fs::write(&file, profile).unwrap();
            file.to_str().unwrap()
        } else {
            profile
        };
        let (path, count) = (dir.path().to_str().unwrap(), nodes.to_string());
        muster(&[&["init", path, "--profile", profile, "--nodes", &count], more].concat()).ok();
        let node = |number| {
            let mut node = Node::at(&dir.path().join(format!("n{number}")));
            node.settings.push("api.drill=true".to_owned());
            node
        };
        Self { nodes: (1..=nodes).map(node).collect(), dir }
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}

//! One consensus group whose machine lists the commands that it has applied.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::NodeId;
use muster::plugin::*;
use muster_consensus_raft::RaftConfig;
use muster_testkit::{Host, Sim};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::support::*;

pub(super) struct Rig {
    pub(super) sim: Sim,
    pub(super) hosts: Vec<Host>,
    pub(super) group: Group,
    plugin: Box<dyn ConsensusPlugin>,
    running: Mutex<BTreeMap<usize, Running>>,
}

type Running = (Arc<dyn Consensus>, Arc<List>);

impl Rig {
    /// A group that is yet to be started.
    pub(super) fn new(hosts: Vec<Host>, plugin: impl ConsensusPlugin) -> Self {
        let (sim, group) = (hosts[0].sim().clone(), Group::new(0, hosts.iter().map(Host::id)));
        Self { sim, hosts, group, plugin: Box::new(plugin), running: Mutex::default() }
    }

    /// A Raft group in which all have met and agree on a leader, and that leader.
    pub(super) async fn raft(sim: &Sim, nodes: usize) -> (Self, usize) {
        Self::new(sim.hosts(nodes), RaftConfig::default()).settled().await
    }

    pub(super) async fn settled(self) -> (Self, usize) {
        for number in self.all() {
            self.start(number).await;
        }
        self.sim.sleep(secs(2)).await;
        let leader = self.elect(&self.all()).await;
        (self, leader)
    }

    /// Starts a node, after crashing it if it runs.
    pub(super) async fn start(&self, number: usize) {
        let (context, store, messenger) = self.host(number).connect(LAN).await;
        let list = Arc::new(List::load(&*store).await);
        let members = watch::channel(Members::new()).1;
        let (context, group) = (context.child("consensus"), self.group.clone());
        let setup = ConsensusSetup::new(context, group, store, messenger, members, list.clone());
        let consensus = self.plugin.build(setup).await.unwrap();
        self.running.lock().insert(number, (consensus, list));
    }

    pub(super) fn all(&self) -> Vec<usize> {
        self.group.nodes.iter().map(|node| node.0.into()).collect()
    }

    pub(super) fn all_but(&self, excluded: &[usize]) -> Vec<usize> {
        self.all().into_iter().filter(|number| !excluded.contains(number)).collect()
    }

    pub(super) fn host(&self, number: usize) -> &Host {
        &self.hosts[number - 1]
    }

    pub(super) fn consensus(&self, number: usize) -> Arc<dyn Consensus> {
        self.running.lock()[&number].0.clone()
    }

    pub(super) fn list(&self, number: usize) -> Arc<List> {
        self.running.lock()[&number].1.clone()
    }

    pub(super) fn leadership(&self, number: usize) -> Leadership {
        self.consensus(number).leadership().borrow().clone()
    }

    pub(super) fn voters(&self, number: usize) -> Vec<usize> {
        self.leadership(number).voters.iter().map(|node| node.0.into()).collect()
    }

    pub(super) fn warns(&self, number: usize, code: &str) -> bool {
        let warnings = self.host(number).context().unwrap().health().warnings();
        warnings.iter().any(|warning| warning.code == code)
    }

    /// Waits for `numbers` to agree on one of them as leader.
    pub(super) async fn elect(&self, numbers: &[usize]) -> usize {
        let leader = || {
            let named: BTreeSet<_> = numbers.iter().map(|n| self.leadership(*n).leader).collect();
            let is_leader = |n: &usize| named == [Some(NodeId(*n as u16))].into();
            numbers.iter().copied().find(is_leader)
        };
        self.sim.until("a leader", secs(10), || leader().is_some()).await;
        leader().unwrap()
    }

    /// Proposes `text`, and returns the index at which it was applied.
    pub(super) async fn propose(&self, number: usize, text: &str) -> Result<u64, ConsensusError> {
        let answer = self.consensus(number).propose(text.to_owned().into(), secs(5)).await?;
        Ok(postcard::from_bytes(&answer).unwrap())
    }

    /// All that was applied, by a linearizable read.
    pub(super) async fn read(&self, number: usize) -> Vec<String> {
        self.elect_for(number).await;
        self.consensus(number).read_barrier(secs(10)).await.unwrap();
        self.list(number).texts.lock().clone()
    }

    async fn elect_for(&self, number: usize) {
        self.sim.until("a quorum", secs(20), || self.leadership(number).quorum).await;
    }
}

#[derive(Default)]
pub(super) struct List {
    pub(super) texts: Mutex<Vec<String>>,
    pub(super) snapshots_built: Mutex<usize>,
    pub(super) refuses_snapshots: Mutex<bool>,
}

impl List {
    /// Applying this panics.
    pub(super) const POISON: &str = "poison";

    async fn load(store: &dyn StateStore) -> Self {
        let rows = store.scan("list", Scan::log(.., usize::MAX)).await.unwrap();
        let texts = rows.iter().map(|(_, text)| String::from_utf8_lossy(text).into()).collect();
        Self { texts: Mutex::new(texts), ..Self::default() }
    }

    fn push(&self, text: String, batch: &mut Batch) {
        assert_ne!(text, Self::POISON);
        let mut texts = self.texts.lock();
        batch.append("list", texts.len() as u64, text.clone());
        texts.push(text);
    }
}

#[async_trait]
impl StateMachine for List {
    async fn apply(
        &self,
        commands: &[Command],
        batch: &mut Batch,
    ) -> Result<Vec<Bytes>, StoreError> {
        let apply = |command: &Command| {
            self.push(String::from_utf8_lossy(&command.bytes).into(), batch);
            postcard::to_stdvec(&command.index).unwrap().into()
        };
        Ok(commands.iter().map(apply).collect())
    }

    async fn snapshot(&self) -> Result<Bytes, StoreError> {
        *self.snapshots_built.lock() += 1;
        Ok(postcard::to_stdvec(&*self.texts.lock()).unwrap().into())
    }

    async fn restore(&self, snapshot: Bytes, batch: &mut Batch) -> Result<(), StoreError> {
        if *self.refuses_snapshots.lock() {
            return Err(StoreError::Damaged("the snapshot is of a later format".into()));
        }
        self.texts.lock().clear();
        batch.clear("list");
        let texts: Vec<String> = postcard::from_bytes(&snapshot).unwrap();
        texts.into_iter().for_each(|text| self.push(text, batch));
        Ok(())
    }
}

/// The default config with changes.
pub(super) fn raft_with(change: impl FnOnce(&mut RaftConfig)) -> RaftConfig {
    let mut config = RaftConfig::default();
    change(&mut config);
    config
}

/// How long `call` takes, and its result.
pub(super) async fn timed<T>(call: impl Future<Output = T>) -> (Duration, T) {
    let started = tokio::time::Instant::now();
    let output = call.await;
    (started.elapsed(), output)
}

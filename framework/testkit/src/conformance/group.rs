//! A consensus group on simulated hosts, whose state machine just lists its commands.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::plugin::{
    Batch, Command, Consensus, ConsensusError, ConsensusPlugin, ConsensusSetup, Group, Link,
    MemberState, Members, Scan, StateMachine, StoreError,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Outcome;
use crate::{Host, Sim, patience};

const TABLE: &str = "conformance";

pub(super) struct TestGroup<'a> {
    plugin: &'a dyn ConsensusPlugin,
    pub(super) link: Link,
    pub(super) sim: Sim,
    hosts: Vec<Host>,
    members: Mutex<BTreeMap<usize, Member>>,
    /// What became of each command that was proposed, as far as its proposer was told.
    pub(super) told: Mutex<BTreeMap<String, Result<Bytes, ConsensusError>>>,
}

#[derive(Clone)]
struct Member {
    consensus: Arc<dyn Consensus>,
    machine: Arc<List>,
}

impl<'a> TestGroup<'a> {
    pub(super) async fn new(
        plugin: &'a dyn ConsensusPlugin,
        link: Link,
        sim: Sim,
        nodes: usize,
    ) -> Outcome<Self> {
        let (hosts, (members, told)) = (sim.hosts(nodes), Default::default());
        let group = Self { plugin, link, sim, hosts, members, told };
        for number in group.all() {
            group.start(number).await?;
        }
        Ok(group)
    }

    pub(super) fn all(&self) -> Vec<usize> {
        (1..=self.hosts.len()).collect()
    }

    pub(super) fn all_but(&self, absent: usize) -> Vec<usize> {
        self.all().into_iter().filter(|number| *number != absent).collect()
    }

    pub(super) fn host(&self, number: usize) -> &Host {
        &self.hosts[number - 1]
    }

    pub(super) fn consensus(&self, number: usize) -> Arc<dyn Consensus> {
        self.members.lock()[&number].consensus.clone()
    }

    /// The commands that a member has applied.
    pub(super) fn applied(&self, number: usize) -> Vec<String> {
        self.members.lock()[&number].machine.commands.lock().clone()
    }

    /// How long one call may take.
    pub(super) fn timeout(&self) -> Duration {
        patience(self.link) / 12
    }

    pub(super) async fn start(&self, number: usize) -> Outcome {
        let (context, store, messenger) = self.host(number).connect(self.link).await;
        let rows = store.scan(TABLE, Scan::log(.., usize::MAX)).await?;
        let commands = rows.iter().map(|(_, command)| text(command)).collect();
        let machine = Arc::new(List { commands: Mutex::new(commands) });
        let (publish, members) = watch::channel(Members::new());
        let detector = Detector { hosts: self.hosts.clone(), own: number, publish };
        detector
            .publish
            .send_replace(self.hosts.iter().map(|h| (h.id(), MemberState::Suspect)).collect());
        context.spawn(detector.run(self.timeout() / 10));
        let group = Group::new(0, self.hosts.iter().map(Host::id));
        let setup =
            ConsensusSetup::new(context.clone(), group, store, messenger, members, machine.clone());
        let consensus = context
            .tasks()
            .guard("starting", patience(self.link), self.plugin.build(setup))
            .await??;
        self.members.lock().insert(number, Member { consensus, machine });
        Ok(())
    }

    /// Waits until `numbers` follow one of themselves.
    pub(super) async fn leader(&self, numbers: &[usize]) -> Outcome<usize> {
        let named = || -> BTreeSet<_> {
            let views = numbers.iter().map(|n| self.consensus(*n).leadership().borrow().clone());
            views
                .map(|view| view.leader.filter(|_| view.quorum).map(|id| usize::from(id.0)))
                .collect()
        };
        let agreed =
            || named().pop_first().flatten().filter(|n| named().len() == 1 && numbers.contains(n));
        self.sim.within(patience(self.link), || agreed().is_some()).await;
        Ok(agreed()
            .ok_or_else(|| format!("{numbers:?} follow {:?}, not one of themselves", named()))?)
    }

    /// Proposes a new command, and returns it if it was acknowledged.
    pub(super) async fn propose(&self, number: usize) -> Outcome<Option<String>> {
        let command = format!("command {}", self.told.lock().len());
        self.told.lock().insert(command.clone(), Err(ConsensusError::OutcomeUnknown));
        let (consensus, bytes, timeout) =
            (self.consensus(number), command.clone().into(), self.timeout());
        let answer =
            self.call(number, async move { consensus.propose(bytes, timeout).await }).await?;
        self.told.lock().insert(command.clone(), answer.clone());
        Ok(answer.ok().map(|_| command))
    }

    /// Proposes commands until one is acknowledged.
    pub(super) async fn commit(&self, number: usize) -> Outcome<String> {
        self.persist("a proposal", number, async || self.propose(number).await).await
    }

    pub(super) async fn try_barrier(&self, number: usize) -> Outcome<Option<()>> {
        let (consensus, timeout) = (self.consensus(number), self.timeout());
        Ok(self.call(number, async move { consensus.read_barrier(timeout).await }).await?.ok())
    }

    pub(super) async fn barrier(&self, number: usize) -> Outcome {
        self.persist("a read barrier", number, async || self.try_barrier(number).await).await
    }

    async fn persist<T>(
        &self,
        what: &str,
        number: usize,
        attempt: impl AsyncFn() -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        let deadline = Instant::now() + patience(self.link);
        loop {
            if let Some(success) = attempt().await? {
                return Ok(success);
            }
            require!(Instant::now() < deadline, "{what} at n{number} never succeeded");
            self.sim.sleep(self.timeout() / 10).await;
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        number: usize,
        call: impl Future<Output = Result<T, ConsensusError>> + Send + 'static,
    ) -> Outcome<Result<T, ConsensusError>> {
        let answer =
            tokio::time::timeout(self.timeout().mul_f64(1.1), self.host(number).run(call)).await;
        let answer = answer.map_err(|_| format!("a call at n{number} outlasted its timeout"))?;
        Ok(answer.unwrap_or(Err(ConsensusError::OutcomeUnknown)))
    }
}

/// Stands in for a membership plugin, by looking at the simulator.
struct Detector {
    hosts: Vec<Host>,
    own: usize,
    publish: watch::Sender<Members>,
}

impl Detector {
    async fn run(self, period: Duration) {
        loop {
            tokio::time::sleep(period).await;
            let state = |host: &Host| {
                let in_reach = host.number() == self.own
                    || host.sim().network().reaches(host.number(), self.own);
                if in_reach && host.is_running() { MemberState::Alive } else { MemberState::Dead }
            };
            let now: Members = self.hosts.iter().map(|host| (host.id(), state(host))).collect();
            self.publish.send_if_modified(|members| std::mem::replace(members, now.clone()) != now);
        }
    }
}

/// Answers each command with its place in the list.
struct List {
    commands: Mutex<Vec<String>>,
}

impl List {
    fn push(&self, command: String, batch: &mut Batch) -> Bytes {
        let mut commands = self.commands.lock();
        batch.append(TABLE, commands.len() as u64, command.clone());
        commands.push(command);
        (commands.len() - 1).to_string().into()
    }
}

#[async_trait]
impl StateMachine for List {
    async fn apply(
        &self,
        commands: &[Command],
        batch: &mut Batch,
    ) -> Result<Vec<Bytes>, StoreError> {
        Ok(commands.iter().map(|command| self.push(text(&command.bytes), batch)).collect())
    }

    async fn snapshot(&self) -> Result<Bytes, StoreError> {
        Ok(self.commands.lock().join("\n").into())
    }

    async fn restore(&self, snapshot: Bytes, batch: &mut Batch) -> Result<(), StoreError> {
        self.commands.lock().clear();
        batch.clear(TABLE);
        text(&snapshot).lines().for_each(|command| drop(self.push(command.into(), batch)));
        Ok(())
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

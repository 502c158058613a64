use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use muster::facts::{Collection, Entry, Receipt};
use muster::node::Ack;
use muster::runtime::{Health, Rng};
use muster::{Node, Priority};
use parking_lot::Mutex;

use super::{Check, Report};
use crate::check::{History, Verdict};
use crate::{Cluster, REPLAY_IS_EXACT, Sim};

/// How long the standing checks wait where nodes have no links.
const PATIENCE_ALONE: Duration = Duration::from_secs(60);

/// A story that is being played. Clones share it.
#[derive(Clone)]
pub struct Stage(Arc<Shared>);

struct Shared {
    cluster: Cluster,
    history: History,
    patience: Duration,
    rng: Mutex<Rng>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    report: Report,
    names: BTreeMap<String, Vec<usize>>,
    /// That of every start of every node.
    healths: Vec<(usize, Health)>,
    memory: BTreeMap<TypeId, Box<dyn Any + Send>>,
}

impl Stage {
    pub(super) fn new(cluster: Cluster, patience: Option<Duration>) -> Self {
        let rng = Mutex::new(cluster.sim().rng());
        let links = cluster.numbers().into_iter().flat_map(|n| cluster.links(n).into_values());
        let patience = patience.or(links.map(crate::patience).max()).unwrap_or(PATIENCE_ALONE);
        let (history, state) = Default::default();
        Self(Arc::new(Shared { cluster, history, patience, rng, state }))
    }

    /// The nodes.
    pub fn cluster(&self) -> &Cluster {
        &self.0.cluster
    }

    /// The world.
    pub fn sim(&self) -> &Sim {
        self.cluster().sim()
    }

    /// What the story's clients were told, by which the standing checks judge.
    pub fn history(&self) -> &History {
        &self.0.history
    }

    /// A node, unless it is down.
    pub fn node(&self, number: usize) -> Result<Node, String> {
        self.cluster().try_node(number).ok_or_else(|| format!("n{number} is down"))
    }

    /// Runs a call as one of a node's tasks. It fails if the node is down or dies, or if it
    /// outlasts the story's patience.
    pub async fn call<T, E, F>(
        &self,
        number: usize,
        call: impl FnOnce(Node) -> F,
    ) -> Result<T, String>
    where
        T: Send + 'static,
        E: Display + Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let call = self.cluster().host(number).run(call(self.node(number)?));
        match tokio::time::timeout(self.patience(), call).await {
            Ok(Some(answer)) => answer.map_err(|error| format!("n{number}: {error}")),
            Ok(None) => Err(format!("n{number} died before it answered")),
            Err(_) => Err(format!("n{number} did not answer")),
        }
    }

    /// Like [`Stage::call`] for a write, which fails unless it gets as far as `wanted`. What is
    /// acknowledged must be on every node at the end, or have been replaced; so this is not for
    /// deletions.
    pub async fn write<E, F>(
        &self,
        number: usize,
        wanted: Ack,
        write: impl FnOnce(Node) -> F,
    ) -> Result<(), String>
    where
        E: Display + Send + 'static,
        F: Future<Output = Result<Receipt, E>> + Send + 'static,
    {
        let pending = self.history().begin_write();
        let call = |node: Node| {
            let written = write(node.clone());
            async move {
                let receipt = written.await?;
                let promise = |ack| {
                    for entry in receipt.entries() {
                        pending.acknowledged(
                            &format!("n{number}"),
                            &address(entry),
                            &version(entry),
                            ack,
                        );
                    }
                };
                promise(Ack::Local);
                let ack = node.acknowledge(&receipt, wanted).await;
                // With no quorum of several behind it, a log is just one more file on one disk.
                let alone = node.decisions().leadership().borrow().voters.len() < 2;
                if ack == Ack::Replicated || (ack == Ack::Committed && !alone) {
                    promise(ack);
                }
                Ok::<_, E>(ack)
            }
        };
        match self.call(number, call).await? {
            ack if ack >= wanted => Ok(()),
            ack => Err(format!("n{number} got the write only as far as {ack:?}").to_lowercase()),
        }
    }

    /// Starts nodes side by side, after crashing those that run.
    pub async fn start(&self, numbers: &[usize]) -> Result<(), String> {
        let start = async |&number: &usize| {
            let node = self.cluster().try_restart(number).await;
            let node = node.map_err(|error| format!("n{number} did not start: {error}"))?;
            self.0.state.lock().healths.push((number, node.context().health().clone()));
            Ok(())
        };
        futures::future::join_all(numbers.iter().map(start)).await.into_iter().collect()
    }

    /// Tries `look` until it succeeds, and says how long that took. After `limit` its error stands.
    pub async fn eventually<T>(
        &self,
        limit: Duration,
        look: impl Fn() -> Result<T, String>,
    ) -> Result<(T, Duration), String> {
        let waited = self.sim().within(limit, || look().is_ok()).await;
        Ok((look()?, waited.unwrap_or(limit)))
    }

    /// How long the standing checks wait for something to come about.
    pub fn patience(&self) -> Duration {
        self.0.patience
    }

    /// Draws from the story's own randomness.
    pub fn with_rng<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.0.rng.lock())
    }

    /// Uses the story's one value of type `M`, through which lines remember things. `use_it` must
    /// not call the stage.
    pub fn remember<M: Any + Default + Send, T>(&self, use_it: impl FnOnce(&mut M) -> T) -> T {
        let mut state = self.0.state.lock();
        let value = state.memory.entry(TypeId::of::<M>()).or_insert_with(|| Box::new(M::default()));
        use_it(value.downcast_mut().expect("it is filed under its type"))
    }

    /// Adds a check to the report.
    pub fn judge(&self, name: &str, verdict: Verdict) {
        self.add_check(None, name, verdict);
    }

    /// Adds a line of information to the report.
    pub fn note(&self, note: impl Into<String>) {
        self.0.state.lock().report.notes.push(note.into());
    }

    /// A line that repeats is reported once: by its first failure, or else its last success.
    pub(super) fn judge_line(&self, line: usize, text: &str, verdict: Verdict) {
        let mut state = self.0.state.lock();
        let checks = &mut state.report.checks;
        checks.retain(|check| check.line != Some(line) || !check.ok);
        if checks.iter().all(|check| check.line != Some(line)) {
            drop(state);
            self.add_check(Some(line), text, verdict);
        }
    }

    pub(super) fn converged_after(&self, waited: Duration) {
        let longest = &mut self.0.state.lock().report.convergence_seconds;
        *longest = Some(longest.unwrap_or(0.0).max(waited.as_secs_f64()));
    }

    pub(super) fn name(&self, name: String, nodes: Vec<usize>) {
        self.0.state.lock().names.insert(name, nodes);
    }

    pub(super) fn named(&self, name: &str) -> Result<Vec<usize>, String> {
        let named = self.0.state.lock().names.get(name).cloned();
        named.ok_or_else(|| format!("the line that names {name} failed"))
    }

    pub(super) fn healths(&self) -> Vec<(usize, Health)> {
        self.0.state.lock().healths.clone()
    }

    pub(super) fn report(&self) -> Report {
        let report = self.0.state.lock().report.clone();
        Report {
            ok: report.checks.iter().all(|check| check.ok),
            seed: self.sim().seed(),
            trace_digest: self.sim().trace_digest(),
            replay_exact: REPLAY_IS_EXACT,
            virtual_seconds: self.sim().elapsed().as_secs_f64(),
            ..report
        }
    }

    fn add_check(&self, line: Option<usize>, name: &str, verdict: Verdict) {
        let (ok, Ok(detail) | Err(detail)) = (verdict.is_ok(), verdict);
        self.0.state.lock().report.checks.push(Check { name: name.into(), line, ok, detail });
    }
}

/// The versions that `node` holds of the record at an [`address`].
pub(super) fn versions(node: &Node, address: &str) -> Vec<String> {
    let (collection, key) = address.split_once(' ').unwrap_or_default();
    let find = |priority| node.facts().record(&Collection::named(collection, priority), key);
    let record = Priority::ALL.into_iter().find_map(find);
    record.map_or_else(Vec::new, |record| record.entries().iter().map(version).collect())
}

/// An entry's record, as the history knows it.
fn address(entry: &Entry) -> String {
    format!("{} {}", entry.collection(), entry.key())
}

fn version(entry: &Entry) -> String {
    format!("{:?}", entry.dot())
}

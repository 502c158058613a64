//! Wrappers that plant a bug in a real plugin from outside.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::Context;
use muster::plugin::*;
use tokio::sync::watch;

/// What a value that trips a plugin contains.
pub(super) const POISON: &str = "poison";

pub(super) struct Tampered<T: ?Sized, Bug> {
    inner: Arc<T>,
    bug: Bug,
}

impl<T: ?Sized, Bug> Tampered<T, Bug> {
    pub(super) fn new(inner: Arc<T>, bug: Bug) -> Self {
        Self { inner, bug }
    }
}

/// How a plugin takes [`POISON`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Reaction {
    Panics,
    Hangs,
}

impl Reaction {
    async fn to(self, bytes: &[u8]) {
        if bytes.windows(POISON.len()).any(|window| window == POISON.as_bytes()) {
            assert!(self != Self::Panics, "a planted panic");
            std::future::pending().await
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StoreBug {
    AcknowledgesBeforeTheSync,
    CannotDump,
    IgnoresLimits,
    Trips(Reaction),
}

#[async_trait]
impl StorePlugin for Tampered<dyn StorePlugin, StoreBug> {
    async fn build(&self, context: Context) -> Result<Arc<dyn StateStore>, BuildError> {
        Ok(Arc::new(Tampered::new(self.inner.build(context).await?, self.bug)))
    }
}

#[async_trait]
impl StateStore for Tampered<dyn StateStore, StoreBug> {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.inner.get(table, key).await
    }

    async fn scan(&self, table: &str, mut scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        if self.bug == StoreBug::IgnoresLimits {
            scan.limit = usize::MAX;
        }
        self.inner.scan(table, scan).await
    }

    async fn dump(&self) -> Result<Batch, StoreError> {
        match self.bug {
            StoreBug::CannotDump => Err(StoreError::Io("no dump".into())),
            _ => self.inner.dump().await,
        }
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        self.inner.tables().await
    }

    fn commit(&self, batch: Batch) -> Commit {
        let (bug, written, commit) = (self.bug, batch.clone(), self.inner.commit(batch));
        Box::pin(async move {
            for (_, write) in written.writes() {
                if let (StoreBug::Trips(reaction), Write::Put(_, value)) = (bug, write) {
                    reaction.to(value).await;
                }
            }
            if bug == StoreBug::AcknowledgesBeforeTheSync { Ok(()) } else { commit.await }
        })
    }

    async fn close(&self) {
        self.inner.close().await;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ConsensusBug {
    ReadsStale,
    ProposesTwice,
    NeedsEveryone,
    ClaimsToBeLinearizable,
    Trips(Reaction),
}

#[async_trait]
impl ConsensusPlugin for Tampered<dyn ConsensusPlugin, ConsensusBug> {
    async fn build(&self, mut setup: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        if let ConsensusBug::Trips(reaction) = self.bug {
            setup.machine = Arc::new(Tampered::new(setup.machine, reaction));
        }
        let members = setup.members.clone();
        Ok(Arc::new(Tampered::new(self.inner.build(setup).await?, (self.bug, members))))
    }
}

#[async_trait]
impl Consensus for Tampered<dyn Consensus, (ConsensusBug, watch::Receiver<Members>)> {
    fn guarantee(&self) -> Guarantee {
        match self.bug.0 {
            ConsensusBug::ClaimsToBeLinearizable => Guarantee::Linearizable,
            _ => self.inner.guarantee(),
        }
    }

    fn leadership(&self) -> watch::Receiver<Leadership> {
        self.inner.leadership()
    }

    async fn propose(&self, command: Bytes, timeout: Duration) -> Result<Bytes, ConsensusError> {
        let everyone = self.bug.1.borrow().values().all(|state| state.is_present());
        match self.bug.0 {
            ConsensusBug::NeedsEveryone if !everyone => return Err(ConsensusError::NoQuorum),
            ConsensusBug::ProposesTwice => drop(self.inner.propose(command.clone(), timeout).await),
            _ => {}
        }
        self.inner.propose(command, timeout).await
    }

    async fn read_barrier(&self, timeout: Duration) -> Result<(), ConsensusError> {
        match self.bug.0 {
            ConsensusBug::ReadsStale => Ok(()),
            _ => self.inner.read_barrier(timeout).await,
        }
    }
}

#[async_trait]
impl StateMachine for Tampered<dyn StateMachine, Reaction> {
    async fn apply(
        &self,
        commands: &[Command],
        batch: &mut Batch,
    ) -> Result<Vec<Bytes>, StoreError> {
        for command in commands {
            self.bug.to(&command.bytes).await;
        }
        self.inner.apply(commands, batch).await
    }

    async fn snapshot(&self) -> Result<Bytes, StoreError> {
        self.inner.snapshot().await
    }

    async fn restore(&self, snapshot: Bytes, batch: &mut Batch) -> Result<(), StoreError> {
        self.inner.restore(snapshot, batch).await
    }
}

#[derive(Clone, Copy)]
pub(super) enum TransportBug {
    /// From then on, data is dropped. In a story whose writes are over, that is the repair.
    DropsDataAfter(tokio::time::Instant),
    Truncates(usize),
    Trips(Reaction),
}

#[async_trait]
impl TransportPlugin for Tampered<dyn TransportPlugin, TransportBug> {
    fn link(&self) -> Link {
        self.inner.link()
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        Ok(Arc::new(Tampered::new(self.inner.build(setup).await?, self.bug)))
    }
}

#[async_trait]
impl Transport for Tampered<dyn Transport, TransportBug> {
    async fn send(&self, mut frame: Frame) -> Result<(), SendError> {
        match self.bug {
            TransportBug::DropsDataAfter(then) => {
                if frame.lane != muster::Lane::Control && tokio::time::Instant::now() >= then {
                    return Ok(());
                }
            }
            TransportBug::Truncates(bytes) => frame.bytes.truncate(bytes),
            TransportBug::Trips(reaction) => reaction.to(&frame.bytes).await,
        }
        self.inner.send(frame).await
    }

    async fn recv(&self) -> Option<TransportEvent> {
        self.inner.recv().await
    }

    async fn shutdown(&self) {
        self.inner.shutdown().await;
    }
}

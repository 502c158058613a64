use std::collections::BTreeSet;

use muster::facts::{Changed, Collection, Facts};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

/// Tells an index what it has missed. The index asks when it is read, so writes never wait for it.
pub(crate) struct Follower {
    changes: Receiver<Changed>,
    started: bool,
}

impl Follower {
    pub(crate) fn new(facts: &Facts) -> Self {
        Self { changes: facts.subscribe(), started: false }
    }

    /// The keys that changed in `collections` since the last call, or `None` if any may have.
    pub(crate) fn changed(&mut self, collections: &[Collection]) -> Option<BTreeSet<String>> {
        let mut keys = std::mem::replace(&mut self.started, true).then(BTreeSet::new)?;
        loop {
            match self.changes.try_recv() {
                Ok(changed) if collections.iter().any(|c| c.name() == changed.collection()) => {
                    keys.insert(changed.key().to_owned());
                }
                Ok(_) => {}
                Err(TryRecvError::Lagged(_)) => {
                    self.changes = self.changes.resubscribe();
                    return None;
                }
                Err(TryRecvError::Empty | TryRecvError::Closed) => return Some(keys),
            }
        }
    }
}

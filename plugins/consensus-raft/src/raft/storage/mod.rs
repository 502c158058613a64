//! A group's tables in the node's store, and openraft's view of them.

mod log;
mod machine;

use muster::plugin::{Batch, StateStore, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use self::log::Log;
pub(super) use self::machine::{Image, Machine, SnapshotData};
use super::wire::{decode_row, encode};

/// The names of one group's tables.
#[derive(Debug, Clone)]
pub(super) struct Tables {
    /// Entries, by index.
    pub(super) log: String,
    /// One row for each [`Key`].
    pub(super) state: String,
    /// A sighting of each peer, by its id.
    pub(super) peers: String,
}

/// The single records of a group.
#[derive(Debug, Clone, Copy)]
pub(super) enum Key {
    Vote = 0,
    Purged = 1,
    Applied = 2,
    Membership = 3,
    Past = 4,
    /// An operator's order for the next start.
    Order = 5,
}

impl Tables {
    pub(super) fn of(group: u8) -> Self {
        let name = |table| format!("raft/{group}/{table}");
        Self { log: name("log"), state: name("state"), peers: name("peers") }
    }

    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        store: &dyn StateStore,
        key: Key,
    ) -> Result<Option<T>, StoreError> {
        let row = store.get(&self.state, &[key as u8]).await?;
        row.map(|row| decode_row(&self.state, &row)).transpose()
    }

    pub(super) fn put(&self, batch: &mut Batch, key: Key, value: &impl Serialize) {
        batch.put(&self.state, vec![key as u8], encode(value));
    }

    pub(super) fn delete(&self, batch: &mut Batch, key: Key) {
        batch.delete(&self.state, vec![key as u8]);
    }
}

//! openraft's storage suite, for the tests that know both this plugin and a store.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use muster::Context;
use muster::plugin::{Batch, BuildError, Command, StateMachine, StateStore, StoreError};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};

use super::storage::{Log, Machine, Tables};
use super::types::Types;
use crate::journal::Journal;

/// Runs every case on an empty store from `open`. A failing case panics.
pub async fn run<F>(context: Context, open: impl Fn() -> F + Send + Sync) -> Result<(), BuildError>
where
    F: Future<Output = Arc<dyn StateStore>> + Send,
{
    Ok(Suite::test_all(Builder { context, open }).await?)
}

struct Builder<O> {
    context: Context,
    open: O,
}

impl<O, F> StoreBuilder<Types, Log, Machine> for Builder<O>
where
    O: Fn() -> F + Send + Sync,
    F: Future<Output = Arc<dyn StateStore>> + Send,
{
    async fn build(&self) -> Result<((), Log, Machine), StorageError<Types>> {
        let journal = Journal::start(&self.context, (self.open)().await);
        let log = Log::open(Tables::of(0), journal.clone(), usize::MAX).await;
        let machine = Machine::open(Tables::of(0), journal, Arc::new(Stateless)).await;
        Ok(((), log.expect("the store is empty"), machine.expect("the store is empty")))
    }
}

/// The suite sends no commands.
struct Stateless;

#[async_trait]
impl StateMachine for Stateless {
    async fn apply(&self, commands: &[Command], _: &mut Batch) -> Result<Vec<Bytes>, StoreError> {
        Ok(vec![Bytes::new(); commands.len()])
    }

    async fn snapshot(&self) -> Result<Bytes, StoreError> {
        Ok(Bytes::new())
    }

    async fn restore(&self, _: Bytes, _: &mut Batch) -> Result<(), StoreError> {
        Ok(())
    }
}

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use muster::Context;
use muster::plugin::{
    Batch, BuildError, Commit, Registration, Scan, StateStore, StoreError, StorePlugin, Write,
};
use parking_lot::RwLock;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{bounds, select};

/// Keeps the node's state in memory, and forgets it on exit.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MemoryConfig {}

muster::register!(Registration::store::<MemoryConfig>("memory"));

#[async_trait]
impl StorePlugin for MemoryConfig {
    fn durable(&self) -> bool {
        false
    }

    async fn build(&self, _context: Context) -> Result<Arc<dyn StateStore>, BuildError> {
        Ok(Arc::new(MemoryStore::default()))
    }
}

/// The `memory` store.
#[derive(Debug, Default)]
pub struct MemoryStore {
    tables: RwLock<BTreeMap<String, BTreeMap<Bytes, Bytes>>>,
}

#[async_trait]
impl StateStore for MemoryStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.tables.read().get(table).and_then(|rows| rows.get(key).cloned()))
    }

    async fn scan(&self, table: &str, scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let tables = self.tables.read();
        let (Some(rows), Some(keys)) = (tables.get(table), bounds(&scan.keys)) else {
            return Ok(Vec::new());
        };
        let rows = select(rows.range::<[u8], _>(keys), &scan);
        Ok(rows.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        let tables = self.tables.read();
        Ok(tables.iter().filter(|(_, rows)| !rows.is_empty()).map(|t| t.0.clone()).collect())
    }

    fn commit(&self, batch: Batch) -> Commit {
        let mut tables = self.tables.write();
        for (table, write) in batch.writes() {
            let rows = tables.entry(table.to_owned()).or_default();
            match write {
                Write::Put(key, value) => drop(rows.insert(key.clone(), value.clone())),
                Write::Delete(key) => drop(rows.remove(key)),
                Write::DeleteRange(keys) if bounds(keys).is_some() => {
                    rows.extract_if(keys.clone(), |_, _| true).for_each(drop);
                }
                Write::DeleteRange(_) => {}
            }
        }
        Box::pin(ready(Ok(())))
    }

    async fn dump(&self) -> Result<Batch, StoreError> {
        let mut batch = Batch::new();
        for (table, rows) in &*self.tables.read() {
            for (key, value) in rows {
                batch.put(table, key.clone(), value.clone());
            }
        }
        Ok(batch)
    }
}

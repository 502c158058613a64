use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use muster::plugin::{Batch, KeyRange, Scan, Write};

type Table = BTreeMap<Bytes, Bytes>;

/// The content of a [`Disk`](super::Disk) at one moment. The default is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Image {
    tables: BTreeMap<String, Table>,
    bytes: usize,
}

impl Image {
    /// The size of all keys and values.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The names of the tables that hold anything, in order.
    pub fn tables(&self) -> Vec<String> {
        let used = self.tables.iter().filter(|(_, rows)| !rows.is_empty());
        used.map(|(name, _)| name.clone()).collect()
    }

    /// The value under `key`.
    pub fn get(&self, table: &str, key: &[u8]) -> Option<Bytes> {
        self.tables.get(table)?.get(key).cloned()
    }

    /// The keys and values that `scan` selects.
    pub fn scan(&self, table: &str, scan: &Scan) -> Vec<(Bytes, Bytes)> {
        let Some(table) = self.tables.get(table).filter(|_| !is_empty(&scan.keys)) else {
            return Vec::new();
        };
        let rows = table.range(scan.keys.clone()).map(|(key, value)| (key.clone(), value.clone()));
        match scan.reverse {
            true => rows.rev().take(scan.limit).collect(),
            false => rows.take(scan.limit).collect(),
        }
    }

    /// Changes the image, for example to damage it before it is restored.
    pub fn apply(&mut self, batch: &Batch) {
        for (name, write) in batch.writes() {
            if !self.tables.contains_key(name) {
                self.tables.insert(name.to_owned(), Table::new());
            }
            let table = self.tables.get_mut(name).expect("it was just added");
            self.bytes -= match write {
                Write::Put(key, value) => {
                    self.bytes += key.len() + value.len();
                    table.insert(key.clone(), value.clone()).map_or(0, |old| key.len() + old.len())
                }
                Write::Delete(key) => table.remove(key).map_or(0, |old| key.len() + old.len()),
                Write::DeleteRange(keys) if is_empty(keys) => 0,
                Write::DeleteRange(keys) => (table.extract_if(keys.clone(), |_, _| true))
                    .map(|(key, old)| key.len() + old.len())
                    .sum(),
            };
        }
    }
}

/// `BTreeMap` panics on these ranges.
fn is_empty(keys: &KeyRange) -> bool {
    use Bound::{Excluded, Included};
    match keys {
        (Included(start), Included(end)) => start > end,
        (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
        _ => false,
    }
}

//! The store's format inside a redb database.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use muster::plugin::{Batch, Scan, StoreError};
use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable,
    ReadableTableMetadata, StorageBackend, TableDefinition, TableError, TableHandle,
    WriteTransaction,
};

use super::backend::{Disk, store_error};
use super::log::{Log, Row};
use crate::{bounds, select};

const FORMAT: u64 = 1;
const CHECKSUM_BYTES: usize = 4;

/// The store's own table, which holds `format`, `transactions` and the log's `salt`.
pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("\0meta");

type Raw = &'static [u8];

/// An open database. No call panics, whatever the file holds.
pub(super) struct Tables {
    /// Taken only by `drop`.
    database: Option<Database>,
}

impl Tables {
    /// Formats an empty disk.
    pub(super) fn create(disk: &Disk) -> Result<(), StoreError> {
        disk.blank_log()?;
        Self::load(disk)?.with(|database| {
            let transaction = database.begin_write()?;
            transaction.open_table(META)?.insert("format", FORMAT)?;
            transaction.open_table(META)?.insert("salt", RandomState::new().hash_one(()))?;
            Ok(transaction.commit()?)
        })
    }

    /// Checks every page and the format.
    pub(super) fn open(disk: &Disk) -> Result<Self, StoreError> {
        if disk.len().map_err(store_error)? == 0 {
            return Err(StoreError::Damaged("the file is empty or cut short".into()));
        }
        let tables = Self::load(disk)?;
        match tables.meta("format")? {
            FORMAT => Ok(tables),
            other => Err(StoreError::Io(format!(
                "the store has format {other}, and this version of Muster reads format {FORMAT}"
            ))),
        }
    }

    /// The number of the last transaction that the file holds.
    pub(super) fn transactions(&self) -> Result<u64, StoreError> {
        self.meta("transactions")
    }

    /// What was written after the last transaction.
    pub(super) fn log(&self, disk: &Disk) -> Result<Log, StoreError> {
        Log::open(disk, self.meta("salt")?, self.transactions()?)
    }

    pub(super) fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.with(|database| {
            let Some(rows) = existing(&database.begin_read()?, table)? else { return Ok(None) };
            rows.get(key)?.map(|sealed| unseal(table, key, sealed.value())).transpose()
        })
    }

    pub(super) fn scan(&self, table: &str, scan: &Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.with(|database| read_rows(&database.begin_read()?, table, scan))
    }

    pub(super) fn names(&self) -> Result<Vec<String>, StoreError> {
        self.with(|database| names(&database.begin_read()?))
    }

    pub(super) fn dump(&self) -> Result<Batch, StoreError> {
        self.with(|database| {
            let (transaction, mut batch) = (database.begin_read()?, Batch::new());
            for table in names(&transaction)? {
                for (key, value) in read_rows(&transaction, &table, &Scan::after(None, usize::MAX))?
                {
                    batch.put(&table, key, value);
                }
            }
            Ok(batch)
        })
    }

    /// Writes and syncs `rows` as the transaction with this `number`.
    pub(super) fn write(&self, rows: Vec<Row<'_>>, number: u64) -> Result<(), StoreError> {
        self.with(|database| {
            let transaction = database.begin_write()?;
            transaction.open_table(META)?.insert("transactions", number)?;
            write_rows(&transaction, rows)?;
            Ok(transaction.commit()?)
        })
    }

    fn load(disk: &Disk) -> Result<Self, StoreError> {
        let mut builder = Database::builder();
        builder.set_cache_size(disk.cache_bytes).set_check_integrity_on_open(true);
        let database = shielded(|| Ok(builder.create_with_backend(disk.clone())?))?;
        Ok(Self { database: Some(database) })
    }

    fn meta(&self, key: &str) -> Result<u64, StoreError> {
        self.with(|database| {
            Ok(database.begin_read()?.open_table(META)?.get(key)?.map_or(0, |found| found.value()))
        })
    }

    fn with<T>(
        &self,
        call: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let database = self.database.as_ref().ok_or(StoreError::Closed)?;
        shielded(|| call(database))
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        // Closing reads and writes pages. If it fails, the next open repairs or reports the file.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self.database.take())));
    }
}

pub(super) fn io_error(error: io::Error) -> StoreError {
    use io::ErrorKind::*;
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => StoreError::Full,
        InvalidData | UnexpectedEof => StoreError::Damaged(error.to_string()),
        _ => StoreError::Io(error.to_string()),
    }
}

/// Translates redb's errors, and the panics with which it meets pages that changed under it.
fn shielded<T>(call: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, StoreError> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(output)) => Ok(output),
        Ok(Err(redb::Error::Io(error))) => Err(io_error(error)),
        Ok(Err(redb::Error::Corrupted(what))) => Err(StoreError::Damaged(what)),
        Ok(Err(error @ (redb::Error::PreviousIo | redb::Error::ValueTooLarge(_)))) => {
            Err(StoreError::Io(error.to_string()))
        }
        Ok(Err(error)) => Err(StoreError::Damaged(error.to_string())),
        Err(_) => Err(StoreError::Damaged("a page cannot be read".into())),
    }
}

fn existing(
    transaction: &ReadTransaction,
    table: &str,
) -> Result<Option<ReadOnlyTable<Raw, Raw>>, redb::Error> {
    match transaction.open_table(TableDefinition::new(table)) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        rows => Ok(Some(rows?)),
    }
}

fn names(transaction: &ReadTransaction) -> Result<Vec<String>, redb::Error> {
    let mut names = Vec::new();
    for table in transaction.list_tables()?.filter(|table| table.name() != META.name()) {
        let name = table.name().to_owned();
        if !transaction.open_untyped_table(table)?.is_empty()? {
            names.push(name);
        }
    }
    Ok(names)
}

fn read_rows(
    transaction: &ReadTransaction,
    table: &str,
    scan: &Scan,
) -> Result<Vec<(Bytes, Bytes)>, redb::Error> {
    let (Some(rows), Some(keys)) = (existing(transaction, table)?, bounds(&scan.keys)) else {
        return Ok(Vec::new());
    };
    select(rows.range(keys)?, scan)
        .map(|row| {
            let (key, sealed) = row?;
            Ok((Bytes::copy_from_slice(key.value()), unseal(table, key.value(), sealed.value())?))
        })
        .collect()
}

fn write_rows(transaction: &WriteTransaction, mut rows: Vec<Row<'_>>) -> Result<(), redb::Error> {
    // The sort is stable, so each table is opened once and still sees its writes in order.
    rows.sort_by_key(Row::table);
    for rows in rows.chunk_by(|a, b| a.table() == b.table()) {
        let mut table =
            transaction.open_table(TableDefinition::<Raw, Raw>::new(rows[0].table()))?;
        for row in rows {
            match *row {
                Row::Put(_, key, value) => drop(table.insert(key, &seal(key, value)[..])?),
                Row::Delete(_, key) => drop(table.remove(key)?),
                Row::DeleteRange(_, start, end) => {
                    let keys = (start.map(Bytes::copy_from_slice), end.map(Bytes::copy_from_slice));
                    if let Some(keys) = bounds(&keys) {
                        table.retain_in(keys, |_, _| false)?;
                    }
                }
            }
        }
    }
    Ok(())
}

/// redb verifies its checksums only when it opens a file, so each row carries one for reads.
pub(super) fn seal(key: &[u8], value: &[u8]) -> Vec<u8> {
    [value, &checksum(key, value)].concat()
}

fn unseal(table: &str, key: &[u8], sealed: &[u8]) -> Result<Bytes, redb::Error> {
    match sealed.split_last_chunk() {
        Some((value, sum)) if *sum == checksum(key, value) => Ok(Bytes::copy_from_slice(value)),
        _ => Err(redb::Error::Corrupted(format!("a row of {table} fails its checksum"))),
    }
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = blake3::Hasher::new().update(key).update(value).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

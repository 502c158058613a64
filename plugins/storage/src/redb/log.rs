//! A write-ahead log in the first pages of the store's file.
//!
//! A redb transaction rewrites a dozen scattered pages, however little it changes. A record here
//! rewrites one, and many records then share a transaction, which empties the log.
//!
//! ```text
//! record = checksum:16 transaction:8 length:4 row* padding
//! ```
//!
//! A record starts a page, so that a torn one harms no other. It counts only while the
//! `transaction` that it follows is the database's last.

use std::ops::Bound;

use muster::plugin::{Batch, StoreError, Write};
use serde::{Deserialize, Serialize};

use super::backend::{Disk, LOG_BYTES, PAGE_BYTES};

const CHECKSUM_BYTES: usize = 16;
const HEADER_BYTES: usize = CHECKSUM_BYTES + 8 + 4;

/// One write, with its table.
#[derive(Serialize, Deserialize)]
pub(super) enum Row<'a> {
    Put(&'a str, &'a [u8], &'a [u8]),
    Delete(&'a str, &'a [u8]),
    DeleteRange(&'a str, #[serde(borrow)] Bound<&'a [u8]>, #[serde(borrow)] Bound<&'a [u8]>),
}

/// What was acknowledged since the database's last transaction.
pub(super) struct Log {
    /// Keeps a stored value, in a stale record, from passing for a record itself.
    salt: u64,
    transaction: u64,
    rows: Vec<u8>,
    /// How much of `rows` is in records. Relaxed writes wait behind that for the next.
    recorded: usize,
    /// Where the next record goes.
    end: usize,
}

impl<'a> Row<'a> {
    pub(super) fn all_of(batch: &'a Batch) -> impl Iterator<Item = Self> {
        batch.writes().map(|(table, write)| match write {
            Write::Put(key, value) => Self::Put(table, key, value),
            Write::Delete(key) => Self::Delete(table, key),
            Write::DeleteRange((start, end)) => {
                let [start, end] = [start, end].map(|bound| bound.as_ref().map(|key| &key[..]));
                Self::DeleteRange(table, start, end)
            }
        })
    }

    pub(super) fn table(&self) -> &'a str {
        let (Self::Put(table, ..) | Self::Delete(table, _) | Self::DeleteRange(table, ..)) = self;
        table
    }
}

impl Log {
    /// Reads the records that follow `transaction`.
    pub(super) fn open(disk: &Disk, salt: u64, transaction: u64) -> Result<Self, StoreError> {
        let mut log = Self { salt, transaction, rows: Vec::new(), recorded: 0, end: 0 };
        let pages = disk.read_log()?;
        for start in (0..LOG_BYTES).step_by(PAGE_BYTES) {
            let Some((follows, rows)) = log.record_at(&pages, start) else { continue };
            check_not_undone(follows, transaction)?;
            // Only the last record can be torn, since each is synced before the next is written.
            if start != log.end {
                return Err(StoreError::Damaged("a record of its log fails its checksum".into()));
            }
            log.push_recorded(rows);
        }
        log.rows()?;
        if !log.is_empty() {
            // A killed process may have left its last record unsynced, so none may follow it.
            log.end = LOG_BYTES;
        }
        Ok(log)
    }

    /// The number of the database's last transaction.
    pub(super) fn transaction(&self) -> u64 {
        self.transaction
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(super) fn rows(&self) -> Result<Vec<Row<'_>>, StoreError> {
        let (mut rows, mut rest) = (Vec::new(), &self.rows[..]);
        while !rest.is_empty() {
            let (row, after) = postcard::take_from_bytes(rest)
                .map_err(|error| StoreError::Damaged(format!("its log is unreadable: {error}")))?;
            rows.push(row);
            rest = after;
        }
        Ok(rows)
    }

    /// Adds `batch`, and syncs it unless it is relaxed. Returns whether there was room for it.
    pub(super) fn append(&mut self, disk: &Disk, batch: &Batch) -> Result<bool, StoreError> {
        let (before, room) = (self.rows.len(), LOG_BYTES - self.end);
        let fits = Row::all_of(batch).all(|row| {
            postcard::to_io(&row, &mut self.rows).expect("plain data serialises");
            HEADER_BYTES + self.rows.len() - self.recorded <= room
        });
        let needs_sync = fits && !batch.is_relaxed() && self.recorded < self.rows.len();
        let synced = if needs_sync { self.record(disk) } else { Ok(()) };
        if !fits || synced.is_err() {
            self.rows.truncate(before);
        }
        synced.map(|()| fits)
    }

    /// Notes that the database's next transaction has taken all the rows.
    pub(super) fn clear(&mut self) {
        self.transaction += 1;
        (self.rows, self.recorded, self.end) = (Vec::new(), 0, 0);
    }

    fn record(&mut self, disk: &Disk) -> Result<(), StoreError> {
        let rows = &self.rows[self.recorded..];
        let length = (rows.len() as u32).to_be_bytes();
        let checksum = self.checksum(self.transaction, self.end, rows);
        let mut record = [&checksum[..], &self.transaction.to_be_bytes(), &length, rows].concat();
        record.resize(record.len().next_multiple_of(PAGE_BYTES), 0);
        disk.write_log(self.end, &record)?;
        (self.recorded, self.end) = (self.rows.len(), self.end + record.len());
        Ok(())
    }

    fn push_recorded(&mut self, rows: &[u8]) {
        self.rows.extend(rows);
        self.recorded = self.rows.len();
        self.end += (HEADER_BYTES + rows.len()).next_multiple_of(PAGE_BYTES);
    }

    /// The transaction and rows of the record at `start`, if it is whole and not stale.
    fn record_at<'a>(&self, pages: &'a [u8], start: usize) -> Option<(u64, &'a [u8])> {
        let (checksum, rest) = pages[start..].split_first_chunk()?;
        let (follows, rest) = rest.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let follows = u64::from_be_bytes(*follows);
        let rows = rest.get(..u32::from_be_bytes(*length) as usize)?;
        (follows >= self.transaction && *checksum == self.checksum(follows, start, rows))
            .then_some((follows, rows))
    }

    fn checksum(&self, follows: u64, start: usize, rows: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let context = [self.salt, follows, start as u64].map(u64::to_be_bytes);
        let hash = blake3::Hasher::new().update(context.as_flattened()).update(rows).finalize();
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

/// redb takes a damaged last transaction for a torn one, and silently opens the one before.
/// That is a loss where transaction `synced` is known to have been whole.
pub(super) fn check_not_undone(synced: u64, found: u64) -> Result<(), StoreError> {
    match found < synced {
        true => Err(StoreError::Damaged("its last transaction fails its checksums".into())),
        false => Ok(()),
    }
}

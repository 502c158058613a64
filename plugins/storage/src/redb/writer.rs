//! Takes batches to the log, the log to the tables, and a failed disk back into use.

use std::sync::Arc;
use std::time::{Duration, Instant};

use muster::plugin::{Batch, StoreError};
use muster::runtime::Health;
use parking_lot::RwLock;

use super::Current;
use super::backend::Disk;
use super::log::{Log, Row, check_not_undone};
use super::tables::Tables;

/// The log is emptied into the tables at this age, which also syncs relaxed writes.
const LOG_AGE_MAX: Duration = Duration::from_secs(1);
/// After a failure, writes are refused for this many times as long as recovering from it took.
const REST_FACTOR: u32 = 4;

pub(super) struct Writer {
    disk: Disk,
    current: Current,
    health: Health,
    log: Log,
    due: Option<Instant>,
    /// Why writes are refused, and until when. Meanwhile reads come from a scratch view.
    failure: Option<(StoreError, Instant)>,
}

impl Writer {
    pub(super) fn open(disk: Disk, health: Health) -> Result<Self, StoreError> {
        // A node whose disk is full must still start, to show what it holds and what is wrong.
        let (tables, is_full) = match Tables::open(&disk) {
            Err(StoreError::Full) => (Tables::open(&disk.scratch()?)?, true),
            tables => (tables?, false),
        };
        let log = tables.log(&disk)?;
        if is_full {
            tables.write(log.rows()?, log.transaction() + 1)?;
        }
        let current = Arc::new(RwLock::new(Ok(tables)));
        let mut writer = Self { disk, current, health, log, due: None, failure: None };
        if is_full {
            writer.record(StoreError::Full, Duration::ZERO);
        }
        Ok(writer)
    }

    pub(super) fn current(&self) -> Current {
        self.current.clone()
    }

    /// When to call [`Writer::commit`] even with nothing to write.
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Stores `batch`. To `settle` is to leave nothing in the log that the tables lack.
    pub(super) fn commit(&mut self, batch: &Batch, settle: bool) -> Result<(), StoreError> {
        let started = Instant::now();
        if let Some((error, retry_at)) = &self.failure
            && started < *retry_at
        {
            return Err(error.clone());
        }
        let outcome = match self.failure {
            Some(_) => self.reopen(Some(batch)),
            None => self.write(batch, settle || self.due.is_some_and(|due| due <= started)),
        };
        if let Err(error) = &outcome {
            if self.failure.is_none() {
                // Failing that too, reads get its error.
                let _ = self.reopen(None);
            }
            self.record(error.clone(), started.elapsed() * REST_FACTOR);
            return outcome;
        }
        if let Some((error, _)) = self.failure.take() {
            self.health.clear(warning_code(&error), "write");
        }
        self.due = (!self.log.is_empty()).then(|| self.due.unwrap_or(started + LOG_AGE_MAX));
        Ok(())
    }

    pub(super) fn close(self) {
        *self.current.write() = Err(StoreError::Closed);
    }

    fn write(&mut self, batch: &Batch, settle: bool) -> Result<(), StoreError> {
        let current = self.current.read();
        let is_settled = self.log.is_empty() && batch.writes().len() == 0;
        if is_settled || (!settle && self.log.append(&self.disk, batch)?) {
            return Ok(());
        }
        let mut rows = self.log.rows()?;
        rows.extend(Row::all_of(batch));
        current.as_ref().map_err(Clone::clone)?.write(rows, self.log.transaction() + 1)?;
        self.log.clear();
        Ok(())
    }

    /// Opens the file anew and writes `batch`, since only a sync shows that the disk works again.
    /// Without a batch, or failing that, it opens a scratch view.
    fn reopen(&mut self, batch: Option<&Batch>) -> Result<(), StoreError> {
        let mut current = self.current.write();
        *current = Err(StoreError::Closed);
        let open = |disk: &Disk, batch: &Batch| {
            disk.forget_cached_pages();
            let tables = Tables::open(disk)?;
            check_not_undone(self.log.transaction(), tables.transactions()?)?;
            // A transaction whose sync failed may have landed, and it holds the log's rows.
            let landed = tables.transactions()? > self.log.transaction();
            let mut rows = if landed { Vec::new() } else { self.log.rows()? };
            rows.extend(Row::all_of(batch));
            tables.write(rows, self.log.transaction() + 1).map(|()| tables)
        };
        match batch.map(|batch| open(&self.disk, batch)).transpose() {
            Ok(Some(tables)) => {
                *current = Ok(tables);
                self.log.clear();
                Ok(())
            }
            outcome => {
                *current = self.disk.scratch().and_then(|disk| open(&disk, &Batch::new()));
                outcome.map(drop)
            }
        }
    }

    fn record(&mut self, error: StoreError, rest: Duration) {
        if let Some((old, _)) = self.failure.take().filter(|(old, _)| *old != error) {
            self.health.clear(warning_code(&old), "write");
        }
        self.health.warn(warning_code(&error), "write", error.to_string());
        let retry_at = Instant::now() + rest;
        // Trying again unasked withdraws the warning from a node that writes nothing.
        self.due = Some(retry_at + LOG_AGE_MAX);
        self.failure = Some((error, retry_at));
    }
}

fn warning_code(error: &StoreError) -> &'static str {
    match error {
        StoreError::Full => "disk-full",
        StoreError::Damaged(_) => "store-damaged",
        _ => "disk-failed",
    }
}

//! The store's file: the log's pages, and then what redb takes for a file of its own.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use muster::plugin::StoreError;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::tables::io_error;

pub(super) const PAGE_BYTES: usize = 4096;
pub(super) const LOG_BYTES: usize = 1 << 20;

/// A file that outlives the databases opened on it, since redb gives up after one failed write.
#[derive(Debug, Clone)]
pub(super) struct Disk {
    file: Arc<dyn StorageBackend>,
    pub(super) cache_bytes: usize,
    handles: Option<Arc<Handles>>,
}

#[derive(Debug)]
struct Handles {
    #[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux takes advice"))]
    file: File,
    _lock: File,
}

impl Disk {
    pub(super) fn new(file: Arc<dyn StorageBackend>, cache_bytes: usize) -> Self {
        Self { file, cache_bytes, handles: None }
    }

    /// Keeps `lock` for as long as anything can reach `file`.
    pub(super) fn holding(self, file: File, lock: File) -> Self {
        Self { handles: Some(Arc::new(Handles { file, _lock: lock })), ..self }
    }

    /// Makes reads come from the device. After a failed sync Linux keeps the pages that it could
    /// not write, marked clean, and a transaction that never landed would pass for one that did.
    pub(super) fn forget_cached_pages(&self) {
        #[cfg(target_os = "linux")]
        if let Some(handles) = &self.handles {
            use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
            let _ = posix_fadvise(&handles.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }

    /// Gives the log real blocks, so that syncing a record changes nothing else on the disk.
    pub(super) fn blank_log(&self) -> Result<(), StoreError> {
        let mut starts = (0..LOG_BYTES as u64).step_by(PAGE_BYTES);
        starts.try_for_each(|start| self.file.write(start, &[0; PAGE_BYTES])).map_err(store_error)
    }

    pub(super) fn read_log(&self) -> Result<Vec<u8>, StoreError> {
        let mut pages = vec![0; LOG_BYTES];
        self.file.read(0, &mut pages).map_err(store_error)?;
        Ok(pages)
    }

    /// Writes and syncs.
    pub(super) fn write_log(&self, start: usize, pages: &[u8]) -> Result<(), StoreError> {
        self.file.write(start as u64, pages).and_then(|()| self.sync_data()).map_err(store_error)
    }

    /// A view whose writes stay in memory. Opening a database writes, so this is how one is read
    /// on a disk that takes no writes.
    pub(super) fn scratch(&self) -> Result<Self, StoreError> {
        let len = self.file.len().map_err(store_error)?;
        let changes = Mutex::new(Changes { len, file_len: len, pages: BTreeMap::new() });
        Ok(Self { file: Arc::new(Scratch { file: self.file.clone(), changes }), ..self.clone() })
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.len()?.saturating_sub(LOG_BYTES as u64))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(behind_log(offset), out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file.set_len(behind_log(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file.write(behind_log(offset), data)
    }
}

fn behind_log(offset: u64) -> u64 {
    offset.saturating_add(LOG_BYTES as u64)
}

pub(super) fn store_error(error: BackendError) -> StoreError {
    match error {
        BackendError::Io(error) => io_error(error),
        other => StoreError::Io(other.to_string()),
    }
}

#[derive(Debug)]
struct Scratch {
    file: Arc<dyn StorageBackend>,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the file still shows through.
    file_len: u64,
    /// By offset.
    pages: BTreeMap<u64, Vec<u8>>,
}

impl Scratch {
    fn read_file(&self, file_len: u64, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let held = file_len.saturating_sub(offset).min(out.len() as u64);
        let (held, beyond) = out.split_at_mut(held as usize);
        beyond.fill(0);
        if held.is_empty() { Ok(()) } else { self.file.read(offset, held) }
    }
}

impl StorageBackend for Scratch {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes.lock();
        if offset.saturating_add(out.len() as u64) > changes.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.read_file(changes.file_len, offset, out)?;
        for (page, in_page, in_buffer) in pages(offset, out.len()) {
            if let Some(page) = changes.pages.get(&page) {
                out[in_buffer].copy_from_slice(&page[in_page]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.lock();
        changes.len = len;
        changes.file_len = changes.file_len.min(len);
        // redb's lengths are whole pages.
        changes.pages.split_off(&len);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Changes { file_len, pages: changed, .. } = &mut *self.changes.lock();
        for (page, in_page, in_buffer) in pages(offset, data.len()) {
            let page = match changed.entry(page) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let mut bytes = vec![0; PAGE_BYTES];
                    self.read_file(*file_len, page, &mut bytes)?;
                    entry.insert(bytes)
                }
            };
            page[in_page].copy_from_slice(&data[in_buffer]);
        }
        Ok(())
    }
}

/// The pages that a buffer at `offset` touches, each with the overlap's place in both.
fn pages(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    (offset - offset % PAGE_BYTES as u64..end).step_by(PAGE_BYTES).map(move |page| {
        let overlap = offset.max(page)..end.min(page + PAGE_BYTES as u64);
        let within = |base| (overlap.start - base) as usize..(overlap.end - base) as usize;
        (page, within(page), within(offset))
    })
}

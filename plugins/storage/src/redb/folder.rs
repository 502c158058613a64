//! The store's files.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::Arc;

use muster::plugin::{BuildError, StoreError};
use muster::runtime::Health;
use redb::backends::FileBackend;

use super::RedbStore;
use super::backend::Disk;
use super::tables::{Tables, io_error};

pub(super) const STORE_FILE: &str = "store.redb";
const LOCK_FILE: &str = "store.lock";

/// Opens or creates the store in `folder`, and keeps other processes out until it is closed.
pub(super) fn open(
    folder: &Path,
    cache_bytes: usize,
    health: Health,
) -> Result<RedbStore, BuildError> {
    let path = folder.join(STORE_FILE);
    let explain = |error| match error {
        StoreError::Damaged(_) => format!(
            "{}: {error}; move the file away, and the node will fetch the data from its peers, \
             or use `muster restore`",
            path.display()
        ),
        _ => format!("{}: {error}", path.display()),
    };
    let Some(lock) = lock(folder).map_err(io_error).map_err(explain)? else {
        let folder = folder.display();
        return Err(format!("{folder} is in use by another process; stop that one first").into());
    };
    let open = || {
        if !path.try_exists().map_err(io_error)? {
            create(folder, cache_bytes)?;
        }
        let file = open_file(&path).map_err(io_error)?;
        let backend = FileBackend::new(file.try_clone().map_err(io_error)?);
        let disk = Disk::new(Arc::new(backend), cache_bytes).holding(file, lock);
        RedbStore::open(disk, health)
    };
    Ok(open().map_err(explain)?)
}

fn lock(folder: &Path) -> io::Result<Option<File>> {
    fs::create_dir_all(folder)?;
    let file = open_file(&folder.join(LOCK_FILE))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Builds the file under another name, so that a crash cannot leave one that looks damaged.
fn create(folder: &Path, cache_bytes: usize) -> Result<(), StoreError> {
    let draft = folder.join("store.new");
    let file = open_file(&draft).map_err(io_error)?;
    file.set_len(0).map_err(io_error)?;
    Tables::create(&Disk::new(Arc::new(FileBackend::new(file)), cache_bytes))?;
    fs::rename(draft, folder.join(STORE_FILE)).map_err(io_error)?;
    // The folder may be as new as the file, so its own name needs a sync too.
    #[cfg(unix)]
    for folder in [folder, &folder.join("..")] {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(io_error)?;
    }
    Ok(())
}

fn open_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

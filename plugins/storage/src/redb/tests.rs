//! Faults of the disk, on real files.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};
use tempfile::TempDir;

use super::backend::{LOG_BYTES, PAGE_BYTES};
use super::folder::STORE_FILE;
use super::*;

const CACHE_BYTES: usize = 0;

/// A file that can run out of space, and that knows what a power cut would leave of it.
#[derive(Debug)]
struct Faulty {
    file: FileBackend,
    state: Mutex<Faults>,
}

#[derive(Debug, Default)]
struct Faults {
    /// How many more writes and syncs succeed, if there is a limit.
    allowance: Option<usize>,
    /// The file as of each sync, and the writes that followed it.
    syncs: Vec<(Vec<u8>, Writes)>,
}

type Writes = Vec<(usize, Vec<u8>)>;

impl Faulty {
    fn spend(&self) -> Result<(), BackendError> {
        match &mut self.state.lock().allowance {
            Some(0) => return Err(io::Error::from(io::ErrorKind::StorageFull).into()),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }
}

impl StorageBackend for Faulty {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.spend()?;
        self.file.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.spend()?;
        let mut image = vec![0; self.len()? as usize];
        self.read(0, &mut image)?;
        self.state.lock().syncs.push((image, Vec::new()));
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.spend()?;
        if let Some((_, writes)) = self.state.lock().syncs.last_mut() {
            writes.push((offset as usize, data.to_vec()));
        }
        self.file.write(offset, data)
    }
}

struct Rig {
    folder: TempDir,
    disk: Arc<Faulty>,
    store: RedbStore,
}

impl Rig {
    async fn new() -> Self {
        let folder = TempDir::new().unwrap();
        open(folder.path()).unwrap().close().await;
        let file = File::options().read(true).write(true).open(folder.path().join(STORE_FILE));
        let disk = Faulty { file: FileBackend::new(file.unwrap()), state: Mutex::default() };
        let disk = Arc::new(disk);
        let store = RedbStore::open(Disk::new(disk.clone(), CACHE_BYTES), Health::default());
        Self { folder, disk, store: store.unwrap() }
    }

    fn allow(&self, operations: Option<usize>) {
        self.disk.state.lock().allowance = operations;
    }
}

fn open(folder: &Path) -> Result<RedbStore, BuildError> {
    folder::open(folder, CACHE_BYTES, Health::default())
}

fn open_image(image: &[u8]) -> Result<RedbStore, StoreError> {
    let file = FileBackend::new(tempfile::tempfile().unwrap());
    file.write(0, image).unwrap();
    // The scratch view spares hundreds of syncs that nothing here depends on.
    RedbStore::open(Disk::new(Arc::new(file), CACHE_BYTES).scratch()?, Health::default())
}

fn item(index: u64) -> Bytes {
    format!("report {index:04} ").repeat(20).into()
}

fn appending(mut batch: Batch, indices: std::ops::Range<u64>) -> Batch {
    indices.for_each(|index| _ = batch.append("log", index, item(index)));
    batch
}

/// The length of the log, which must have no gap and no wrong item.
async fn log_len(store: &RedbStore) -> Result<u64, StoreError> {
    let rows = store.scan("log", Scan::log(.., usize::MAX)).await?;
    assert!(rows.iter().zip(0..).all(|((_, value), index)| *value == item(index)));
    Ok(rows.len() as u64)
}

async fn commit_eventually(store: &RedbStore, batch: Batch) {
    for _ in 0..6000 {
        if store.commit(batch.clone()).await.is_ok() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the store never recovered");
}

fn codes(store: &RedbStore) -> Vec<&'static str> {
    store.health.warnings().iter().map(|warning| warning.code).collect()
}

#[tokio::test]
async fn a_second_opening_is_refused_until_the_first_closes() {
    let folder = TempDir::new().unwrap();
    let first = open(folder.path()).unwrap();
    drop(first.commit(appending(Batch::relaxed(), 0..3)));
    let refusal = open(folder.path()).err().unwrap().to_string();
    assert!(refusal.contains("in use by another process"), "{refusal}");
    first.close().await;
    assert_eq!(first.commit(Batch::new()).await, Err(StoreError::Closed));
    assert_eq!(log_len(&open(folder.path()).unwrap()).await, Ok(3));
}

#[tokio::test]
async fn the_format_is_pinned_and_a_later_one_is_refused() {
    assert_eq!(tables::seal(b"k", b"v"), [118, 111, 52, 216, 192]);
    let folder = TempDir::new().unwrap();
    open(folder.path()).unwrap().close().await;
    let file = File::options().read(true).write(true).open(folder.path().join(STORE_FILE));
    let disk = Disk::new(Arc::new(FileBackend::new(file.unwrap())), CACHE_BYTES);

    let mut batch = Batch::new();
    batch.put("t", "k", "v").delete("t", "k").truncate("t", 1..);
    assert_eq!(log::Log::open(&disk, 7, 9).unwrap().append(&disk, &batch), Ok(true));
    let record: String =
        disk.read_log().unwrap()[..54].iter().map(|b| format!("{b:02x}")).collect();
    assert_eq!(
        record,
        "e94f98e60024ee8ffed09ca25efc8c3a00000000000000090000001a\
         000174016b0176010174016b0201740108000000000000000100"
    );

    let database = redb::Database::builder().create_with_backend(disk).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(tables::META).unwrap().insert("format", 2).unwrap();
    transaction.commit().unwrap();
    drop(database);
    assert!(open(folder.path()).err().unwrap().to_string().contains("has format 2"));
}

#[tokio::test]
async fn a_disk_that_fills_at_any_step_loses_nothing_and_recovers() {
    fill_at_each_step(false).await;
    fill_at_each_step(true).await;
}

/// A batch that does not fit the log goes to the tables, with all that the log holds.
fn overflowing(mut batch: Batch, overflow: bool) -> Batch {
    if overflow {
        batch.delete("ballast", vec![0; LOG_BYTES]);
    }
    batch
}

async fn fill_at_each_step(overflow: bool) {
    for allowance in 0.. {
        let rig = Rig::new().await;
        rig.store.commit(appending(Batch::new(), 0..10)).await.unwrap();
        let mut relaxed = appending(Batch::relaxed(), 10..20);
        relaxed.put("cell", "", "old");
        rig.store.commit(relaxed).await.unwrap();

        rig.allow(Some(allowance));
        let mut doomed = overflowing(appending(Batch::new(), 20..30), overflow);
        doomed.put("cell", "", "new");
        let Err(error) = rig.store.commit(doomed.clone()).await else {
            return assert!(allowance >= 2);
        };
        assert_eq!((error, codes(&rig.store)), (StoreError::Full, vec!["disk-full"]));
        let cell = rig.store.get("cell", b"").await.unwrap().unwrap();
        let state = (log_len(&rig.store).await.unwrap(), &cell[..]);
        assert!(matches!(state, (20, b"old") | (30, b"new")), "{state:?}");

        rig.allow(None);
        commit_eventually(&rig.store, doomed).await;
        assert!(codes(&rig.store).is_empty());
        rig.store.close().await;
        assert_eq!(log_len(&open(rig.folder.path()).unwrap()).await, Ok(30));
    }
}

#[tokio::test]
async fn batches_behind_a_failed_one_fail_with_it() {
    let rig = Rig::new().await;
    rig.allow(Some(0));
    let commits: Vec<_> = {
        let _holds_the_writer = rig.store.current.write();
        let batches = [Batch::new(), Batch::relaxed(), Batch::relaxed()].into_iter().zip(0..);
        batches.map(|(batch, at)| rig.store.commit(appending(batch, at..at + 1))).collect()
    };
    for commit in commits {
        assert_eq!(commit.await, Err(StoreError::Full));
    }
    assert_eq!(log_len(&rig.store).await, Ok(0));
}

#[tokio::test]
async fn a_store_opens_for_reading_on_a_full_disk() {
    let rig = Rig::new().await;
    rig.store.commit(appending(Batch::new(), 0..10)).await.unwrap();
    rig.allow(Some(0));
    rig.store.close().await;
    let store = RedbStore::open(Disk::new(rig.disk.clone(), CACHE_BYTES), Health::default());
    let store = store.unwrap();
    assert_eq!((log_len(&store).await, codes(&store)), (Ok(10), vec!["disk-full"]));
    rig.allow(None);
    commit_eventually(&store, appending(Batch::new(), 10..11)).await;
    assert_eq!(log_len(&store).await, Ok(11));
}

#[tokio::test]
async fn what_was_acknowledged_survives_the_loss_of_unsynced_bytes() {
    let rig = Rig::new().await;
    for end in (2..10).step_by(2) {
        rig.store.commit(appending(Batch::relaxed(), end - 2..end - 1)).await.unwrap();
        rig.store.commit(appending(Batch::new(), end - 1..end)).await.unwrap();
        let (synced, _) = rig.disk.state.lock().syncs.pop().unwrap();
        assert_eq!(log_len(&open_image(&synced).unwrap()).await, Ok(end));
    }
}

#[tokio::test]
async fn a_commit_torn_at_any_sector_is_dropped_whole() {
    tear_at_each_sector(false).await;
    tear_at_each_sector(true).await;
}

async fn tear_at_each_sector(overflow: bool) {
    let rig = Rig::new().await;
    rig.store.commit(appending(Batch::new(), 0..20)).await.unwrap();
    let before = rig.disk.state.lock().syncs.len() - 1;
    rig.store.commit(overflowing(appending(Batch::new(), 20..25), overflow)).await.unwrap();
    let syncs = rig.disk.state.lock().syncs.split_off(before);

    let mut lengths = std::collections::BTreeSet::new();
    for (synced, writes) in syncs {
        let sectors: Vec<_> = (writes.iter())
            .flat_map(|(offset, data)| (*offset..).step_by(512).zip(data.chunks(512)))
            .collect();
        for tear in 0..=sectors.len() {
            // A disk may write in any order, so either side of the tear may be what survives.
            for landed in [&sectors[..tear], &sectors[tear..]] {
                let mut image = synced.clone();
                for (offset, data) in landed {
                    image.resize(image.len().max(offset + data.len()), 0);
                    image[*offset..][..data.len()].copy_from_slice(data);
                }
                lengths.insert(log_len(&open_image(&image).unwrap()).await.unwrap());
            }
        }
    }
    assert_eq!(lengths, [20, 25].into());
}

#[tokio::test]
async fn damage_to_an_earlier_record_is_reported_and_never_taken_for_the_tail() {
    let rig = Rig::new().await;
    for start in (0..600).step_by(200) {
        rig.store.commit(appending(Batch::new(), start..start + 200)).await.unwrap();
    }
    // The log is emptied after a second, so on a slow machine only the tables hold the item.
    let record = item(100);
    let damage = |mut image: Vec<u8>| {
        let windows = image.windows(record.len()).enumerate();
        let copies: Vec<_> = windows.filter(|(_, bytes)| *bytes == record).map(|it| it.0).collect();
        copies.into_iter().for_each(|at| image[at] ^= 1);
        assert!(matches!(open_image(&image), Err(StoreError::Damaged(_))));
        image
    };
    damage(rig.disk.state.lock().syncs.last().unwrap().0.clone());

    // The same in the tables, and under a running node.
    assert_eq!(log_len(&rig.store).await, Ok(600));
    let image = damage(fs::read(rig.folder.path().join(STORE_FILE)).unwrap());
    rig.disk.file.write(0, &image).unwrap();
    assert!(matches!(log_len(&rig.store).await, Err(StoreError::Damaged(_))));
    assert_eq!(codes(&rig.store), ["store-damaged"]);
}

#[tokio::test]
async fn a_damaged_last_transaction_is_not_taken_for_a_torn_one_once_writes_follow_it() {
    let rig = Rig::new().await;
    rig.store.commit(overflowing(appending(Batch::new(), 0..1), true)).await.unwrap();
    rig.store.commit(appending(Batch::new(), 1..2)).await.unwrap();
    let holds = |bytes: &[u8], item: &[u8]| bytes.windows(item.len()).position(|it| it == item);
    let syncs = std::mem::take(&mut rig.disk.state.lock().syncs);
    let mut images = syncs.into_iter().map(|(image, _)| image);
    let mut image = images.rfind(|it| holds(&it[LOG_BYTES..], &item(1)).is_none()).unwrap();
    let at = holds(&image, &item(0)).unwrap();
    image[at] ^= 1;
    assert!(matches!(open_image(&image), Err(StoreError::Damaged(_))));
}

#[tokio::test]
async fn a_running_store_does_not_fall_back_to_an_earlier_transaction() {
    let rig = Rig::new().await;
    rig.store.commit(overflowing(appending(Batch::new(), 0..1), true)).await.unwrap();
    let image = fs::read(rig.folder.path().join(STORE_FILE)).unwrap();
    let at = image.windows(item(0).len()).position(|bytes| bytes == item(0)).unwrap();
    rig.disk.file.write(at as u64, &[!image[at]]).unwrap();
    rig.allow(Some(0));
    assert!(rig.store.commit(appending(Batch::new(), 1..2)).await.is_err());
    assert!(matches!(log_len(&rig.store).await, Err(StoreError::Damaged(_))));
}

#[tokio::test]
async fn records_that_the_tables_have_taken_are_not_replayed() {
    let rig = Rig::new().await;
    for (value, settle) in [("old", false), ("older", true), ("new", false)] {
        let mut batch = Batch::new();
        batch.put("cell", "", value);
        rig.store.commit(batch).await.unwrap();
        if settle {
            rig.store.tables().await.unwrap();
        }
    }
    let (image, _) = rig.disk.state.lock().syncs.pop().unwrap();
    assert_eq!(open_image(&image).unwrap().get("cell", b"").await, Ok(Some("new".into())));
}

#[tokio::test]
async fn a_log_that_fills_starts_again_and_loses_nothing() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).unwrap();
    let count = (LOG_BYTES / PAGE_BYTES) as u64 + 10;
    for index in 0..count {
        let batch = if index % 64 == 0 { Batch::unhurried() } else { Batch::new() };
        store.commit(appending(batch, index..index + 1)).await.unwrap();
    }
    let image = {
        let _holds_the_writer = store.current.write();
        fs::read(folder.path().join(STORE_FILE)).unwrap()
    };
    assert_eq!(log_len(&open_image(&image).unwrap()).await, Ok(count));
}

#[tokio::test]
async fn a_closed_file_with_any_page_overwritten_or_cut_off_is_whole_or_refused() {
    let rig = Rig::new().await;
    rig.store.commit(appending(Batch::new(), 0..50)).await.unwrap();
    rig.store.close().await;
    let image = fs::read(rig.folder.path().join(STORE_FILE)).unwrap();
    let used = |page: &usize| image[*page..][..4096].iter().any(|byte| *byte != 0);
    let mut refusals = 0;
    for page in (0..image.len()).step_by(4096).filter(used) {
        let mut overwritten = image.clone();
        overwritten[page..][..4096].fill(0xa5);
        for image in [&overwritten, &image[..page + 100]] {
            match open_image(image) {
                Ok(store) => assert_eq!(log_len(&store).await, Ok(50)),
                Err(StoreError::Damaged(_)) => refusals += 1,
                Err(other) => panic!("page at {page}: {other}"),
            }
        }
    }
    assert!(refusals > 0);

    fs::write(rig.folder.path().join(STORE_FILE), []).unwrap();
    assert!(open(rig.folder.path()).err().unwrap().to_string().contains("damaged"));
}

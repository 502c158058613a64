use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join, try_join_all};
use muster::Context;
use muster::plugin::{Batch, Scan, StateStore, StorePlugin};
use muster::runtime::Rng;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tempfile::TempDir;

use super::{Failure, Outcome, in_real_time};
use crate::{Host, Image, Sim};

/// One name begins with another, to catch a store that joins table and key carelessly.
const TABLES: [&str; 3] = ["t", "t/1", "log"];
const KEYS: [&[u8]; 8] = [b"", b"\0", b"/1", b"a", b"a\0", b"ab", b"\xff", b"\xff\xff"];

/// Holds a state store to its contract, on real files in a temporary folder.
///
/// A [durable](StorePlugin::durable) store is also reopened, and crashed: its folder is copied
/// while it is open, as a killed process would leave it. That shows a batch that was acknowledged
/// before it was written, but not a missing `fsync`, which only a power cut would.
pub fn store(plugin: &dyn StorePlugin) -> Result<(), Failure> {
    let open = async |sim: Sim| Opened::new(plugin, sim.hosts(1).remove(0), TempDir::new()?).await;
    in_real_time("reads show what was written", async |sim| reads(open(sim).await?).await)?;
    in_real_time("batches keep their order", async |sim| order(open(sim).await?).await)?;
    in_real_time("a batch is seen whole", async |sim| whole(open(sim).await?).await)?;
    if plugin.durable() {
        in_real_time("closing keeps every batch", async |sim| reopen(open(sim).await?).await)?;
        in_real_time("a crash keeps synced batches", async |sim| crash(open(sim).await?).await)?;
    }
    Ok(())
}

/// A store, beside a model of what it should hold.
struct Opened<'a> {
    plugin: &'a dyn StorePlugin,
    host: Host,
    context: Context,
    store: Arc<dyn StateStore>,
    model: Image,
    rng: Rng,
    folder: TempDir,
}

impl<'a> Opened<'a> {
    async fn new(plugin: &'a dyn StorePlugin, host: Host, folder: TempDir) -> Outcome<Self> {
        let environment = host.environment().with_data_dir(folder.path());
        let context = Context::new(host.credentials().clone(), environment)?;
        let store = plugin.build(context.clone()).await?;
        Ok(Self {
            plugin,
            rng: context.rng(),
            host,
            context,
            store,
            model: Image::default(),
            folder,
        })
    }

    /// Fills `batch` at random, and queues it.
    fn queue(&mut self, mut batch: Batch) -> muster::plugin::Commit {
        let rng = &mut self.rng;
        for _ in 0..rng.random_range(1..6) {
            let size = *pick(rng, &[0, 1, 8, 8, 300, 70_000]);
            let (table, value) = (*pick(rng, &TABLES), vec![rng.random::<u8>(); size]);
            match rng.random_range(0..20) {
                0 => batch.clear(table),
                1..3 => batch.truncate(table, rng.random_range(0..300)..rng.random_range(0..300)),
                3..6 => batch.delete(table, *pick(rng, &KEYS)),
                6..12 => batch.append(table, rng.random_range(250..260), value),
                _ => batch.put(table, *pick(rng, &KEYS), value),
            };
        }
        self.model.apply(&batch);
        self.store.commit(batch)
    }

    async fn content(&self) -> Outcome<Image> {
        let mut image = Image::default();
        image.apply(&self.store.dump().await?);
        Ok(image)
    }

    /// What a new process would find if this one died now.
    async fn after_crash(&self) -> Outcome<Image> {
        let folder = TempDir::new()?;
        copy(self.folder.path(), folder.path())?;
        let survivor = Self::new(self.plugin, self.host.clone(), folder).await?;
        let content = survivor.content().await;
        survivor.close().await;
        content
    }

    async fn close(&self) {
        self.store.close().await;
        self.context.tasks().stop();
    }
}

async fn reads(mut opened: Opened<'_>) -> Outcome {
    for _ in 0..100 {
        let Opened { store, model, rng, .. } = &mut opened;
        require!(
            store.tables().await? == model.tables(),
            "the tables are not {:?}",
            model.tables()
        );
        for table in TABLES {
            let key = *pick(rng, &KEYS);
            require!(
                store.get(table, key).await? == model.get(table, key),
                "{table} is wrong at {key:?}"
            );
            let mut scan = Scan::after(None, *pick(rng, &[0, 1, 3, usize::MAX]));
            (scan.keys, scan.reverse) = ((bound(rng), bound(rng)), rng.random());
            let rows = store.scan(table, scan.clone()).await?;
            require!(rows == model.scan(table, &scan), "{table} gives the wrong rows for {scan:?}");
        }
        let batch = if rng.random_bool(0.8) { Batch::relaxed() } else { Batch::new() };
        opened.queue(batch).await?;
    }
    require!(opened.content().await? == opened.model, "the dump is wrong");
    opened.close().await;
    Ok(())
}

async fn order(mut opened: Opened<'_>) -> Outcome {
    let mut commits: Vec<_> = (0..40).map(|_| opened.queue(Batch::new())).collect();
    // Every other one is never awaited, and the rest are awaited backwards.
    commits = commits.into_iter().rev().step_by(2).collect();
    try_join_all(commits).await?;
    require!(opened.content().await? == opened.model, "the order of the calls was not kept");
    opened.close().await;
    Ok(())
}

async fn whole(opened: Opened<'_>) -> Outcome {
    const ROWS: u64 = 50;
    let write = async {
        for round in 0..20_u8 {
            let mut batch = Batch::relaxed();
            (0..ROWS).for_each(|index| _ = batch.append("t", index, vec![round]));
            opened.store.commit(batch).await?;
            tokio::task::yield_now().await;
        }
        Outcome::Ok(())
    };
    let read = async {
        for _ in 0..200 {
            let rows = opened.store.scan("t", Scan::log(.., usize::MAX)).await?;
            let alike = rows.iter().filter(|(_, value)| *value == rows[0].1).count();
            require!(rows.is_empty() || alike as u64 == ROWS, "a scan saw part of a batch");
            tokio::task::yield_now().await;
        }
        Outcome::Ok(())
    };
    let (written, read) = join(write, read).await;
    opened.close().await;
    written.and(read)
}

async fn reopen(mut opened: Opened<'_>) -> Outcome {
    for _ in 0..3 {
        opened.queue(Batch::new()).await?;
        (0..10).for_each(|_| drop(opened.queue(Batch::relaxed())));
        opened.close().await;
        let mut late = Batch::new();
        late.put("t", "late", "");
        require!(opened.store.commit(late).await.is_err(), "a closed store acknowledged a batch");
        let Opened { plugin, host, folder, model, .. } = opened;
        opened = Opened { model, ..Opened::new(plugin, host, folder).await? };
        require!(opened.content().await? == opened.model, "the reopened store differs");
    }
    opened.close().await;
    Ok(())
}

async fn crash(mut opened: Opened<'_>) -> Outcome {
    for _ in 0..3 {
        drop(opened.queue(Batch::relaxed()));
        opened.queue(Batch::new()).await?;
        require!(opened.after_crash().await? == opened.model, "an acknowledged batch was lost");
        let mut allowed = vec![opened.model.clone()];
        for _ in 0..5 {
            opened.queue(Batch::relaxed()).await?;
            allowed.push(opened.model.clone());
        }
        let found = opened.after_crash().await?;
        require!(allowed.contains(&found), "relaxed batches were kept in part, or out of order");
    }
    opened.close().await;
    Ok(())
}

fn pick<'a, T>(rng: &mut Rng, choices: &'a [T]) -> &'a T {
    choices.choose(rng).expect("there is a choice")
}

fn bound(rng: &mut Rng) -> Bound<Bytes> {
    let key = Bytes::from_static(pick::<&[u8]>(rng, &KEYS));
    pick(rng, &[Bound::Unbounded, Bound::Included(key.clone()), Bound::Excluded(key)]).clone()
}

fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name()))?,
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name()))?),
        }
    }
    Ok(())
}

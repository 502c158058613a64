//! Backup, restore and the recovery of a lost quorum.

#[cfg(feature = "raft")]
mod quorum;

use std::fs;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, anyhow, ensure};
use muster::Context;
use muster::plugin::{Batch, StateStore};
use muster::runtime::Environment;
use serde_json::json;
use ureq::http::Method;

use crate::backup::Backup;
use crate::client::Target;
use crate::folder::{NodeFolder, random};
use crate::{output, runtime};

/// The file in the data folder by which a process holds the node.
const LOCK_FILE: &str = "running";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Save a node's data to a file, whether or not the node is running
    Backup {
        /// The file to create
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Replace a stopped node's data with a backup of it, and keep the old data beside it
    Restore {
        /// The file that `muster backup` made
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Make a stopped node the only voter, when the quorum is gone for good
    #[cfg(feature = "raft")]
    Recover(quorum::Recover),
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Backup { file, target } => backup(&file, &target),
            Self::Restore { file, target } => restore(&file, &target),
            #[cfg(feature = "raft")]
            Self::Recover(command) => command.run(),
        }
    }
}

fn backup(file: &Path, target: &Target) -> anyhow::Result<()> {
    let (folder, shown) = (target.folder()?, file.display());
    ensure!(!file.exists(), "{shown} already exists; choose another name");
    let bytes = if folder.running_at().is_some() {
        target.client()?.raw(Method::POST, "/v1/backup", &[])?
    } else {
        let _lock = folder.lock()?;
        with_store(&folder, &folder.data_dir(), async |context, store| {
            Ok(Backup::take(context, store).await?.encode())
        })?
    };
    let backup = Backup::decode(&bytes)?;
    let (node, rows) = (&backup.node, backup.rows());
    ensure!(rows > 0, "{node} has no data yet");
    create_whole(file, &bytes).with_context(|| format!("cannot write {shown}"))?;
    let reply = json!({ "node": node, "rows": rows, "bytes": bytes.len() });
    target.print(&reply, |_| format!("saved {rows} rows of {node} to {shown}"))
}

fn restore(file: &Path, target: &Target) -> anyhow::Result<()> {
    let (folder, shown) = (target.folder()?, file.display());
    let read = || Backup::decode(&fs::read(file)?);
    let backup = read().with_context(|| format!("cannot read {shown}"))?;
    let (node, rows) = (&backup.node, backup.rows());
    ensure!(
        backup.is_of(folder.credentials()?.certificate()),
        "{shown} belongs to another node, called {node}; restore it into that node's folder"
    );

    let _lock = folder.lock()?;
    // The old data is not touched until the new is complete, with its marks.
    let draft = tempfile::Builder::new().prefix("data.restoring-").tempdir_in(folder.path())?;
    with_store(&folder, draft.path(), async |_, store| {
        store.commit(backup.batch()).await?;
        let mut marks = Batch::new();
        muster::collections::mark_restored(&mut marks, u64::from_be_bytes(random()?));
        #[cfg(feature = "raft")]
        quorum::order_rejoin(store, &mut marks).await?;
        Ok(store.commit(marks).await?)
    })?;
    let kept = set_data_aside(&folder).context("cannot move the old data aside")?;
    move_files(draft.path(), &folder.data_dir()).context("cannot move the new data into place")?;

    if let Some(kept) = &kept {
        output::message(format_args!("the old data is in {}", kept.display()));
    }
    target.print(&json!({ "node": node, "rows": rows, "old_data": kept }), |_| {
        format!("restored {rows} rows of {node}; once started, it fetches the rest from its peers")
    })
}

/// Opens the store that the node's profile names, in `data_dir`, for the length of `work`.
fn with_store<T>(
    folder: &NodeFolder,
    data_dir: &Path,
    work: impl AsyncFnOnce(&Context, &dyn StateStore) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let (name, plugin) = folder.profile(&[])?.store().context("the profile names no store")?;
    ensure!(plugin.durable(), "the {name} store keeps nothing while the node is stopped");
    let environment = Environment::system()?.with_data_dir(data_dir);
    let context = Context::new(folder.credentials()?, environment)?;
    runtime::block_on(async {
        let store = plugin.build(context.clone()).await.map_err(|error| anyhow!(error))?;
        let outcome = work(&context, &*store).await;
        store.close().await;
        outcome
    })
}

/// Creates a file that only its owner can read, whole or not at all.
fn create_whole(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let path = std::path::absolute(path)?;
    let parent = path.parent().context("it is not a file's name")?;
    let mut draft = tempfile::NamedTempFile::new_in(parent)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(&path)?;
    sync_folder(parent)
}

/// Empties the data folder, and says where its files went if there were any.
fn set_data_aside(folder: &NodeFolder) -> anyhow::Result<Option<PathBuf>> {
    let mut aside = tempfile::Builder::new().prefix("data.replaced-").tempdir_in(folder.path())?;
    // It must outlast a move that fails halfway.
    aside.disable_cleanup(true);
    move_files(&folder.data_dir(), aside.path())?;
    // Only an empty folder can be removed.
    Ok(fs::remove_dir(aside.path()).is_err().then(|| aside.keep()))
}

fn move_files(from: &Path, to: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        if name != LOCK_FILE {
            fs::rename(from.join(&name), to.join(&name))?;
        }
    }
    sync_folder(to)
}

fn sync_folder(path: &Path) -> anyhow::Result<()> {
    if cfg!(unix) {
        fs::File::open(path)?.sync_all()?;
    }
    Ok(())
}

//! A node's folder: all that its machine needs.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use muster::identity::files::{ROSTER_FILE, write_private};
use muster::identity::{Credentials, Roster};
use muster::profile::{Loader, Problems, Profile};

use crate::profiles;

pub(crate) const PROFILE_FILE: &str = "muster.toml";
pub(crate) const TOKEN_FILE: &str = "api.token";
const READ_ONLY_TOKEN_FILE: &str = "read-only.token";
const TOKEN_BYTES: usize = 24;
/// A command that looks at the lock holds it for a moment, so one refusal proves nothing.
const LOCK_TRIES: usize = 10;
const LOCK_RETRY: Duration = Duration::from_millis(20);

#[derive(Debug, Clone)]
pub(crate) struct NodeFolder(PathBuf);

impl NodeFolder {
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        if path.join(PROFILE_FILE).exists() {
            return Ok(Self(path.to_owned()));
        }
        let first = path.join("n1");
        ensure!(
            !first.join(PROFILE_FILE).exists(),
            "{shown} holds a whole deployment; name one node's folder, such as {}",
            first.display()
        );
        fs::read_dir(path).with_context(|| format!("cannot open the node's folder {shown}"))?;
        bail!("{shown} is not a node's folder: it has no {PROFILE_FILE}; `muster init` makes them")
    }

    /// Makes a folder that does not yet exist, with new tokens.
    pub(crate) fn create(
        path: &Path,
        credentials: &Credentials,
        profile_toml: &str,
    ) -> anyhow::Result<Self> {
        let write = || -> anyhow::Result<()> {
            fs::DirBuilder::new().mode(0o700).create(path)?;
            credentials.save(path)?;
            for file in [TOKEN_FILE, READ_ONLY_TOKEN_FILE] {
                let token = data_encoding::HEXLOWER.encode(&random::<TOKEN_BYTES>()?);
                write_private(&path.join(file), &format!("{token}\n"))?;
            }
            Ok(write_private(&path.join(PROFILE_FILE), profile_toml)?)
        };
        write().with_context(|| format!("cannot make {}", path.display()))?;
        Ok(Self(path.to_owned()))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        self.0.join("data")
    }

    pub(crate) fn credentials(&self) -> anyhow::Result<Credentials> {
        Ok(Credentials::load(&self.0)?)
    }

    /// Keeps the folder's roster current, for the commands that need no running node and for a
    /// node that loses its data. It never returns.
    pub(crate) async fn keep_roster(self, roster: Roster) {
        let mut saved = self.credentials().map(|it| it.decrees().to_vec()).unwrap_or_default();
        let save = || {
            let decrees = roster.decrees();
            if decrees != saved {
                // The store has the same decrees, so a folder that cannot be written does no harm.
                _ = roster.save(&self.0.join(ROSTER_FILE)).inspect_err(|error| {
                    tracing::warn!("cannot note a change to the roster: {error}");
                });
                saved = decrees;
            }
        };
        roster.follow(save).await;
    }

    /// The folder's own layer, and the built-in profile beneath it.
    pub(crate) fn loader(&self) -> Loader {
        let loader = profiles::loader().file(&self.0.join(PROFILE_FILE)).complete();
        match self.credentials() {
            Ok(credentials) => loader.nodes(credentials.certificates().count()),
            Err(_) => loader,
        }
    }

    /// The profile that the node runs with: the folder's, the environment's, then `assignments`.
    pub(crate) fn profile(&self, assignments: &[String]) -> Result<Profile, Problems> {
        profiles::overridden(self.loader(), assignments).load()
    }

    pub(crate) fn token(&self) -> anyhow::Result<String> {
        read_token(&self.0.join(TOKEN_FILE))
    }

    /// The token that can only read, unless its file has been removed.
    pub(crate) fn read_only_token(&self) -> anyhow::Result<Option<String>> {
        let path = self.0.join(READ_ONLY_TOKEN_FILE);
        path.exists().then(|| read_token(&path)).transpose()
    }

    /// Keeps other processes from running this node, until the lock is dropped.
    pub(crate) fn lock(&self) -> anyhow::Result<FolderLock> {
        let path = self.lock_path();
        let unwritable = || format!("cannot write {}", path.display());
        fs::create_dir_all(self.data_dir()).with_context(unwritable)?;
        let file =
            File::options().append(true).create(true).open(&path).with_context(unwritable)?;
        for _ in 0..LOCK_TRIES {
            match file.try_lock() {
                Ok(()) => {
                    return file.set_len(0).map(|()| FolderLock(file)).with_context(unwritable);
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY),
                Err(TryLockError::Error(error)) => return Err(error).with_context(unwritable),
            }
        }
        bail!("{} is in use: another process is already running this node", self.0.display())
    }

    /// Where the process that runs this node serves its API, if there is such a process.
    pub(crate) fn running_at(&self) -> Option<SocketAddr> {
        let mut file = File::open(self.lock_path()).ok()?;
        // An unlocked file was left by a crash, or came with a copy of the folder.
        matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)).then_some(())?;
        let mut address = String::new();
        file.read_to_string(&mut address).ok()?;
        address.trim().parse().ok()
    }

    fn lock_path(&self) -> PathBuf {
        self.data_dir().join("running")
    }
}

pub(crate) struct FolderLock(File);

impl FolderLock {
    /// Tells commands where the API is, which `--set` can have moved.
    pub(crate) fn announce(&mut self, api: SocketAddr) {
        // A full disk must not keep the node from starting; commands fall back on the profile.
        if let Err(error) = self.0.write_all(format!("{api}\n").as_bytes()) {
            tracing::warn!("cannot note the API's address in the data folder: {error}");
        }
    }
}

/// Bytes from the operating system, fit for keys.
pub(crate) fn random<const BYTES: usize>() -> anyhow::Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("no randomness: {error}"))?;
    Ok(bytes)
}

fn read_token(path: &Path) -> anyhow::Result<String> {
    let unreadable = || format!("cannot read {}", path.display());
    let bytes = fs::read(path).with_context(unreadable)?;
    let token = muster::text::decode(&bytes, None).with_context(unreadable)?.trim().to_owned();
    ensure!(
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "{} must hold one secret word of ASCII letters and digits",
        path.display()
    );
    Ok(token)
}

//! Automerge documents: nested JSON and text that several people edit while apart.
//!
//! Each edit's changes are one entry, so they travel, resume and repair like any other fact, and
//! Automerge's own sync protocol, which needs a reliable link, is not used. A document in memory
//! is only a cache of those entries, and is brought up to date when it is asked for.

mod draft;
mod edit;
mod replica;
#[cfg(test)]
mod tests;
mod view;

use std::collections::VecDeque;
use std::sync::Arc;

use automerge::ActorId;
pub use edit::Edit;
use muster::facts::{Collection, Facts, Receipt, Record, WriteError, key_from_bytes};
use muster::{Context, Node, Priority};
use parking_lot::Mutex;
use rand::RngExt;
use replica::Replica;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::OwnedMutexGuard;
pub use view::{Conflict, Document};

/// One record for each edit, under the key `DOCUMENT/HASH`. A change is useless without those
/// before it, so none is ever pruned.
const EDITS: Collection = Collection::new("+", Priority::Operational).bulk().permanent();
const SLOT: &str = "c";
const ID_BYTES_MAX: usize = 128;
/// The most idle documents in memory. Another is rebuilt from its entries when it is asked for.
const CACHED_MAX: usize = 64;
/// Records taken from the facts at a time.
const BATCH: usize = 256;

type Shared = Arc<tokio::sync::Mutex<Replica>>;

/// A node's documents. Clones share them.
#[derive(Clone)]
pub struct Documents {
    context: Context,
    facts: Facts,
    /// The least recently used comes first.
    cache: Arc<Mutex<VecDeque<(String, Shared)>>>,
}

/// Why a document was not read or edited.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum DocumentError {
    #[error("a document's id must have from 1 to {ID_BYTES_MAX} bytes, and no /")]
    Id,
    #[error("at {path:?}: {cause}")]
    Edit { path: String, cause: String },
    #[error("this node does not have the version {0:?}")]
    UnknownHead(String),
    #[error("Automerge failed: {0}")]
    Failed(String),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl Documents {
    /// The documents of `node`.
    pub fn new(node: &Node) -> Self {
        Self { context: node.context().clone(), facts: node.facts().clone(), cache: Arc::default() }
    }

    /// The id of every document, in order.
    pub fn ids(&self) -> Vec<String> {
        let first_after = |key: &str| {
            let record = self.facts.list(&EDITS, Some(key), 1).pop()?;
            Some(record.key().split('/').next()?.to_owned())
        };
        // No hash sorts after this character, so each step skips one document.
        let ids = std::iter::successors(first_after(""), |id| {
            first_after(&format!("{id}/{}", char::MAX))
        });
        let mut ids: Vec<_> = ids.collect();
        ids.sort();
        ids
    }

    /// The document as it is on this node.
    pub async fn get(&self, id: &str) -> Result<Option<Document>, DocumentError> {
        Ok(self.with(id, |replica| replica.exists().then(|| replica.view())).await?.1)
    }

    /// The document with all its history, as Automerge's own libraries load it.
    pub async fn save(&self, id: &str) -> Result<Option<Vec<u8>>, DocumentError> {
        Ok(self.with(id, |replica| replica.exists().then(|| replica.save())).await?.1)
    }

    /// Makes all of the edits or none, and the document too if it is new.
    ///
    /// `base` is the [`Document::heads`] that the editor saw. What has arrived since then is
    /// merged with the edits and not undone by them. Without it, they apply to the latest.
    pub async fn edit(
        &self,
        id: &str,
        base: Option<Vec<String>>,
        edits: Vec<Edit>,
    ) -> Result<Receipt, DocumentError> {
        let fresh = ActorId::from(self.context.rng().random::<[u8; 12]>().to_vec());
        let (mut replica, drafted) = self.with(id, move |it| it.draft(base, edits, fresh)).await?;
        let Some((changes, actor)) = drafted? else { return Ok(Receipt::default()) };
        let hash = *blake3::hash(&changes).as_bytes().first_chunk().expect("a hash has 32 bytes");
        let key = format!("{id}/{}", key_from_bytes(hash));
        let receipt = self.facts.write(EDITS.change(key).set(SLOT, changes)).await?;
        replica.keep_actor(actor);
        Ok(receipt)
    }

    /// The id of the document that a [changed record](muster::facts::Changed) is part of.
    pub fn changed<'a>(collection: &str, key: &'a str) -> Option<&'a str> {
        (collection == EDITS.name()).then(|| key.split('/').next())?
    }

    /// Applies what is new to the document as one batch, then runs `work` on it.
    async fn with<T: Send + 'static>(
        &self,
        id: &str,
        work: impl FnOnce(&mut Replica) -> T + Send + 'static,
    ) -> Result<(OwnedMutexGuard<Replica>, T), DocumentError> {
        if !(1..=ID_BYTES_MAX).contains(&id.len()) || id.contains('/') {
            return Err(DocumentError::Id);
        }
        let mut replica = self.cached(id).lock_owned().await;
        let (documents, id) = (self.clone(), id.to_owned());
        off_executor(move || {
            // Should the work panic, an empty replica is left, and is rebuilt the next time.
            let mut taken = std::mem::take(&mut *replica);
            if let Some(cause) = taken.catch_up(documents.records(&id)) {
                let message = format!("a change to the document {id:?} was left out: {cause}");
                documents.context.health().warn("document-damaged", &id, message);
            }
            let output = work(&mut taken);
            *replica = taken;
            (replica, output)
        })
        .await
    }

    fn cached(&self, id: &str) -> Shared {
        let mut cache = self.cache.lock();
        let known =
            cache.iter().position(|(cached, _)| cached == id).and_then(|at| cache.remove(at));
        let entry = known.unwrap_or_else(|| (id.into(), Shared::default()));
        if cache.len() >= CACHED_MAX
            && let Some(idle) =
                cache.iter().position(|(_, replica)| Arc::strong_count(replica) == 1)
        {
            cache.remove(idle);
        }
        cache.push_back(entry.clone());
        entry.1
    }

    fn records(&self, id: &str) -> impl Iterator<Item = Record> {
        let prefix = format!("{id}/");
        let batch = |after: &str| self.facts.list(&EDITS, Some(after), BATCH);
        let batches = std::iter::successors(Some(batch(&prefix)), move |previous| {
            Some(batch(previous.get(BATCH - 1)?.key()))
        });
        batches.flatten().take_while(move |record| record.key().starts_with(&prefix))
    }
}

/// Runs `work` on a thread where it holds up no task. A runtime with one thread is a simulation's
/// or a test's, whose replay a second thread would spoil, so there it runs in place.
async fn off_executor<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, DocumentError> {
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| DocumentError::Failed(error.to_string()))
}

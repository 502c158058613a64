//! One document in memory, and the format of its entries.

use std::collections::BTreeSet;

use automerge::{ActorId, AutoCommit, Change, ChangeHash};
use muster::facts::{Dot, Record};

use super::draft::Draft;
use super::{Document, DocumentError, Edit, SLOT};

/// The first byte of an entry's value. A list of Automerge changes follows, in postcard.
const FORMAT: u8 = 0;
/// Where an Automerge chunk says what it is, and what an uncompressed change says there.
const CHUNK_TYPE: (usize, u8) = (8, 1);

#[derive(Default)]
pub(super) struct Replica {
    /// Holds only what is on this node's disk.
    document: AutoCommit,
    applied: BTreeSet<Dot>,
    /// An actor of this start, all of whose changes are known to be on the disk. Two changes
    /// with one actor and number would stop the document for good, so any doubt retires it.
    actor: Option<ActorId>,
}

impl Replica {
    pub(super) fn exists(&self) -> bool {
        !self.applied.is_empty()
    }

    pub(super) fn view(&mut self) -> Document {
        Document::of(&mut self.document)
    }

    pub(super) fn save(&mut self) -> Vec<u8> {
        self.document.save()
    }

    /// Applies those of the document's records that are new. Returns why any was left out.
    pub(super) fn catch_up(&mut self, records: impl Iterator<Item = Record>) -> Option<String> {
        let (mut changes, mut fault) = (Vec::new(), None);
        for record in records {
            if record.entries().iter().all(|entry| self.applied.contains(&entry.dot())) {
                continue;
            }
            self.applied.extend(record.entries().iter().map(|entry| entry.dot()));
            for version in record.versions(SLOT) {
                match decode(version.value()) {
                    Ok(decoded) => changes.extend(decoded),
                    Err(cause) => fault = Some(cause),
                }
            }
        }
        if !changes.is_empty() && self.document.apply_changes(changes.clone()).is_err() {
            let failures =
                changes.into_iter().filter_map(|it| self.document.apply_changes([it]).err());
            fault = failures.last().map(|error| error.to_string()).or(fault);
        }
        fault
    }

    /// The value of the entry that makes `edits`, and its actor, unless nothing would change.
    pub(super) fn draft(
        &mut self,
        base: Option<Vec<String>>,
        edits: Vec<Edit>,
        fresh: ActorId,
    ) -> Result<Option<(Vec<u8>, ActorId)>, DocumentError> {
        let latest = self.document.get_heads();
        let base = base.map_or(Ok(latest.clone()), |heads| self.parse(heads))?;
        let (mut copy, actor) = match base == latest {
            true => (self.document.clone(), self.actor.clone().unwrap_or(fresh)),
            // An old version may lack some of our actor's changes.
            false => (self.document.fork_at(&base)?, fresh),
        };
        copy.set_actor(actor.clone());
        let mut draft = Draft::new(&mut copy);
        edits.into_iter().try_for_each(|edit| edit.apply(&mut draft))?;
        let changes = copy.get_changes(&base);
        if changes.is_empty() && self.exists() {
            return Ok(None);
        }
        self.actor = None;
        Ok(Some((encode(&changes), actor)))
    }

    /// Notes that the last draft is on the disk.
    pub(super) fn keep_actor(&mut self, actor: ActorId) {
        self.actor = Some(actor);
    }

    fn parse(&mut self, heads: Vec<String>) -> Result<Vec<ChangeHash>, DocumentError> {
        let known = heads.into_iter().map(|head| {
            let hash = head
                .parse()
                .ok()
                .filter(|hash| self.document.get_change_meta_by_hash(hash).is_some());
            hash.ok_or(DocumentError::UnknownHead(head))
        });
        Ok(known.collect::<Result<BTreeSet<_>, _>>()?.into_iter().collect())
    }
}

impl From<automerge::AutomergeError> for DocumentError {
    fn from(error: automerge::AutomergeError) -> Self {
        Self::Failed(error.to_string())
    }
}

fn encode(changes: &[Change]) -> Vec<u8> {
    let changes: Vec<_> = changes.iter().map(Change::raw_bytes).collect();
    postcard::to_extend(&changes, vec![FORMAT]).expect("a vector takes any changes")
}

fn decode(value: &[u8]) -> Result<Vec<Change>, String> {
    let list = value.strip_prefix(&[FORMAT]).ok_or("it is in the format of a later release")?;
    let changes: Vec<&[u8]> = postcard::from_bytes(list).map_err(|error| error.to_string())?;
    let parse = |bytes: &[u8]| match bytes.get(CHUNK_TYPE.0) == Some(&CHUNK_TYPE.1) {
        true => Change::from_bytes(bytes.into()).map_err(|error| error.to_string()),
        // Automerge would inflate a compressed change without any limit.
        false => Err("it is not a plain Automerge change".into()),
    };
    changes.into_iter().map(parse).collect()
}

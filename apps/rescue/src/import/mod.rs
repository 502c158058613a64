//! Importing a file: all of it or none, and the same on every node.

mod batch;
mod decode;
mod item;
mod known;
pub(crate) mod names;

use std::fmt;

pub(crate) use batch::{Batch, derived_id};
pub(crate) use item::{Item, Reading};
use muster::Bytes;
use muster::facts::{Change, Receipt, WriteError};
use muster::text::Encoding;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kind::{MARKERS, SURVIVORS, ZONES};
use crate::{Format, Invalid, Rescue};

/// The largest file that can be imported.
pub const IMPORT_BYTES_MAX: usize = 96 << 20;
pub(crate) const FEATURES_MAX: usize = 250_000;
/// A smaller file is read on the caller's thread, which keeps simulations repeatable.
const INLINE_BYTES_MAX: usize = 32 << 10;

/// What a file may not say about itself.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The format. Without one, the content decides.
    pub format: Option<Format>,
    /// The code page of a file that is not in Unicode.
    pub encoding: Option<Encoding>,
    /// Whether a known id at a distant place is the same survivor, who has been moved.
    pub allow_moves: bool,
}

/// What an import did.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Imported {
    /// The format in which the file was read.
    pub format: Format,
    /// What became of its survivors.
    pub survivors: Tally,
    /// What became of its zones.
    pub zones: Tally,
    /// What became of its markers.
    pub markers: Tally,
    /// Everything that was skipped, or read in a way that might surprise.
    pub notices: Vec<Notice>,
    /// What to give [`Node::acknowledge`](muster::Node::acknowledge).
    #[serde(skip)]
    pub receipt: Receipt,
}

/// How many things of one kind a file held.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Tally {
    /// Those that were new here.
    pub added: usize,
    /// Those whose id was known, and of which the file said something new.
    pub updated: usize,
    /// Those of which it said nothing new.
    pub unchanged: usize,
}

/// Something that the importer did, which its user should know.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Notice {
    /// What it did.
    pub message: String,
    /// How often.
    pub count: usize,
    /// The first lines on which it did.
    pub lines: Vec<usize>,
}

/// How far the running import has got.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Progress {
    /// How many features have been read.
    pub read: usize,
    /// Whether those are all, and are being stored.
    pub storing: bool,
}

/// Why a file was not imported. Nothing of it was stored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum ImportError {
    #[error("nothing was imported:{}", .0.iter().map(|problem| format!("\n  {problem}")).collect::<String>())]
    Problems(Vec<Problem>),
    #[error(transparent)]
    Write(#[from] WriteError),
}

/// Something that is wrong with a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Problem {
    /// The line, counted from 1, unless it concerns the whole file.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
}

impl Problem {
    pub(crate) fn at(line: usize, cause: impl ToString) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.map_or(Ok(()), |line| write!(f, "line {line}: "))?;
        f.write_str(&self.cause)
    }
}

impl Rescue {
    /// Stores all that a file holds, or nothing. What was ever said of a known id is not said
    /// again, so a second import changes nothing and undoes no edit.
    pub async fn import(
        &self,
        file: Bytes,
        options: ImportOptions,
    ) -> Result<Imported, ImportError> {
        let _one_at_a_time = self.0.importing.lock().await;
        *self.0.progress.lock() = Progress::default();
        let (rescue, is_small) = (self.clone(), file.len() <= INLINE_BYTES_MAX);
        let prepare = move || rescue.prepare(&file, &options);
        let (mut imported, changes) = match is_small {
            true => prepare()?,
            false => tokio::task::spawn_blocking(prepare)
                .await
                .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?,
        };
        imported.receipt = self.facts().write_all(changes).await?;
        Ok(imported)
    }

    /// How far the import that is running on this node has got.
    pub fn import_progress(&self) -> Option<Progress> {
        self.0.importing.try_lock().err().map(|_| *self.0.progress.lock())
    }

    fn prepare(
        &self,
        file: &[u8],
        options: &ImportOptions,
    ) -> Result<(Imported, Vec<Change>), ImportError> {
        let progress = |read| *self.0.progress.lock() = Progress { read, storing: false };
        let mut batch = Batch::read(file, options, &progress)?;
        self.0.progress.lock().storing = true;
        let ([mut survivors, mut zones, mut markers], mut changes) =
            ([Tally::default(); 3], Vec::new());
        for (line, mut item) in std::mem::take(&mut batch.items) {
            let problem = |cause| ImportError::Problems(vec![Problem::at(line, cause)]);
            let (change, is_known) = self.change_for(&mut item).map_err(problem)?;
            if let (Item::Survivor(report), true) = (&item, is_known) {
                if !options.allow_moves {
                    self.check_same_person(report).map_err(problem)?;
                }
                self.outdated_triage(report).into_iter().for_each(|it| batch.notice(line, it));
            }
            let tally = match item {
                Item::Survivor(_) => &mut survivors,
                Item::Zone(_) => &mut zones,
                Item::Marker(_) => &mut markers,
            };
            if change.is_empty() {
                tally.unchanged += 1;
                continue;
            }
            if is_known {
                tally.updated += 1;
                batch.notice(
                    line,
                    format!("a {} with this id was here already, and was updated", item.kind()),
                );
            } else {
                tally.added += 1;
            }
            changes.push(change);
        }
        let (format, notices, receipt) = (batch.format, batch.notices, Receipt::default());
        Ok((Imported { format, survivors, zones, markers, notices, receipt }, changes))
    }

    /// The change that an item makes, and whether its id was known.
    fn change_for(&self, item: &mut Item) -> Result<(Change, bool), Invalid> {
        let id = item.id().clone().unwrap_or_default();
        let collection = match item {
            Item::Survivor(_) => SURVIVORS,
            Item::Zone(_) => ZONES,
            Item::Marker(_) => MARKERS,
        };
        let record = self.facts().record(&collection, &id);
        let change = match item {
            Item::Survivor(report) => self.report_change(&id, record.as_ref(), report),
            Item::Zone(zone) => zone.change(&id, record.as_ref()),
            Item::Marker(marker) => marker.change(&id, record.as_ref()),
        };
        Ok((change?, record.is_some()))
    }
}

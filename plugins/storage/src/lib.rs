//! State stores and Automerge documents for Muster.
//!
//! The `redb` store keeps a node's state in one file. The `memory` store forgets it on exit.

pub mod documents;

mod memory;
mod redb;

use std::ops::Bound;

use muster::plugin::KeyRange;

pub use self::memory::{MemoryConfig, MemoryStore};
pub use self::redb::RedbConfig;

type KeyBounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

/// The bounds of `keys`, unless it ends before it starts, which ordered maps take for a bug.
fn bounds(keys: &KeyRange) -> Option<KeyBounds<'_>> {
    let bounds = (keys.0.as_ref().map(|key| &key[..]), keys.1.as_ref().map(|key| &key[..]));
    match bounds {
        (Bound::Unbounded, _) | (_, Bound::Unbounded) => Some(bounds),
        (Bound::Included(start), Bound::Included(end)) => (start <= end).then_some(bounds),
        (
            Bound::Included(start) | Bound::Excluded(start),
            Bound::Included(end) | Bound::Excluded(end),
        ) => (start < end).then_some(bounds),
    }
}

/// The first `scan.limit` of `rows`, from the end that `scan` asks for.
fn select<'a, T: 'a>(
    rows: impl DoubleEndedIterator<Item = T> + 'a,
    scan: &muster::plugin::Scan,
) -> Box<dyn Iterator<Item = T> + 'a> {
    match scan.reverse {
        true => Box::new(rows.rev().take(scan.limit)),
        false => Box::new(rows.take(scan.limit)),
    }
}

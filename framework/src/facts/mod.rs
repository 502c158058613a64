//! Facts: state that any node can write at any time, and that merges the same way everywhere.
//!
//! A [`Collection`] holds records by key, and a [`Record`] holds bytes in named slots. A write is a
//! [`Change`], which travels and is stored as an [`Entry`]. For values with a merge rule instead of
//! bytes, see [`collections`](crate::collections).

mod admission;
mod causality;
mod change;
mod codec;
mod decrees;
mod entry;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handle;
pub(crate) mod horizon;
pub(crate) mod index;
mod intake;
mod journal;
mod locks;
pub(crate) mod owner;
mod record;
pub(crate) mod replica;
mod scratch;
pub(crate) mod sketch;
#[cfg(test)]
mod tests;

pub use admission::Signing;
pub use change::{Change, Collection};
pub use codec::{DecodeError, generate_key, key_from_bytes};
pub(crate) use decrees::DECREES;
pub use entry::{Dot, ENTRY_BYTES_MAX, Entry, NAME_BYTES_MAX, Writer};
pub use handle::{Changed, Digests, Facts, Receipt, WriteError};
pub(crate) use journal::{Arrival, Source};
pub use locks::RecordLock;
pub use record::{Record, Version};
pub use scratch::Scratch;

//! Collections whose fields have [merge rules](crate::merge), declared in a profile or in code.
//!
//! ```no_run
//! use muster::collections::Declaration;
//! use muster::merge::{Add, AllAgree, Field, GrowCounter};
//! use muster::{Node, Priority};
//!
//! # async fn example(node: &Node) -> Result<(), muster::collections::CollectionError> {
//! let safe = Field::new("safe", AllAgree::default());
//! let visits = Field::new("visits", GrowCounter::default());
//! let rooms = Declaration::new("Rooms", Priority::Mission).field(&safe).field(&visits).open(node)?;
//!
//! rooms.update("B-12", [safe.update(true), visits.update(Add { add: 1 })]).await?;
//! let room = rooms.get("B-12").expect("it was just written");
//! println!("{:?} after {:?} visits", room.get(&safe), room.get(&visits));
//! # Ok(()) }
//! ```

mod agreement;
mod config;
mod declaration;
mod records;
mod restored;

pub(crate) use agreement::start;
pub use config::CollectionsConfig;
pub use declaration::Declaration;
pub use records::{Records, Row, Subscription, Updated};
pub use restored::mark_restored;

use crate::facts::WriteError;
use crate::merge::Refusal;

/// Why a collection was not opened, or a record not written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum CollectionError {
    #[error("the declaration is not valid: {0}")]
    Declaration(String),
    #[error("field {field:?}: {refusal}")]
    Refused { field: String, refusal: Refusal },
    #[error("a key must have from 1 to {} bytes", crate::facts::NAME_BYTES_MAX)]
    Key,
    #[error(transparent)]
    Write(#[from] WriteError),
}

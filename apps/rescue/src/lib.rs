//! Search and rescue on Muster: who was found, and who searches where.
//!
//! [`Rescue::start`] adds the application to a running [`Node`](muster::Node). Survivors, zones
//! and markers are facts, so any node takes them at any time. Who searches a zone is a decision.

mod error;
mod follow;
mod formats;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod geo;
mod import;
mod kind;
mod markers;
mod models;
mod nodes;
mod page;
mod quantity;
mod rescue;
mod sensor;
mod slots;
mod survivors;
mod tak;
#[cfg(test)]
mod testing;
mod text;
mod words;
mod zones;

pub use error::{Error, Invalid};
pub use formats::Format;
pub use geo::{Geometry, Notation, Position};
pub use import::{
    IMPORT_BYTES_MAX, ImportError, ImportOptions, Imported, Notice, Problem, Progress, Tally,
};
pub use kind::Kind;
pub use markers::{Marker, NewMarker};
pub use models::{MODEL_BYTES_MAX, Model, Provenance};
pub use nodes::NodePosition;
pub use page::Page;
pub use quantity::{Fraction, Metres};
pub use rescue::{Rescue, Written};
pub use survivors::{Amendment, Assessment, Report, Source, Status, Suggestion, Survivor, Triage};
pub use zones::{NewZone, Zone, ZoneAmendment, ZonePriority, ZoneStatus};

//! Entries between whole nodes: acknowledgements, push, repair and retention.

mod acknowledgements;
mod committing;
mod contacts;
mod retention;
mod spreading;
pub(crate) mod workload;

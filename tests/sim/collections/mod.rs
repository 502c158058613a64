//! Merge rules, declared collections and documents.

mod documents;
mod meanings;
mod nodes;
mod orders;

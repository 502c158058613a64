//! Checks for merge rules.

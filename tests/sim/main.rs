//! Whole nodes in virtual time.

mod clocks;
mod collections;
mod decisions;
mod facts;
mod layout;
mod membership;
mod net;
mod radio;
mod raft;
mod rescue;
mod stories;
mod support;
mod trust;

//! The `muster` command, its HTTP API and its web page.
//!
//! It is a library, so that a binary with more plugins is the whole command:
//!
//! ```no_run
//! # use muster_storage as my_plugin;
//! use my_plugin as _;
//!
//! fn main() -> std::process::ExitCode {
//!     muster_cli::main()
//! }
//! ```

mod api;
mod backup;
mod client;
mod commands;
mod deployment;
mod drill;
mod folder;
mod output;
mod process;
mod profiles;
mod runtime;
mod server;
mod web;

pub use commands::main;
pub use profiles::loader;
// The linker drops a plugin that nothing mentions.
#[cfg(feature = "raft")]
use muster_consensus_raft as _;
#[cfg(feature = "ring")]
use muster_consensus_ring as _;
use muster_membership as _;
use muster_storage as _;
#[cfg(feature = "libp2p")]
use muster_transport_libp2p as _;
#[cfg(feature = "lora")]
use muster_transport_lora as _;

//! Real `muster` processes, and the means to start, cut, pause and kill them.
//!
//! Whatever a test starts is killed when it is dropped. A failing test prints its nodes' logs.
#![allow(
    dead_code,
    unused_imports,
    reason = "the process tests and the system checks each use a part"
)]

mod cluster;
mod command;
mod http;
mod namespace;
mod node;

use std::fmt::Debug;
use std::time::{Duration, Instant};

pub(crate) use cluster::Cluster;
pub(crate) use command::{Outcome, PROGRAM, command, muster};
pub(crate) use http::{Api, Reply};
pub(crate) use namespace::Namespace;
pub(crate) use node::Node;

/// Far longer than anything takes, so that a busy machine fails no test.
pub(crate) const DEADLINE: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Polls until `attempt` gives `Ok`, and panics with its last error at the deadline.
#[track_caller]
pub(crate) fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) if start.elapsed() > DEADLINE => panic!("never happened: {what}: {last:?}"),
            Err(_) => std::thread::sleep(POLL_INTERVAL),
        }
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()).ok_or("still false"));
}

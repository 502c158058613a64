//! Judges what clients were told, whether by simulated nodes or by real processes.
//!
//! Clients on any thread record their calls in one [`History`]. It orders them by itself, so it
//! needs no clock.

mod claims;
mod linearizability;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use claims::{Answer, Ask, Operation, PendingAsk};
use parking_lot::Mutex;
pub use writes::PendingWrite;

/// What a check found: a summary if it passed, or else the evidence against.
pub type Verdict = Result<String, String>;

/// What clients asked and were told. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct History(Arc<Mutex<Log>>);

#[derive(Debug, Default)]
struct Log {
    /// Counts beginnings and ends, which is all the time that the checks need.
    moments: u64,
    writes: BTreeMap<String, Vec<writes::Acknowledged>>,
    operations: BTreeMap<String, Vec<Operation>>,
}

impl Log {
    fn tick(&mut self) -> u64 {
        self.moments += 1;
        self.moments
    }
}

/// Checks that all nodes, given by name, show the same digests.
pub fn digests_agree<D: PartialEq>(digests: impl IntoIterator<Item = (String, D)>) -> Verdict {
    let mut camps: Vec<(D, Vec<String>)> = Vec::new();
    for (node, digest) in digests {
        match camps.iter_mut().find(|(shared, _)| *shared == digest) {
            Some((_, nodes)) => nodes.push(node),
            None => camps.push((digest, vec![node])),
        }
    }
    let camps: Vec<_> = camps.into_iter().map(|(_, nodes)| nodes).collect();
    match &camps[..] {
        [] => Err("no node answers".into()),
        [all] => Ok(format!("{} nodes agree", all.len())),
        _ => {
            let camps: Vec<_> = camps.iter().map(|nodes| nodes.join(",")).collect();
            Err(format!("the digests differ: {}", camps.join(" | ")))
        }
    }
}

/// Checks that `rate` is near `idle_rate`, that of nodes with nothing to say, in bytes a second.
pub fn traffic_is_idle(rate: f64, idle_rate: f64) -> Verdict {
    /// Counters in a used cluster's heartbeats are longer, and timers fall differently.
    const TOLERANCE: f64 = 1.5;
    /// The same for links so quiet that a single frame counts.
    const SLACK_BYTES_PER_SECOND: f64 = 5.0;
    let figures = format!("{rate:.0} B/s, against {idle_rate:.0} B/s for nodes with no data");
    if rate <= TOLERANCE * idle_rate + SLACK_BYTES_PER_SECOND { Ok(figures) } else { Err(figures) }
}

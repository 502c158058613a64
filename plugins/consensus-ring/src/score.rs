//! How well a member is connected, as one number.

use std::cmp::Reverse;

use muster::NodeId;
use muster::plugin::Link;
use serde::{Deserialize, Serialize};

/// The class of a node with no link.
const CLASS_WORST: u8 = 4;
/// By how many points another member must beat the host to replace it. A point is a millisecond
/// of round trip, 10 kbit/s, or one probe in a hundred.
const MARGIN: i64 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Metrics {
    /// From 0, a LAN, to 4.
    pub(crate) link_class: u8,
    pub(crate) bandwidth_kbps: u32,
    pub(crate) round_trip_ms: u16,
    pub(crate) probe_success_percent: u8,
}

impl Metrics {
    pub(crate) fn score(&self) -> i64 {
        (i64::from(CLASS_WORST) - i64::from(self.link_class)) * 1000
            + i64::from(self.bandwidth_kbps / 10)
            + (500 - i64::from(self.round_trip_ms))
            + i64::from(self.probe_success_percent)
    }

    /// The highest is the best host.
    pub(crate) fn rank(&self, node: NodeId) -> impl Ord + use<> {
        (self.score(), Reverse(self.link_class), self.bandwidth_kbps, Reverse(node))
    }

    /// Whether these metrics are enough better than the host's to replace it. The noise in a
    /// measurement grows with its size, so the margin does too.
    pub(crate) fn unseat(&self, host: &Self) -> bool {
        let noise = i64::from(host.round_trip_ms / 2) + i64::from(host.bandwidth_kbps / 10 / 4);
        self.score() > host.score() + MARGIN + noise
    }
}

/// The class and bandwidth of the best of `links`.
pub(crate) fn best_link<'a>(links: impl Iterator<Item = &'a Link>) -> (u8, u32) {
    let describe = |link: &Link| {
        let kbps = (link.bits_per_second as f64 * link.duty_cycle / 1000.0) as u32;
        let class = match kbps {
            10_000.. => 0,
            1000.. => 1,
            _ if !link.broadcast => 2,
            _ => 3,
        };
        (class, kbps)
    };
    links
        .map(describe)
        .min_by_key(|&(class, kbps)| (class, Reverse(kbps)))
        .unwrap_or((CLASS_WORST, 0))
}

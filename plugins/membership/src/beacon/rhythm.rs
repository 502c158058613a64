use std::time::Duration;

use muster::plugin::Link;

/// A beacon with the kernel's headers, before its byte for each node.
const BEACON_BYTES: usize = 28;
/// The most nodes that are taken to be in range of each other.
const NEIGHBOURS_MAX: usize = 30;
/// The most of its own airtime budget that a node spends on beacons.
const BUDGET_SHARE_MAX: f64 = 0.1;
const INTERVAL_MIN: Duration = Duration::from_secs(1);
const WINDOW_MIN: Duration = Duration::from_millis(100);

/// The timers, which follow from the links and the size of the roster.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rhythm {
    /// The mean time between one node's beacons when nothing happens.
    pub(crate) interval: Duration,
    /// The time over which answers are spread, so that all neighbours' would fit.
    pub(super) window: Duration,
    /// One beacon's time on the slowest link.
    pub(crate) airtime: Duration,
}

impl Rhythm {
    /// All nodes' beacons together take `channel_share` of the slowest link.
    pub(crate) fn new(links: &[Link], nodes: usize, channel_share: f64) -> Self {
        let neighbours = nodes.min(NEIGHBOURS_MAX) as u32;
        let airtime = |link: &Link| link.transit(BEACON_BYTES + nodes);
        let interval = |link: &Link| {
            let budget_share = (link.duty_cycle * BUDGET_SHARE_MAX).max(1e-6);
            airtime(link).div_f64(budget_share.min(channel_share / f64::from(neighbours)))
        };
        let airtime = links.iter().map(airtime).max().unwrap_or_default();
        Self {
            interval: links.iter().map(interval).fold(INTERVAL_MIN, Duration::max),
            window: (airtime * 2 * (neighbours + 2)).max(WINDOW_MIN),
            airtime,
        }
    }
}

use std::time::Duration;

use tokio::time::Instant;

use crate::net::link::duty_cycle;
use crate::net::wire::{Packet, lane_index};
use crate::plugin::Link;

/// How many full frames each lane may send in a burst. The less urgent stop first, which leaves
/// the rest of the ration to the others.
const BURST_FRAMES: [u32; 5] = [18, 24, 12, 8, 6];
/// What a frame adds to a packet, roughly.
const ENVELOPE_BYTES: usize = 22;

/// Holds one kind of traffic to a share of a broadcast link's airtime budget.
pub(super) struct Ration {
    link: Link,
    share: f64,
    /// When all that was sent will have been earned.
    paid_at: Instant,
}

impl Ration {
    pub(super) fn new(link: Link, share: f64, now: Instant) -> Self {
        Self { link, share, paid_at: now }
    }

    /// Charges for `packet`, if the ration allows it.
    pub(super) fn spend(&mut self, packet: &Packet, now: Instant) -> bool {
        let paid_at = self.paid_at.max(now) + self.price(packet.size(true) + ENVELOPE_BYTES);
        let burst = BURST_FRAMES[lane_index(packet.lane)] * self.price(self.link.frame_bytes_max);
        let allowed = paid_at <= now + burst;
        if allowed {
            self.paid_at = paid_at;
        }
        allowed
    }

    fn price(&self, bytes: usize) -> Duration {
        self.link.transit(bytes).div_f64(self.share * duty_cycle(&self.link))
    }
}

//! The waits of an election.

use std::time::Duration;

use muster::plugin::Link;

/// A token half-way round, with its answer and the framing of both: so much, and more for each member.
const HOP_BYTES: usize = 100;
const HOP_BYTES_PER_MEMBER: usize = 8;
/// Rounds that keep failing take at most one part in so many of a shared channel.
const CHANNEL_PARTS: u32 = 20;

/// They follow from the ring's size and its slowest round trip.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    /// For changes of membership that come together.
    pub(crate) settle: Duration,
    /// For a whole round.
    pub(crate) round: Duration,
    pub(crate) period: Duration,
    /// Between one member's demand and the next's, where they would collide.
    pub(crate) stagger: Duration,
    /// The time in which the airtime of a step is earned.
    pub(crate) price: Duration,
}

impl Timing {
    pub(crate) fn new(members: usize, round_trip: Duration, period: Duration) -> Self {
        let members = members as u32;
        Self {
            settle: (round_trip * 8).max(Duration::from_millis(100)),
            round: (round_trip * 6).max(Duration::from_millis(250)) * (members + 4),
            // A round is about one round trip for each member, so it takes a thousandth of a link.
            period: period.max(round_trip * members * 1000),
            stagger: Duration::ZERO,
            price: Duration::ZERO,
        }
    }

    /// For `members` that share one channel. There a round that fails for want of airtime must not
    /// set off more rounds, which would take what is left.
    pub(crate) fn on_radio(self, link: &Link, members: usize) -> Self {
        let hop = link.transit(HOP_BYTES + HOP_BYTES_PER_MEMBER * members);
        let lap = hop * members as u32;
        Self {
            settle: self.settle.max(2 * lap),
            stagger: 3 * hop,
            price: lap * CHANNEL_PARTS,
            ..self
        }
    }
}

//! The airtime used in the last hour.
//!
//! Its clock is the node's running time, summed over all its starts. Time spent switched off
//! cannot be proved without a trusted clock, so it does not count.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const FORMAT_V1: u8 = 1;
const BIN_SECONDS: u64 = 30;
/// An hour, and a minute for a frame to wait in the modem after it was booked.
const WINDOW_SECONDS: u64 = 3600 + 60;
/// A stored time beyond a thousand years is damage.
const MILLISECONDS_MAX: u64 = 1 << 45;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// The clock when the ledger was last written.
    booked_at_ms: u64,
    /// When all bookings would have been earned at the steady rate.
    earned_at_ms: u64,
    /// The second at which each bin expires, and the milliseconds in it. The oldest is first.
    bins: VecDeque<(u64, u32)>,
    /// The same as `earned_at_ms`, for signs of life that went out of turn. A restart clears it, so
    /// that the node can announce itself.
    #[serde(skip)]
    pub(crate) floor_earned_at: Duration,
}

impl Ledger {
    /// The ledger of a node that has sent evenly, up to its limit. It stands in for a lost one.
    pub(crate) fn exhausted(hourly: Duration) -> Self {
        let bins = 3600 / BIN_SECONDS;
        let each = (hourly.as_millis() as u64).div_ceil(bins) as u32;
        Self { bins: (1..=bins).map(|bin| (bin * BIN_SECONDS, each)).collect(), ..Self::default() }
    }

    pub(crate) fn booked_at(&self) -> Duration {
        Duration::from_millis(self.booked_at_ms)
    }

    /// Notes that time has passed.
    pub(crate) fn advance(&mut self, now: Duration) {
        self.booked_at_ms = now.as_millis() as u64;
    }

    /// Books `airtime`, which takes `earning` to earn at the steady rate.
    pub(crate) fn book(&mut self, airtime: Duration, earning: Duration, now: Duration) {
        self.advance(now);
        self.earned_at_ms = self.earned_at_ms.max(self.booked_at_ms) + earning.as_millis() as u64;
        self.bins.retain(|(expiry, _)| *expiry > now.as_secs());
        let expiry = (now.as_secs() + 1).next_multiple_of(BIN_SECONDS) + WINDOW_SECONDS;
        let milliseconds = airtime.as_micros().div_ceil(1000) as u32;
        match self.bins.back_mut() {
            Some((last, sum)) if *last == expiry => *sum = sum.saturating_add(milliseconds),
            _ => self.bins.push_back((expiry, milliseconds)),
        }
    }

    /// How far the node has run ahead of the steady rate.
    pub(crate) fn lead(&self, now: Duration) -> Duration {
        Duration::from_millis(self.earned_at_ms).saturating_sub(now)
    }

    pub(crate) fn used(&self, now: Duration) -> Duration {
        let live = self.bins.iter().filter(|(expiry, _)| *expiry > now.as_secs());
        Duration::from_millis(live.map(|(_, sum)| u64::from(*sum)).sum())
    }

    /// The wait until at most `allowed` is on the books.
    pub(crate) fn wait_until_within(&self, allowed: Duration, now: Duration) -> Duration {
        let mut kept = Duration::ZERO;
        let must_go = self.bins.iter().rev().find(|(_, sum)| {
            kept += Duration::from_millis((*sum).into());
            kept > allowed
        });
        must_go.map_or(Duration::ZERO, |bin| Duration::from_secs(bin.0).saturating_sub(now))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![FORMAT_V1]).expect("plain data serialises")
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let ledger: Self = postcard::from_bytes(bytes.strip_prefix(&[FORMAT_V1])?).ok()?;
        let latest = ledger.booked_at_ms / 1000 + BIN_SECONDS + WINDOW_SECONDS;
        let plausible = ledger.booked_at_ms.max(ledger.earned_at_ms) < MILLISECONDS_MAX
            && ledger.bins.iter().all(|(expiry, _)| *expiry <= latest);
        plausible.then_some(ledger)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn airtime_stays_on_the_books_for_over_an_hour() {
        let mut ledger = Ledger::default();
        ledger.book(SECOND, SECOND, 29 * SECOND);
        ledger.book(2 * SECOND, SECOND, 30 * SECOND);
        let used = [3689, 3690, 3720].map(|second| ledger.used(second * SECOND).as_secs());
        assert_eq!(used, [3, 2, 0]);
        let waits = [3, 2, 1].map(|allowed| ledger.wait_until_within(allowed * SECOND, SECOND));
        assert_eq!(waits.map(|wait| wait.as_secs()), [0, 3689, 3719]);
    }

    #[test]
    fn the_format_is_pinned() {
        let mut ledger = Ledger::default();
        ledger.book(Duration::from_micros(153_856), 2 * SECOND, SECOND);
        let golden = b"\x01\xe8\x07\xb8\x17\x01\xea\x1c\x9a\x01";
        assert_eq!(ledger.encode(), golden);
        assert_eq!(Ledger::decode(golden), Some(ledger));
        assert!((0..golden.len()).all(|length| Ledger::decode(&golden[..length]).is_none()));
    }
}

//! The hybrid logical clock, and which of its stamps a jump of mesh time proves wrong.

use super::Timestamp;
use super::corrections::Shift;
use super::timestamp::Micros;

/// The most corrections that wait for the disk. Further jumps are added to the last.
const WAITING_MAX: usize = 64;
/// A jump of up to one part in this many of the time spent apart is put down to drift.
const DRIFT_PLAUSIBLE: Micros = 100;

#[derive(Debug, Default)]
pub(super) struct Stamps {
    last: Timestamp,
    /// The counter of the last write that was stamped.
    counter: u64,
    /// The first write after an unconfirmed sleep, and the sleep's length.
    sleep: Option<(u64, Micros)>,
    /// Corrections that are not yet on disk, oldest first.
    pub(super) waiting: Vec<Shift>,
    /// Whether the store may hold a stamp from the future that nothing has dealt with.
    pub(super) saw_future: bool,
}

impl Stamps {
    pub(super) fn next(&mut self, counter: u64, time: Micros) -> Timestamp {
        self.counter = self.counter.max(counter);
        self.last =
            Timestamp(self.last.0 + 1).max(Timestamp::from_micros(time)).min(Timestamp::MAX);
        self.last
    }

    pub(super) fn follow(&mut self, timestamp: Timestamp) {
        self.last = self.last.max(timestamp);
    }

    /// Notes that mesh time went forward by `length` on the word of the wall clock alone.
    pub(super) fn handle_sleep(&mut self, length: Micros) {
        self.sleep = Some((self.counter + 1, length));
    }

    /// Notes that mesh time agrees with another node's.
    pub(super) fn handle_agreement(&mut self) {
        self.sleep = None;
    }

    /// Queues the correction for a jump of mesh time from `time`, by `by` give or take `slack`.
    /// `agreed_at` is when the node that caused it last agreed with us.
    pub(super) fn handle_jump(
        &mut self,
        time: Micros,
        by: Micros,
        slack: Micros,
        agreed_at: Option<Micros>,
    ) {
        self.last = Timestamp::default();
        self.saw_future |= by < 0;
        let mut shift = Shift { first: 0, last: self.counter, by, ramp: None };
        match (self.sleep.take(), agreed_at) {
            (Some((first, length)), _) if (length + by).abs() <= slack => shift.first = first,
            (_, Some(agreed_at)) if by.abs() <= (time - agreed_at) / DRIFT_PLAUSIBLE => {
                shift.ramp = Some((agreed_at, time));
            }
            _ => {}
        }
        if self.counter == 0 || shift.first > shift.last {
            return;
        }
        match self.waiting.get_mut(WAITING_MAX - 1) {
            Some(last) => last.by += by,
            None => self.waiting.push(shift),
        }
    }
}

//! The Trickle timer of RFC 6206: speak often after news, then ever less, and not at all when
//! others have just said the same.

use std::time::Duration;

use rand::{Rng, RngExt};
use tokio::time::Instant;

/// Hearing the same this often in an interval makes a node keep quiet. With one, a node on a
/// chain would be silenced by its upstream neighbour, whom the next node cannot hear.
const REDUNDANCY: u32 = 2;

#[derive(Debug)]
pub(super) struct Trickle {
    shortest: Duration,
    longest: Duration,
    interval: Duration,
    ends: Instant,
    speaks: Option<Instant>,
    heard: u32,
}

impl Trickle {
    pub(super) fn new(
        shortest: Duration,
        longest: Duration,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Self {
        let mut trickle =
            Self { shortest, longest, interval: shortest, ends: now, speaks: None, heard: 0 };
        trickle.begin(shortest, now, rng);
        trickle
    }

    pub(super) fn handle_consistent(&mut self) {
        self.heard = self.heard.saturating_add(1);
    }

    pub(super) fn handle_inconsistent(&mut self, now: Instant, rng: &mut impl Rng) {
        if self.interval > self.shortest {
            self.begin(self.shortest, now, rng);
        }
    }

    /// When [`Trickle::poll`] next has something to do.
    pub(super) fn deadline(&self) -> Instant {
        self.speaks.unwrap_or(self.ends)
    }

    /// `Some` once in each interval, saying whether to speak.
    pub(super) fn poll(&mut self, now: Instant, rng: &mut impl Rng) -> Option<bool> {
        if self.speaks.take_if(|speaks| *speaks <= now).is_some() {
            return Some(self.heard < REDUNDANCY);
        }
        if self.ends <= now {
            self.begin(self.longest.min(2 * self.interval), now, rng);
        }
        None
    }

    fn begin(&mut self, interval: Duration, now: Instant, rng: &mut impl Rng) {
        self.interval = interval;
        self.ends = now + interval;
        self.speaks = Some(now + interval.mul_f64(rng.random_range(0.5..1.0)));
        self.heard = 0;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn it_slows_down_keeps_quiet_when_others_speak_and_restarts_on_news() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let rng = &mut crate::runtime::Rng::seed_from_u64(1);
        let mut trickle = Trickle::new(second, 4 * second, start, rng);
        let mut ends = Vec::new();
        for heard in [0, 1, 2, 0] {
            (0..heard).for_each(|_| trickle.handle_consistent());
            assert_eq!(trickle.poll(trickle.deadline(), rng), Some(heard < 2));
            ends.push((trickle.deadline() - start).as_secs());
            assert_eq!(trickle.poll(trickle.deadline(), rng), None);
        }
        assert_eq!(ends, [1, 3, 7, 11]);

        trickle.handle_inconsistent(start + 11 * second, rng);
        assert!(trickle.deadline() < start + 12 * second);
    }
}

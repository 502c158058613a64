//! Shares the hour's airtime out among the lanes.
//!
//! The ledger alone would let a backlog spend the hour in six minutes and leave the node mute for
//! the rest. So airtime is also earned at a steady rate, and the more urgent a lane is, the
//! further it may run ahead of that.

use std::time::Duration;

use muster::{Lane, Priority};

use crate::LoraConfig;
use crate::ledger::Ledger;

const HOUR: Duration = Duration::from_secs(3600);
/// Where no law limits it, one node still leaves most of the channel to the others.
const STEADY_SHARE_MAX: f64 = 0.25;
/// Signs of life get one part in so many of the hour whatever else waits, and may run this far
/// ahead of that.
const FLOOR_PARTS: f64 = 16.0;
const FLOOR_LEAD_MAX: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    /// The airtime allowed in any hour.
    pub(crate) hourly: Duration,
    reserve: Duration,
    /// Airtime earned for each unit of time.
    rate: f64,
}

impl Budget {
    pub(crate) fn new(config: &LoraConfig) -> Self {
        let hourly = HOUR.mul_f64(config.duty_cycle());
        let reserve = hourly * config.safety_reserve_percent.min(50).into() / 100;
        let rate = (hourly - reserve).div_duration_f64(HOUR).min(STEADY_SHARE_MAX);
        Self { hourly, reserve, rate }
    }

    /// How long a frame must wait. Zero lets it go now.
    pub(crate) fn wait(
        &self,
        ledger: &Ledger,
        lane: Lane,
        airtime: Duration,
        now: Duration,
    ) -> Duration {
        let wait = self.wait_for_share(ledger, lane, airtime, now);
        let Some(allowed) = self.hourly.checked_sub(airtime).filter(|_| lane == Lane::Control)
        else {
            return wait;
        };
        let ahead = ledger.floor_earned_at.saturating_sub(now + FLOOR_LEAD_MAX);
        wait.min(ledger.wait_until_within(allowed, now).max(ahead))
    }

    fn wait_for_share(
        &self,
        ledger: &Ledger,
        lane: Lane,
        airtime: Duration,
        now: Duration,
    ) -> Duration {
        let (ceiling, burst) = match lane {
            Lane::Data(Priority::Safety) => (self.hourly, self.reserve),
            Lane::Control => (self.hourly - self.reserve, self.reserve / 2),
            Lane::Data(Priority::Mission) => (self.data_ceiling(), self.reserve / 4),
            Lane::Data(_) => (self.data_ceiling(), self.reserve / 16),
        };
        let Some(allowed) = ceiling.checked_sub(airtime) else { return HOUR };
        let ahead = ledger.lead(now).saturating_sub(burst.div_f64(self.rate));
        ledger.wait_until_within(allowed, now).max(ahead)
    }

    pub(crate) fn book(&self, ledger: &mut Ledger, lane: Lane, airtime: Duration, now: Duration) {
        if !self.wait_for_share(ledger, lane, airtime, now).is_zero() {
            let earning = airtime.mul_f64(FLOOR_PARTS * HOUR.div_duration_f64(self.hourly));
            ledger.floor_earned_at = ledger.floor_earned_at.max(now) + earning;
        }
        ledger.book(airtime, airtime.div_f64(self.rate), now);
    }

    /// Data below `safety` leaves the reserve alone, and some room for signs of life.
    pub(crate) fn data_ceiling(&self) -> Duration {
        (self.hourly - self.reserve) * 9 / 10
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: Duration = Duration::from_millis(728);

    /// Sends in `lane` as fast as allowed for three hours, calls `probe` after each frame, and
    /// returns the airtime of the fullest hour.
    fn flood(lane: Lane, mut probe: impl FnMut(&Budget, &Ledger, Duration)) -> Duration {
        let budget = Budget::new(&LoraConfig::default());
        let (mut ledger, mut now, mut starts) = (Ledger::default(), Duration::ZERO, Vec::new());
        while now < 3 * HOUR {
            now += budget.wait(&ledger, lane, FRAME, now);
            assert_eq!(budget.wait(&ledger, lane, FRAME, now), Duration::ZERO);
            budget.book(&mut ledger, lane, FRAME, now);
            starts.push(now);
            now += FRAME;
            probe(&budget, &ledger, now);
        }
        let in_hour =
            |first: usize| starts.partition_point(|at| *at < starts[first] + HOUR) - first;
        FRAME * (0..starts.len()).map(in_hour).max().unwrap() as u32
    }

    #[test]
    fn a_backlog_never_delays_safety_or_signs_of_life() {
        let fullest = flood(Priority::Mission.into(), |budget, ledger, now| {
            for lane in [Priority::Safety.into(), Lane::Control] {
                assert_eq!(budget.wait(ledger, lane, FRAME, now), Duration::ZERO);
            }
        });
        assert!((250..=288).contains(&fullest.as_secs()), "{fullest:?}");
    }

    #[test]
    fn signs_of_life_leave_most_of_the_reserve() {
        let fullest = flood(Lane::Control, |_, _, _| {});
        assert!((288..=324).contains(&fullest.as_secs()), "{fullest:?}");
    }

    #[test]
    fn safety_can_use_the_whole_hour_and_is_never_mute_for_long() {
        let fullest = flood(Priority::Safety.into(), |budget, ledger, now| {
            for lane in [Priority::Safety.into(), Lane::Control] {
                assert!(budget.wait(ledger, lane, FRAME, now).as_secs() < 120, "{lane:?}");
            }
        });
        assert!((350..360).contains(&fullest.as_secs()), "{fullest:?}");
    }
}

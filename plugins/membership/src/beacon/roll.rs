//! Turns sightings into a beacon's byte for each node, and back.

use std::time::Duration;

use muster::NodeId;

use crate::wire::Roll;

const LEFT: u8 = 0x80;
/// The 127 steps reach from 1/256 of the interval to 20 intervals.
const STEP: f64 = 1.07;
const UNITS_PER_INTERVAL: u32 = 256;
/// A wider gap between ids is cheaper as a new run.
const GAP_MAX: usize = 3;

/// The last sign of life from a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Sighting {
    pub(super) node: NodeId,
    pub(super) age: Duration,
    pub(super) left: bool,
}

impl Roll {
    /// Takes sightings in order of id. Ages round up, so that retelling never makes one fresher.
    pub(super) fn new(interval: Duration, sightings: impl Iterator<Item = Sighting>) -> Self {
        let interval_tenths = (interval.as_millis() / 100) as u32;
        let mut roll = Self { interval_tenths, runs: Vec::new() };
        for Sighting { node, age, left } in sightings {
            let units = (age * UNITS_PER_INTERVAL).div_duration_f64(roll.interval());
            let code @ ..LEFT = (units.max(1.0).log(STEP).ceil() + 1.0) as u8 else { continue };
            let byte = if left { code | LEFT } else { code };
            match roll.runs.last_mut() {
                Some((first, run)) if usize::from(node.0 - first.0) <= run.len() + GAP_MAX => {
                    run.resize((node.0 - first.0).into(), 0);
                    run.push(byte);
                }
                _ => roll.runs.push((node, vec![byte])),
            }
        }
        roll
    }

    pub(super) fn interval(&self) -> Duration {
        Duration::from_millis(100) * self.interval_tenths.max(1)
    }

    pub(super) fn sightings(&self) -> impl Iterator<Item = Sighting> {
        let unit = self.interval() / UNITS_PER_INTERVAL;
        let bytes = self.runs.iter().flat_map(|(first, run)| (first.0..=u16::MAX).zip(run));
        bytes.filter_map(move |(node, byte)| {
            let age = unit.mul_f64(STEP.powi((byte & !LEFT).checked_sub(1)?.into()));
            Some(Sighting { node: NodeId(node), age, left: byte & LEFT != 0 })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_come_back_a_little_older_and_very_old_ones_are_left_out() {
        let sighting = |(node, seconds): (u16, u64)| Sighting {
            node: NodeId(node),
            age: Duration::from_secs(seconds),
            left: node == 3,
        };
        let sent = [(1, 1), (3, 256), (900, 5000), (901, 6000)].map(sighting);
        let roll = Roll::new(Duration::from_secs(256), sent.into_iter());
        assert_eq!(roll.runs, [(NodeId(1), vec![1, 0, LEFT | 83]), (NodeId(900), vec![127])]);
        for (sent, heard) in sent.iter().zip(roll.sightings()) {
            assert_eq!((sent.node, sent.left), (heard.node, heard.left));
            assert!((sent.age..=sent.age.mul_f64(STEP)).contains(&heard.age));
        }
    }
}

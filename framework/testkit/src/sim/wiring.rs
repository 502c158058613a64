use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// A sender's and a receiver's host number.
pub(super) type Path = (usize, usize);

/// How well a path carries frames. The default is the declared link, without faults.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The time in flight, in place of the link's latency.
    pub delay: Option<Duration>,
    /// The most extra time in flight. It is drawn for each frame, so frames are reordered.
    pub jitter: Duration,
    /// The share of frames that are lost, from 0 to 1.
    pub loss: f64,
    /// The share of frames that arrive twice, from 0 to 1.
    pub repeats: f64,
    /// The speed, in place of the link's. The nodes are not told.
    pub bits_per_second: Option<u64>,
}

impl Conditions {
    /// Sets the time in flight.
    #[must_use]
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay: Some(delay), ..self }
    }

    /// Sets the most extra time in flight.
    #[must_use]
    pub fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }

    /// Sets the share of frames that are lost.
    #[must_use]
    pub fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }

    /// Sets the share of frames that arrive twice.
    #[must_use]
    pub fn repeats(self, repeats: f64) -> Self {
        Self { repeats, ..self }
    }

    /// Sets the speed.
    #[must_use]
    pub fn bits_per_second(self, bits_per_second: u64) -> Self {
        Self { bits_per_second: Some(bits_per_second), ..self }
    }
}

/// Who reaches whom and how well, on one link or on all.
#[derive(Default)]
pub(super) struct Wiring {
    /// The paths that exist. `None` joins everyone.
    pub(super) topology: Option<BTreeSet<Path>>,
    /// Each host's side of a split. Hosts that are not listed share a side.
    pub(super) sides: BTreeMap<usize, usize>,
    pub(super) isolated: BTreeSet<usize>,
    /// Single paths that were cut or mended, whatever the split.
    pub(super) open: BTreeMap<Path, bool>,
    pub(super) conditions: Option<Conditions>,
    pub(super) path_conditions: BTreeMap<Path, Conditions>,
}

impl Wiring {
    pub(super) fn reaches(&self, path @ (from, to): Path) -> bool {
        let together = || {
            self.sides.get(&from) == self.sides.get(&to)
                && !self.isolated.contains(&from)
                && !self.isolated.contains(&to)
        };
        self.topology.as_ref().is_none_or(|paths| paths.contains(&path))
            && self.open.get(&path).copied().unwrap_or_else(together)
    }

    pub(super) fn conditions(&self, path: Path) -> Option<Conditions> {
        self.path_conditions.get(&path).copied().or(self.conditions)
    }

    pub(super) fn heal(&mut self) {
        self.sides.clear();
        self.isolated.clear();
        self.open.clear();
    }
}

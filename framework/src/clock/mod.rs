//! The time of day, which no node can be trusted to know.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::facts::Dot;

/// A source of the time of day.
pub trait WallClock: Send + Sync + 'static {
    /// The time since the Unix epoch.
    fn now(&self) -> Duration;
}

pub(crate) struct SystemClock;

impl WallClock for SystemClock {
    fn now(&self) -> Duration {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

/// A hybrid logical timestamp: milliseconds since the Unix epoch, then a five-bit tie-break that
/// carries into them. It fits 48 bits until the year 2248.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    const LOGICAL_BITS: u32 = 5;
    pub(crate) const MAX: Self = Self((1 << 48) - 1);

    /// The first timestamp at a time since the Unix epoch.
    pub fn from_unix(time: Duration) -> Self {
        Self((time.as_millis() << Self::LOGICAL_BITS).min(Self::MAX.0.into()) as u64)
    }

    /// The time since the Unix epoch.
    pub fn to_unix(self) -> Duration {
        Duration::from_millis(self.0 >> Self::LOGICAL_BITS)
    }
}

/// A node's time of day and its hybrid logical clock.
pub struct Clock {
    wall: Arc<dyn WallClock>,
    last: Mutex<Timestamp>,
}

impl Clock {
    pub(crate) fn new(wall: Arc<dyn WallClock>) -> Self {
        Self { wall, last: Mutex::default() }
    }

    /// The node's best estimate of the time since the Unix epoch.
    pub fn now(&self) -> Duration {
        self.wall.now()
    }

    /// The timestamp for a new write.
    pub(crate) fn stamp(&self, _dot: Dot) -> Timestamp {
        let mut last = self.last.lock();
        *last = Timestamp(last.0 + 1).max(Timestamp::from_unix(self.now())).min(Timestamp::MAX);
        *last
    }

    /// Takes note of a timestamp from a peer or from disk.
    pub(crate) fn observe(&self, timestamp: Timestamp) {
        if timestamp.to_unix() <= self.now() + Duration::from_secs(1) {
            let mut last = self.last.lock();
            *last = timestamp.max(*last);
        }
    }

    /// What replicated evidence says about wrong timestamps.
    pub(crate) fn corrections(&self) -> Arc<Corrections> {
        Arc::default()
    }
}

/// What replicated evidence says about wrong timestamps. Equal evidence gives equal corrections.
#[derive(Debug, Default)]
pub(crate) struct Corrections {}

impl Corrections {
    /// The timestamp that merge rules see for a write.
    pub(crate) fn apply(&self, _dot: Dot, timestamp: Timestamp) -> Timestamp {
        timestamp
    }
}

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A signed time or span in microseconds, which is what clock arithmetic is done in.
pub(super) type Micros = i64;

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

    pub(super) fn from_micros(time: Micros) -> Self {
        Self::from_unix(duration(time))
    }

    pub(super) fn micros(self) -> Micros {
        micros(self.to_unix())
    }

    /// The timestamp moved by whole milliseconds, which keeps its tie-break.
    pub(super) fn shifted(self, by: Micros) -> Self {
        Self(self.0.saturating_add_signed((by / 1000) << Self::LOGICAL_BITS)).min(Self::MAX)
    }
}

/// No time or span is larger, so that sums of several cannot overflow. It is over 1,000 years.
pub(super) const MICROS_MAX: Micros = 1 << 55;

pub(super) fn micros(span: Duration) -> Micros {
    span.as_micros().min(MICROS_MAX as u128) as Micros
}

/// The span, or zero for a negative one.
pub(super) fn duration(span: Micros) -> Duration {
    Duration::from_micros(span.max(0) as u64)
}

//! A radio channel: airtime, range, half duplex, collisions, capture and hidden nodes.
//!
//! The [`Air`] knows nothing of modulation. Whoever models a modem holds an [`Antenna`] and says
//! how long each frame takes. It runs in virtual time and in real time alike.

mod air;
mod antenna;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use air::Air;
pub use antenna::Antenna;
use bytes::Bytes;
use tokio::time::Instant;

/// How a radio is set.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// Radios hear and disturb each other only on the same channel.
    pub channel: u64,
    /// The transmit power.
    pub power_dbm: f64,
    /// The weakest signal that the radio decodes.
    pub sensitivity_dbm: f64,
    /// How long others take to notice that the radio has begun to send.
    pub sensing: Duration,
    /// How much of a frame's start can be lost without harm.
    pub spare_preamble: Duration,
}

impl Tuning {
    /// A radio that is sensed at once and has no preamble to spare.
    pub fn new(channel: u64, power_dbm: f64, sensitivity_dbm: f64) -> Self {
        let (sensing, spare_preamble) = Default::default();
        Self { channel, power_dbm, sensitivity_dbm, sensing, spare_preamble }
    }
}

/// How a signal fades with distance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PathLoss {
    /// The loss at 40 m.
    pub reference_db: f64,
    /// The further loss for each tenfold distance.
    pub per_decade_db: f64,
}

impl PathLoss {
    /// Among buildings, as in Meshtasticator: a few hundred metres of range.
    pub const BUILT_UP: Self = Self { reference_db: 127.41, per_decade_db: 20.8 };

    fn at(&self, metres: f64) -> f64 {
        self.reference_db + self.per_decade_db * (metres.max(1.0) / 40.0).log10()
    }
}

/// A frame that a radio decoded.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Reception {
    /// The frame.
    pub bytes: Bytes,
    /// Its strength.
    pub rssi_dbm: f64,
}

/// A frame that a radio sent.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Transmission {
    /// The sender's number.
    pub station: usize,
    /// When it began.
    pub start: Instant,
    /// How long it took.
    pub airtime: Duration,
    /// All that was on the air.
    pub bytes: Bytes,
}

impl Transmission {
    /// When it ended.
    pub fn end(&self) -> Instant {
        self.start + self.airtime
    }
}

//! How long a LoRa frame is on the air.

use std::fmt;
use std::time::Duration;

/// The settings that two radios must share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Modulation {
    pub(crate) spreading_factor: u8,
    pub(crate) bandwidth_hz: u32,
    /// The denominator: 5 for 4/5.
    pub(crate) coding_rate: u8,
}

/// A modulation, with what a firmware adds to it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Waveform {
    pub(crate) modulation: Modulation,
    pub(crate) preamble_symbols: u32,
    pub(crate) low_data_rate: bool,
}

impl Modulation {
    pub(crate) fn symbol(self) -> Duration {
        Duration::from_secs(1 << self.spreading_factor.min(12)) / self.bandwidth_hz.max(1)
    }

    /// With the low-data-rate flag as Semtech recommends it.
    pub(crate) fn with_preamble(self, preamble_symbols: u32) -> Waveform {
        let low_data_rate = self.symbol() >= Duration::from_micros(16_384);
        Waveform { modulation: self, preamble_symbols, low_data_rate }
    }

    /// The unit in which a sender backs off from a busy channel.
    pub(crate) fn slot(self) -> Duration {
        (self.symbol() * 12).clamp(Duration::from_millis(24), Duration::from_millis(100))
    }
}

impl fmt::Display for Modulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kilohertz = f64::from(self.bandwidth_hz) / 1e3;
        write!(f, "SF{}, {kilohertz} kHz, CR 4/{}", self.spreading_factor, self.coding_rate)
    }
}

impl Waveform {
    /// The time for `bytes` on air, with an explicit header and a CRC.
    pub(crate) fn airtime(self, bytes: usize) -> Duration {
        let Modulation { spreading_factor, coding_rate, .. } = self.modulation;
        let bits = (8 * bytes as u32 + 28 + 16).saturating_sub(4 * u32::from(spreading_factor));
        let payload_symbols = 8 + bits.div_ceil(self.bits_per_block()) * u32::from(coding_rate);
        self.modulation.symbol() * (4 * (self.preamble_symbols + payload_symbols) + 17) / 4
    }

    pub(crate) fn bits_per_second(self) -> u64 {
        let block = self.modulation.symbol() * self.modulation.coding_rate.max(1).into();
        (f64::from(self.bits_per_block()) / block.as_secs_f64()) as u64
    }

    fn bits_per_block(self) -> u32 {
        let dropped = if self.low_data_rate { 2 } else { 0 };
        4 * u32::from(self.modulation.spreading_factor.saturating_sub(dropped).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From the tests of avbentem/airtime-calculator and of the lora-modulation crate.
    #[test]
    fn matches_the_published_vectors() {
        for (spreading_factor, kilohertz, coding_rate, bytes, microseconds) in [
            (7, 125, 5, 14, 46_336),
            (7, 125, 5, 15, 46_336),
            (7, 125, 5, 16, 51_456),
            (7, 250, 5, 25, 30_848),
            (7, 125, 8, 16, 69_888),
            (7, 250, 8, 25, 43_136),
            (8, 125, 5, 25, 113_152),
            (11, 125, 5, 25, 823_296),
            (8, 125, 5, 38, 143_872),
            (8, 125, 5, 39, 154_112),
            (9, 125, 5, 38, 267_264),
            (10, 125, 5, 40, 534_528),
            (11, 125, 5, 38, 1_069_056),
            (12, 125, 5, 40, 1_974_272),
            (12, 125, 5, 41, 2_138_112),
        ] {
            let bandwidth_hz = kilohertz * 1000;
            let modulation = Modulation { spreading_factor, bandwidth_hz, coding_rate };
            let airtime = modulation.with_preamble(8).airtime(bytes);
            assert_eq!(airtime, Duration::from_micros(microseconds), "{modulation}, {bytes} B");
        }
    }
}

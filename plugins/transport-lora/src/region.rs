//! What each region allows. The figures come from secondary sources, not from the regulators.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Whose radio rules apply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Region {
    /// 863 to 870 MHz, in sub-bands that each have a duty limit.
    Eu,
    /// 902 to 928 MHz, on a fixed channel at least 500 kHz wide.
    Us,
    /// 915 to 928 MHz.
    Au,
    /// No rules but the profile's own `duty_percent`.
    Custom,
}

/// A range of frequencies under one set of limits.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Band {
    pub(crate) low_khz: u32,
    pub(crate) high_khz: u32,
    pub(crate) duty_percent: f64,
    pub(crate) power_dbm_max: u8,
}

impl Region {
    pub(crate) fn bands(self) -> &'static [Band] {
        const fn band(low_khz: u32, high_khz: u32, duty_percent: f64, power_dbm_max: u8) -> Band {
            Band { low_khz, high_khz, duty_percent, power_dbm_max }
        }
        match self {
            Self::Eu => {
                const {
                    &[
                        band(863_000, 865_000, 0.1, 14),
                        band(865_000, 868_000, 1.0, 14),
                        band(868_000, 868_600, 1.0, 14),
                        band(868_700, 869_200, 0.1, 14),
                        band(869_400, 869_650, 10.0, 27),
                        band(869_700, 870_000, 1.0, 14),
                    ]
                }
            }
            Self::Us => const { &[band(902_000, 928_000, 100.0, 30)] },
            Self::Au => const { &[band(915_000, 928_000, 100.0, 30)] },
            Self::Custom => const { &[band(137_000, 2_500_000, 100.0, 37)] },
        }
    }

    /// The band that holds the whole of a channel.
    pub(crate) fn band(self, frequency_hz: u32, bandwidth_hz: u32) -> Option<Band> {
        let (centre, half) = (i64::from(frequency_hz), i64::from(bandwidth_hz / 2));
        self.bands().iter().copied().find(|band| {
            i64::from(band.low_khz) * 1000 <= centre - half
                && centre + half <= i64::from(band.high_khz) * 1000
        })
    }
}

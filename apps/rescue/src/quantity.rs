//! Fixed-point numbers, which are short on the radio and read back as they were typed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::error::invalid;
use crate::slots::Value;

/// A number from 0 to 1, in steps of 0.0001.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "f64", into = "f64")]
pub struct Fraction(u16);

impl Fraction {
    pub(crate) const WHOLE: Self = Self(10_000);

    /// The fraction nearest to a value that is known to be from 0 to 1.
    pub(crate) fn nearest(value: f64) -> Self {
        Self((value.clamp(0.0, 1.0) * f64::from(Self::WHOLE.0)).round() as u16)
    }
}

impl TryFrom<f64> for Fraction {
    type Error = Invalid;

    fn try_from(value: f64) -> Result<Self, Invalid> {
        let valid = (0.0..=1.0).contains(&value).then(|| Self::nearest(value));
        valid.ok_or_else(|| invalid!("{value} is not from 0 to 1"))
    }
}

impl From<Fraction> for f64 {
    fn from(fraction: Fraction) -> Self {
        f64::from(fraction.0) / f64::from(Fraction::WHOLE.0)
    }
}

impl Value for Fraction {
    fn encode(&self) -> Vec<u8> {
        self.0.to_be_bytes().into()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(u16::from_be_bytes(*bytes.first_chunk()?)).min(Self::WHOLE))
    }
}

/// A distance of up to 100 km, in steps of a centimetre.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "f64", into = "f64")]
pub struct Metres(u32);

impl Metres {
    const MAX: f64 = 100_000.0;
}

impl TryFrom<f64> for Metres {
    type Error = Invalid;

    fn try_from(value: f64) -> Result<Self, Invalid> {
        let valid =
            (0.0..=Self::MAX).contains(&value).then(|| Self((value * 100.0).round() as u32));
        valid.ok_or_else(|| invalid!("{value} is not from 0 to {} metres", Self::MAX))
    }
}

impl From<Metres> for f64 {
    fn from(distance: Metres) -> Self {
        f64::from(distance.0) / 100.0
    }
}

impl Value for Metres {
    fn encode(&self) -> Vec<u8> {
        crate::slots::pack(&self.0)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok().map(Self)
    }
}

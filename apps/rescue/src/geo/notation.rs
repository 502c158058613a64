use std::str::FromStr;

use super::angle::{self, Axis};
use super::{Position, grid};
use crate::Invalid;
use crate::error::invalid;
use crate::text::quote;
use crate::words::words;

const TYPED_BYTES_MAX: usize = 128;

words! {
    /// A way to spell a position.
    #[derive(Default)]
    pub enum Notation ("a coordinate notation") {
        /// Decimal degrees: `38.8895, -77.0353`.
        #[default]
        Degrees = 0, "dd";
        /// Degrees and decimal minutes: `38°53.3700'N 77°02.1180'W`.
        Minutes = 1, "ddm" | "dm";
        /// Degrees, minutes and seconds: `38°53'22.20"N 77°02'07.08"W`.
        Seconds = 2, "dms";
        /// Zone, latitude band, easting and northing: `18S 323478 4306483`.
        Utm = 3, "utm";
        /// The Military Grid Reference System: `18SUJ2347806483`.
        Mgrs = 4, "mgrs";
        /// The US National Grid: `18S UJ 23478 06483`.
        Usng = 5, "usng";
    }
}

impl Position {
    /// Reads a latitude and a longitude that were typed apart, each in degrees, with or without
    /// minutes and seconds.
    pub fn from_angles(lat: &str, lon: &str) -> Result<Self, Invalid> {
        Self::new(angle::parse_one(lat, Axis::Latitude)?, angle::parse_one(lon, Axis::Longitude)?)
    }

    /// Spells the position. Near the poles, where UTM has no zones, it gives decimal degrees.
    pub fn spell(self, notation: Notation) -> String {
        let angles = |with_seconds| {
            let lat = angle::spell(self.lat(), Axis::Latitude, with_seconds);
            Some(format!("{lat} {}", angle::spell(self.lon(), Axis::Longitude, with_seconds)))
        };
        let spelled = match notation {
            Notation::Degrees => None,
            Notation::Minutes => angles(false),
            Notation::Seconds => angles(true),
            Notation::Utm => grid::spell_utm(self),
            Notation::Mgrs => grid::spell_mgrs(self),
            Notation::Usng => grid::spell_usng(self),
        };
        spelled.unwrap_or_else(|| format!("{}, {}", self.lat(), self.lon()))
    }
}

impl FromStr for Position {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let parsers = [grid::parse_mgrs, grid::parse_utm, angle::parse_pair];
        let short = Some(typed).filter(|typed| typed.len() <= TYPED_BYTES_MAX);
        short.and_then(|typed| parsers.iter().find_map(|parse| parse(typed))).unwrap_or_else(|| {
            Err(invalid!(
                "{} is not a position: write it as 38.8895, -77.0353 or 38°53.37'N 77°2.118'W \
                 or 18S 323478 4306483 or 18SUJ2347806483",
                quote(typed)
            ))
        })
    }
}

#[cfg(test)]
mod tests;

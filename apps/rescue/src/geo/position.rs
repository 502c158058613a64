use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::error::invalid;
use crate::slots::Value;

const STEPS_PER_DEGREE: f64 = 1e7;
const EARTH_RADIUS_METRES: f64 = 6_371_008.8;

/// A place, to a ten-millionth of a degree (about a centimetre).
///
/// [`FromStr`](std::str::FromStr) reads it in any [`Notation`](crate::Notation).
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "Degrees", into = "Degrees")]
pub struct Position {
    pub(super) lat: i32,
    pub(super) lon: i32,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Degrees {
    /// Degrees north of the equator.
    lat: f64,
    /// Degrees east of Greenwich.
    lon: f64,
}

impl Position {
    /// The place at a latitude and longitude, in degrees.
    pub fn new(lat: f64, lon: f64) -> Result<Self, Invalid> {
        if !(-90.0..=90.0).contains(&lat) {
            return Err(invalid!("the latitude {lat} is not from -90 to 90"));
        }
        if !(-180.0..=180.0).contains(&lon) {
            return Err(invalid!("the longitude {lon} is not from -180 to 180"));
        }
        Ok(Self::nearest(lat, lon))
    }

    /// Degrees north of the equator.
    pub fn lat(self) -> f64 {
        f64::from(self.lat) / STEPS_PER_DEGREE
    }

    /// Degrees east of Greenwich.
    pub fn lon(self) -> f64 {
        f64::from(self.lon) / STEPS_PER_DEGREE
    }

    /// The distance to `other` over a spherical Earth, which is right to half a percent.
    pub fn metres_to(self, other: Self) -> f64 {
        let ([x, y, z], [a, b, c]) = (self.in_space(), other.in_space());
        let chord = (x - a).hypot(y - b).hypot(z - c);
        2.0 * EARTH_RADIUS_METRES * (chord / (2.0 * EARTH_RADIUS_METRES)).min(1.0).asin()
    }

    /// The place a short way east and north of this one, on the WGS 84 ellipsoid.
    pub(crate) fn moved(self, east_metres: f64, north_metres: f64) -> Result<Self, Invalid> {
        const EQUATOR_RADIUS_METRES: f64 = 6_378_137.0;
        const ECCENTRICITY_SQUARED: f64 = 0.006_694_379_990_14;
        let (sin, cos) = self.lat().to_radians().sin_cos();
        let flattened = 1.0 - ECCENTRICITY_SQUARED * sin * sin;
        let across = EQUATOR_RADIUS_METRES / flattened.sqrt();
        let along = across * (1.0 - ECCENTRICITY_SQUARED) / flattened;
        let lon = self.lon() + (east_metres / (across * cos)).to_degrees();
        Self::new(
            self.lat() + (north_metres / along).to_degrees(),
            (lon + 180.0).rem_euclid(360.0) - 180.0,
        )
    }

    /// Metres from the Earth's centre along three axes, where the date line is no special case.
    pub(crate) fn in_space(self) -> [f64; 3] {
        let (lat, lon) = (self.lat().to_radians(), self.lon().to_radians());
        [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()].map(|c| c * EARTH_RADIUS_METRES)
    }

    /// The weighted mean of some places.
    pub(crate) fn mean(places: impl Iterator<Item = (Self, f64)>) -> Self {
        let [x, y, z] = places.fold([0.0; 3], |[x, y, z], (place, weight)| {
            let [a, b, c] = place.in_space();
            [x + a * weight, y + b * weight, z + c * weight]
        });
        Self::nearest(z.atan2(x.hypot(y)).to_degrees(), y.atan2(x).to_degrees())
    }

    pub(super) fn from_steps(lat: i32, lon: i32) -> Option<Self> {
        let position = Self { lat, lon };
        Self::new(position.lat(), position.lon()).ok()
    }

    fn nearest(lat: f64, lon: f64) -> Self {
        let steps = |degrees: f64| (degrees * STEPS_PER_DEGREE).round() as i32;
        Self { lat: steps(lat), lon: steps(lon) }
    }
}

impl TryFrom<Degrees> for Position {
    type Error = Invalid;

    fn try_from(degrees: Degrees) -> Result<Self, Invalid> {
        Self::new(degrees.lat, degrees.lon)
    }
}

impl From<Position> for Degrees {
    fn from(position: Position) -> Self {
        Self { lat: position.lat(), lon: position.lon() }
    }
}

impl Value for Position {
    fn encode(&self) -> Vec<u8> {
        [self.lat.to_be_bytes(), self.lon.to_be_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (lat, rest) = bytes.split_first_chunk()?;
        Self::from_steps(i32::from_be_bytes(*lat), i32::from_be_bytes(*rest.first_chunk()?))
    }
}

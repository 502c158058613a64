//! UTM, MGRS and USNG. The projection is `geoconvert`'s, a port of GeographicLib.

use geoconvert::{LatLon, Mgrs, UtmUps};

use super::Position;
use crate::Invalid;
use crate::error::invalid;
use crate::text::quote;

/// The latitude bands, from 80° south in steps of 8°. The last one has 12°.
const BANDS: &str = "CDEFGHJKLMNPQRSTUVWX";
/// How far a position may lie outside its band, since maps run their grid on past the edge.
const BAND_SLACK_DEGREES: f64 = 0.5;
const METRE_DIGITS: usize = 5;

/// Reads `18SUJ2347806483` or `18S UJ 23478 06483`, as the middle of that square.
/// `None` means that the text does not have this shape.
pub(super) fn parse_mgrs(text: &str) -> Option<Result<Position, Invalid>> {
    let compact: String = text.split_whitespace().collect();
    let square = compact.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = square.trim_start_matches(|c: char| c.is_ascii_alphabetic());
    let (zone, letters) = (compact.len() - square.len(), square.len() - digits.len());
    if zone > 2 || letters != 3 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let is_number = |word: &&str| word.bytes().all(|byte| byte.is_ascii_digit());
    let groups: Vec<_> =
        text.split_whitespace().rev().take_while(is_number).map(str::len).collect();
    let uneven = groups.len() == 2 && groups[0] != groups[1];
    let refuse = |why: &dyn std::fmt::Display| invalid!("{} is not valid MGRS: {why}", quote(text));
    if uneven || !matches!(digits.len(), 4 | 6 | 8 | 10) {
        return Some(Err(refuse(&"easting and northing need the same 2 to 5 digits each")));
    }
    Some(
        Mgrs::parse_str(&compact)
            .map_err(|error| refuse(&error))
            .and_then(|grid| from(grid.to_latlon())),
    )
}

/// Reads `18S 323478 4306483`, in which the letter is a latitude band. `(N)` or `(S)` after it,
/// or `north` or `south` in its place, gives the hemisphere outright.
pub(super) fn parse_utm(text: &str) -> Option<Result<Position, Invalid>> {
    let upper = text.to_ascii_uppercase();
    let rest =
        upper.trim().trim_start_matches("UTM").trim_start().trim_start_matches("ZONE").trim_start();
    let (zone, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
    let (letters, numbers) = rest.split_at(rest.find(|c: char| c.is_ascii_digit())?);
    let numbers = numbers.split(|c: char| c.is_whitespace() || ",;MEN".contains(c));
    let numbers: Option<Vec<f64>> =
        numbers.filter(|n| !n.is_empty()).map(|n| n.parse().ok()).collect();
    let (zone, &[easting, northing]) = (zone.parse().ok()?, &numbers?[..]) else { return None };
    // Anything else is the start of an angle, such as `38.8895` or `38,8895`.
    if easting < 1_000.0 || !letters.starts_with(|c: char| c.is_alphabetic() || " (".contains(c)) {
        return None;
    }
    let letters: String = letters.chars().filter(|c| !c.is_whitespace() && *c != ',').collect();
    let position = from_utm(zone, &letters, easting, northing);
    Some(position.map_err(|why| invalid!("{} is not valid UTM: {why}", quote(text))))
}

fn from_utm(zone: i32, letters: &str, easting: f64, northing: f64) -> Result<Position, Invalid> {
    if !(1..=60).contains(&zone) || !(easting + northing).is_finite() {
        return Err(invalid!("it needs a zone from 1 to 60, an easting and a northing"));
    }
    let project = |north| {
        let grid =
            UtmUps::create(zone, north, easting, northing).map_err(|error| invalid!("{error}"));
        from(grid?.to_latlon())
    };
    let (letter, stated) = match letters {
        "NORTH" | "(N)" => return project(true),
        "SOUTH" | "(S)" => return project(false),
        _ => letters.split_at_checked(1).unwrap_or(("", "")),
    };
    let band = BANDS.find(letter).filter(|_| !letter.is_empty());
    let band =
        band.ok_or_else(|| invalid!("the zone needs a band letter, or `north` or `south`"))?;
    let north = band >= BANDS.len() / 2;
    if !["", if north { "(N)" } else { "(S)" }].contains(&stated) {
        return Err(invalid!("{stated} does not go with band {letter}"));
    }
    let south_edge = band as f64 * 8.0 - 80.0;
    let north_edge = south_edge + if letter == "X" { 12.0 } else { 8.0 };
    let position = project(north)?;
    let within = (south_edge - BAND_SLACK_DEGREES..=north_edge + BAND_SLACK_DEGREES)
        .contains(&position.lat());
    // As a band or as a hemisphere, N gives the same place. S does not.
    if within || letter == "N" {
        return Ok(position);
    }
    Err(invalid!(
        "the northing is outside band {letter} (latitude {south_edge} to {north_edge}); \
         for a hemisphere, write `{zone} north` or `{zone} south`"
    ))
}

/// `None` near the poles, where UTM has no zones.
pub(super) fn spell_utm(position: Position) -> Option<String> {
    let grid = Some(to(position)?.to_utmups()).filter(|grid| grid.zone() != 0)?;
    let band = (((position.lat() + 80.0) / 8.0) as usize).min(BANDS.len() - 1);
    let (band, easting, northing) = (&BANDS[band..=band], grid.easting(), grid.northing());
    Some(format!("{}{band} {easting:.0} {northing:.0}", grid.zone()))
}

pub(super) fn spell_mgrs(position: Position) -> Option<String> {
    Some(to(position)?.to_mgrs(METRE_DIGITS as i32).to_string())
}

pub(super) fn spell_usng(position: Position) -> Option<String> {
    let mgrs = spell_mgrs(position)?;
    let (rest, northing) = mgrs.split_at(mgrs.len() - METRE_DIGITS);
    let (rest, easting) = rest.split_at(rest.len() - METRE_DIGITS);
    let (zone, square) = rest.split_at(rest.len() - 2);
    Some(format!("{} {square} {easting} {northing}", zone.trim_start_matches('0')))
}

fn from(place: LatLon) -> Result<Position, Invalid> {
    Position::new(place.latitude(), place.longitude())
}

fn to(position: Position) -> Option<LatLon> {
    // `geoconvert` panics when it spells a place exactly on the equator.
    let lat = if position.lat() == 0.0 { 1e-9 } else { position.lat() };
    LatLon::create(lat, if position.lon() == 180.0 { -180.0 } else { position.lon() }).ok()
}

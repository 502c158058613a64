//! What people call their columns and properties, as [keys](Fields::key).

use crate::error::invalid;
use crate::formats::Fields;
use crate::{Invalid, Position};

pub(crate) const TRIAGE: &[&str] = &[
    "triage",
    "triagestatus",
    "triagecategory",
    "triagelevel",
    "triagetag",
    "triagecolour",
    "triagecolor",
    "triagecode",
    "triagepriority",
];
/// Columns that are the triage only if they hold its words.
pub(crate) const PERHAPS_TRIAGE: &[&str] = &[
    "priority",
    "category",
    "severity",
    "urgency",
    "condition",
    "colour",
    "color",
    "tag",
    "status",
];
pub(super) const ID: &[&str] = &["id", "survivorid", "casualtyid", "patientid", "uid", "uuid"];
pub(super) const NAME: &[&str] = &["name", "title", "label"];
pub(super) const NOTE: &[&str] =
    &["note", "notes", "description", "desc", "remarks", "comment", "comments", "cmt"];
pub(super) const CONFIDENCE: &[&str] = &["confidence", "conf"];
pub(crate) const UNCERTAINTY: &[&str] = &["uncertaintym", "accuracym"];

const LATITUDE: &[&str] = &["latitude", "lat", "latdd", "latdeg", "gpslatitude", "gpslat"];
const LONGITUDE: &[&str] =
    &["longitude", "lon", "lng", "long", "londd", "longdd", "londeg", "gpslongitude", "gpslon"];
const POSITION: &[&str] = &[
    "position",
    "coordinates",
    "coords",
    "mgrs",
    "usng",
    "utm",
    "latlon",
    "latlng",
    "latlong",
    "gps",
    "location",
];
const UTM: [&[&str]; 3] = [&["utmzone", "zone"], &["easting"], &["northing"]];

/// Fewer digits place nobody closer than a kilometre.
const LOCATION_DIGITS_MIN: usize = 6;
/// How far two positions in one row may differ: the diagonal of a six-figure grid square.
const AGREEMENT_METRES: f64 = 150.0;

/// Whether a field is styling or bookkeeping, which says nothing about the thing itself.
pub(super) fn is_incidental(key: &str) -> bool {
    const PREFIXES: [&str; 7] = ["marker", "stroke", "fill", "style", "icon", "created", "updated"];
    const KEYS: [&str; 21] = [
        "elevationsandtimes",
        "class",
        "creator",
        "folderid",
        "visible",
        "visibility",
        "labelvisible",
        "open",
        "pattern",
        "gpstype",
        "sym",
        "displaycolor",
        "tessellate",
        "extrude",
        "altitudemode",
        "draworder",
        "fid",
        "objectid",
        "reportedby",
        "reportedat",
        "assigned",
    ];
    KEYS.contains(&key) || PREFIXES.iter().any(|prefix| key.starts_with(prefix))
}

/// Whether a header with these keys says where things are.
pub(crate) fn give_position(keys: &[String]) -> bool {
    let has = |names: &[&str]| keys.iter().any(|key| names.contains(&key.as_str()));
    // One word alone is more likely a title than the header of a table.
    let is_table = keys.iter().filter(|key| !key.is_empty()).count() > 1;
    (has(LATITUDE) && has(LONGITUDE))
        || (has(&["x"]) && has(&["y"]))
        || UTM.into_iter().all(has)
        || (is_table && has(POSITION))
}

/// Removes the fields that give a position. Where there are two, they must agree.
pub(crate) fn take_position(fields: &mut Fields) -> Result<Option<Position>, Invalid> {
    // A location such as `12/4` is a house and a flat, and belongs in the note.
    let is_address = |typed: &str| typed.matches(char::is_numeric).count() < LOCATION_DIGITS_MIN;
    let address =
        fields.take_if(&["location"], |typed| is_address(typed).then(|| typed.to_owned()));
    let position = take_coordinates(fields);
    fields.push("location", address.unwrap_or_default());
    position
}

fn take_coordinates(fields: &mut Fields) -> Result<Option<Position>, Invalid> {
    let (mut lat, mut lon) = (fields.take_one(LATITUDE)?, fields.take_one(LONGITUDE)?);
    let spelled = fields.take_if(POSITION, |typed| typed.parse::<Position>().ok());
    if lat.is_none() && lon.is_none() {
        if spelled.is_some() {
            return Ok(spelled);
        }
        if fields.get("easting").is_some() {
            return UTM
                .map(|keys| fields.take(keys).unwrap_or_default())
                .join(" ")
                .parse()
                .map(Some);
        }
        (lat, lon) = (fields.take(&["y"]), fields.take(&["x"]));
    }
    if lat.is_none() && lon.is_none() {
        return fields.take(POSITION).map(|typed| typed.parse()).transpose();
    }
    let position = Position::from_angles(&lat.unwrap_or_default(), &lon.unwrap_or_default())?;
    match spelled.map(|spelled| spelled.metres_to(position)) {
        Some(metres) if metres > AGREEMENT_METRES => {
            Err(invalid!("its two positions are {metres:.0} m apart"))
        }
        _ => Ok(Some(position)),
    }
}

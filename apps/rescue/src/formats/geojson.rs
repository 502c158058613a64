//! GeoJSON, with CalTopo's habits.
//!
//! Features are parsed one at a time, which bounds memory and gives each a line.

use serde::Deserialize;
use serde::de::{self, SeqAccess};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Feature, Fields, Lines};
use crate::error::invalid;
use crate::import::{Batch, FEATURES_MAX};
use crate::text::{fold, quote};
use crate::{Geometry, Invalid, Problem};

const FEATURE_BYTES_MAX: usize = 8 << 20;
const GEOMETRY_TYPES: [&str; 7] = [
    "Point",
    "LineString",
    "MultiLineString",
    "Polygon",
    "MultiPolygon",
    "MultiPoint",
    "GeometryCollection",
];
const NUMBERS: [&str; 4] = ["confidence", "uncertainty_m", "priority", "coverage"];

pub(super) fn read(text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
    let mut lines = Lines::new(text);
    let mut line_of = |raw: &RawValue| lines.at(raw.get().as_ptr().addr() - text.as_ptr().addr());
    // Some tools write one feature to a line, with no collection around them.
    for document in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let document = document
            .map_err(|error| Problem::at(error.line(), format!("this is not JSON: {error}")))?;
        let line = line_of(document);
        let features = features(document).map_err(|cause| Problem::at(line, cause))?;
        for (number, raw) in (1..).zip(features) {
            let line = line_of(raw);
            batch.label(format!("feature {number}"));
            match feature(raw) {
                Ok((shapes, fields)) => batch.add_parts(line, shapes, fields)?,
                Err(cause) => batch.add(line, Err(cause))?,
            }
        }
    }
    Ok(())
}

pub(super) fn write(features: impl Iterator<Item = Feature>) -> String {
    let mut out = String::from(r#"{"type":"FeatureCollection","features":["#);
    for (index, feature) in features.enumerate() {
        let mut properties = serde_json::Map::new();
        for (name, value) in feature.fields.iter() {
            let number = value.parse().ok().filter(|_| NUMBERS.contains(&name)).map(Value::Number);
            properties.insert(name.into(), number.unwrap_or_else(|| value.into()));
        }
        // These are what CalTopo shows.
        properties.insert("title".into(), feature.field("name").into());
        if let Some(note) = properties.get("note").cloned() {
            properties.insert("description".into(), note);
        }
        if let Some(colour) = feature.colour() {
            properties.insert("marker-color".into(), format!("#{colour:06X}").into());
        }
        out += if index == 0 { "\n" } else { ",\n" };
        out += &json!({"type": "Feature", "geometry": feature.geometry, "properties": properties})
            .to_string();
    }
    out + "\n]}\n"
}

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(borrow, alias = "Features")]
    features: Option<List<'a>>,
    /// CalTopo's API puts the collection at `result.state`.
    #[serde(borrow, alias = "state")]
    result: Option<Box<Document<'a>>>,
    #[serde(borrow)]
    crs: Option<&'a RawValue>,
}

fn features(raw: &RawValue) -> Result<Vec<&RawValue>, Invalid> {
    let not_geojson = |error| invalid!("this is not GeoJSON: {error}");
    if raw.get().starts_with('[') {
        return Ok(List::deserialize(raw).map_err(not_geojson)?.0);
    }
    let mut document = Document::deserialize(raw).map_err(not_geojson)?;
    while let Some(inner) = document.result {
        document = *inner;
    }
    let is_wgs84 = |crs: &str| ["CRS84", "4326", "4979"].iter().any(|name| crs.contains(name));
    match document.crs.map(RawValue::get) {
        Some(crs) if !is_wgs84(crs) => {
            Err(invalid!("the file is not in WGS 84 (EPSG:4326); its crs is {}", quote(crs)))
        }
        _ => Ok(document.features.map_or_else(|| vec![raw], |list| list.0)),
    }
}

fn feature(raw: &RawValue) -> Result<(Vec<Geometry>, Fields), Invalid> {
    if raw.get().len() > FEATURE_BYTES_MAX {
        return Err(invalid!("a feature may have at most {FEATURE_BYTES_MAX} bytes"));
    }
    let feature = Value::deserialize(raw).map_err(|error| invalid!("{error}"))?;
    let (mut shapes, mut fields) = (Vec::new(), Fields::default());
    let geometry = match feature["type"].as_str() {
        Some(name) if fold(name) == "feature" => &feature["geometry"],
        Some(_) => &feature,
        None => return Err(invalid!("this is not GeoJSON: it has no `type`")),
    };
    collect(geometry, &mut shapes)?;
    fields.note_heights(has_heights(geometry));
    for (name, value) in feature["properties"].as_object().into_iter().flatten() {
        match value {
            Value::Null => {}
            Value::String(text) => fields.push(name, text),
            other => fields.push(name, other),
        }
    }
    // A number here is a row number, which would make one person of two files' first features.
    if let Some(id) = feature["id"].as_str().filter(|id| id.parse::<u64>().is_err())
        && fields.get("id").is_none()
    {
        fields.push("id", id);
    }
    Ok((shapes, fields))
}

/// Its depth is bounded by that of the JSON parser.
fn collect(geometry: &Value, shapes: &mut Vec<Geometry>) -> Result<(), Invalid> {
    if geometry.is_null() {
        return Ok(());
    }
    let typed = geometry["type"].as_str().unwrap_or_default();
    let name = GEOMETRY_TYPES.into_iter().find(|name| fold(name) == fold(typed));
    let name = name.ok_or_else(|| invalid!("{} is not a GeoJSON geometry", quote(typed)))?;
    let list =
        |key: &str| geometry[key].as_array().ok_or_else(|| invalid!("a {name} needs `{key}`"));
    let single = |name: &str, coordinates: &Value| {
        let geometry = json!({"type": name, "coordinates": with_numbers(coordinates)});
        Geometry::deserialize(geometry).map_err(|error| invalid!("{error}"))
    };
    match name {
        "GeometryCollection" => {
            list("geometries")?.iter().try_for_each(|part| collect(part, shapes))?
        }
        "MultiPoint" => {
            for point in list("coordinates")? {
                shapes.push(single("Point", point)?);
            }
        }
        _ if list("coordinates")?.is_empty() => {}
        _ => shapes.push(single(name, &geometry["coordinates"])?),
    }
    Ok(())
}

/// Scripts that convert a table often leave its numbers as text.
fn with_numbers(coordinates: &Value) -> Value {
    match coordinates {
        Value::Array(items) => items.iter().map(with_numbers).collect(),
        Value::String(text) => {
            text.trim().parse().map_or_else(|_| coordinates.clone(), Value::Number)
        }
        other => other.clone(),
    }
}

/// Whether any position goes on after its latitude. CalTopo's zeros say nothing.
fn has_heights(geometry: &Value) -> bool {
    match geometry {
        Value::Object(members) => {
            members.iter().any(|(name, value)| name != "bbox" && has_heights(value))
        }
        Value::Array(items) => {
            items.iter().skip(2).any(|item| item.as_f64().is_some_and(|number| number != 0.0))
                || items.iter().any(has_heights)
        }
        _ => false,
    }
}

/// At most [`FEATURES_MAX`] values, not yet parsed.
struct List<'a>(Vec<&'a RawValue>);

impl<'de: 'a, 'a> Deserialize<'de> for List<'a> {
    fn deserialize<D: de::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_seq(List(Vec::new()))
    }
}

impl<'de: 'a, 'a> de::Visitor<'de> for List<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list of features")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            if self.0.len() == FEATURES_MAX {
                return Err(de::Error::custom(format!("it has over {FEATURES_MAX} features")));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}

//! GPX. It has no areas, so a zone is a track with a segment for each ring.

use super::xml::{self, Element, element, leaf};
use super::{Feature, Fields};
use crate::error::invalid;
use crate::import::Batch;
use crate::{Geometry, Invalid, Position, Problem};

const ROOT: &str = "<gpx version=\"1.1\" creator=\"Muster\" xmlns=\"http://www.topografix.com/GPX/1/1\" \
                    xmlns:muster=\"urn:muster:rescue:1\">\n";
/// The extension that makes a track an area: how many rings each of its polygons has.
const RINGS: &str = "rings";

pub(super) fn read(text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
    xml::records(text, &["wpt", "rte", "trk"], |line, record| batch.add(line, feature(&record)))
}

pub(super) fn write(features: impl Iterator<Item = Feature>) -> String {
    // The schema wants every waypoint before the first track.
    let (mut waypoints, mut tracks) = (String::new(), String::new());
    for mut feature in features {
        if let Geometry::Area(polygons) = feature.shape() {
            let counts: Vec<_> = polygons.iter().map(|rings| rings.len().to_string()).collect();
            feature.fields.push(RINGS, counts.join(" "));
        }
        let details = feature.details().map(|(name, value)| leaf(&format!("muster:{name}"), value));
        let about = leaf("name", feature.field("name"))
            + &leaf("desc", feature.field("note"))
            + &element("extensions", &[], &details.collect::<String>());
        match feature.shape() {
            Geometry::Point(position) => waypoints += &(point("wpt", *position, &about) + "\n"),
            shape => {
                let points = |path: &[Position]| {
                    path.iter().map(|at| point("trkpt", *at, "")).collect::<String>()
                };
                let segments =
                    shape.paths().into_iter().map(|path| element("trkseg", &[], &points(path)));
                tracks += &(element("trk", &[], &(about + &segments.collect::<String>())) + "\n");
            }
        }
    }
    format!("{}{ROOT}{waypoints}{tracks}</gpx>\n", xml::DECLARATION)
}

fn point(name: &str, position: Position, inner: &str) -> String {
    element(
        name,
        &[("lat", &position.lat().to_string()), ("lon", &position.lon().to_string())],
        inner,
    )
}

fn feature(record: &Element) -> Result<Feature, Invalid> {
    let mut fields = Fields::default();
    let is_path = |element: &Element| ["trkseg", "rtept"].contains(&element.name.as_str());
    for leaf in record.find(&|element| is_path(element) || element.children.is_empty()) {
        fields.push(&leaf.name, &leaf.text);
    }
    let points = record.find(&|element| ["trkpt", "rtept"].contains(&element.name.as_str()));
    fields.note_heights(points.iter().any(|point| !point.children.is_empty()));
    let path = |parent: &Element, name| -> Result<Vec<_>, Invalid> {
        parent.named(name).into_iter().map(Element::position).collect()
    };
    let paths = match record.name.as_str() {
        "wpt" => vec![vec![record.position()?]],
        "rte" => vec![path(record, "rtept")?],
        _ => record
            .named("trkseg")
            .into_iter()
            .map(|s| path(s, "trkpt"))
            .collect::<Result<_, _>>()?,
    };

    let geometry = match fields.take(&[RINGS]) {
        Some(counts) => Some(area(paths, &counts)?),
        None => Geometry::of_paths(paths),
    };
    Ok(Feature { geometry, fields })
}

fn area(rings: Vec<Vec<Position>>, counts: &str) -> Result<Geometry, Invalid> {
    let mut rings = rings.into_iter();
    let polygon = |count: &str| Some(rings.by_ref().take(count.parse().ok()?).collect());
    match counts.split_whitespace().map(polygon).collect() {
        Some(polygons) if rings.next().is_none() => Ok(Geometry::area(polygons)),
        _ => Err(invalid!("the zone's `{RINGS}` does not match its track's segments")),
    }
}

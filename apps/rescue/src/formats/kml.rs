//! KML.

use super::xml::{self, Element, element, escape, leaf};
use super::{Feature, Fields};
use crate::error::invalid;
use crate::import::Batch;
use crate::text::quote;
use crate::{Geometry, Invalid, Position, Problem};

const ROOT: &str = "<kml xmlns=\"http://www.opengis.net/kml/2.2\"><Document><name>Muster</name>\n";
const SHAPES: [&str; 5] = ["point", "linestring", "linearring", "polygon", "track"];
/// What a file can hold that has no place here.
const OTHERS: [&str; 5] = ["groundoverlay", "screenoverlay", "photooverlay", "networklink", "tour"];

pub(super) fn read(text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
    let names = [&["placemark"][..], &SHAPES, &OTHERS].concat();
    let root = xml::root(text).unwrap_or_default();
    if !names.contains(&&*root) && !["kml", "document", "folder", "multigeometry"].contains(&&*root)
    {
        let root = quote(&root);
        return Err(Problem::at(
            1,
            format!("XML that starts with {root} is not GPX, KML or Cursor-on-Target"),
        ));
    }
    xml::records(text, &names, |line, record| {
        if OTHERS.contains(&record.name.as_str()) {
            batch.notice(line, format!("a {} was skipped", record.name));
            return Ok(());
        }
        match shapes(&record) {
            Ok(shapes) => batch.add_parts(line, shapes, fields(&record)),
            Err(cause) => batch.add(line, Err(cause)),
        }
    })
}

pub(super) fn write(features: impl Iterator<Item = Feature>) -> String {
    let mut out = format!("{}{ROOT}", xml::DECLARATION);
    for feature in features {
        // Viewers show a description as HTML, so it is escaped twice. The plain note is in the data.
        let about = leaf("name", feature.field("name"))
            + &leaf("description", &escape(feature.field("note")));
        let style = feature.colour().map_or_else(String::new, |rgb| {
            format!(
                "<Style><IconStyle><color>ff{:06x}</color></IconStyle></Style>",
                rgb.swap_bytes() >> 8
            )
        });
        let data = feature.fields.iter().filter(|(name, _)| *name != "name");
        let data: String = data
            .map(|(name, value)| element("Data", &[("name", name)], &leaf("value", value)))
            .collect();
        let shape = write_shape(feature.shape());
        out += &format!(
            "<Placemark>{about}{style}<ExtendedData>{data}</ExtendedData>{shape}</Placemark>\n"
        );
    }
    out + "</Document></kml>\n"
}

fn write_shape(geometry: &Geometry) -> String {
    let path = |name: &str, path: &[Position]| {
        let tuples: Vec<_> = path.iter().map(|at| format!("{},{}", at.lon(), at.lat())).collect();
        element(name, &[], &leaf("coordinates", &tuples.join(" ")))
    };
    let ring = |(index, ring): (usize, &Vec<Position>)| {
        element(
            if index == 0 { "outerBoundaryIs" } else { "innerBoundaryIs" },
            &[],
            &path("LinearRing", ring),
        )
    };
    let polygon = |rings: &Vec<_>| {
        element("Polygon", &[], &rings.iter().enumerate().map(ring).collect::<String>())
    };
    let parts: Vec<_> = match geometry {
        Geometry::Point(position) => vec![path("Point", &[*position])],
        Geometry::Lines(lines) => lines.iter().map(|line| path("LineString", line)).collect(),
        Geometry::Area(polygons) => polygons.iter().map(polygon).collect(),
    };
    if parts.len() == 1 { parts.concat() } else { element("MultiGeometry", &[], &parts.concat()) }
}

fn fields(record: &Element) -> Fields {
    let mut fields = Fields::default();
    for data in record.find(&|element| ["data", "simpledata"].contains(&element.name.as_str())) {
        fields.push(
            data.attribute("name").unwrap_or("data"),
            &data.child("value").unwrap_or(data).text,
        );
    }
    let lists = record.named("coordinates");
    let mut heights = lists
        .iter()
        .flat_map(|list| list.text.split_whitespace())
        .filter_map(|tuple| tuple.split(',').nth(2));
    fields.note_heights(
        heights.any(|height| height.parse() != Ok(0.0)) || !record.named("when").is_empty(),
    );
    let shown_note = fields.get("note").map(escape);
    for child in record.children.iter().filter(|child| child.children.is_empty()) {
        if child.name != "coordinates" && Some(&child.text) != shown_note.as_ref() {
            fields.push(&child.name, &child.text);
        }
    }
    fields
}

fn shapes(record: &Element) -> Result<Vec<Geometry>, Invalid> {
    let is_shape = |element: &Element| SHAPES.contains(&element.name.as_str());
    let (mut points, mut lines, mut polygons) = (Vec::new(), Vec::new(), Vec::new());
    for shape in if is_shape(record) { vec![record] } else { record.find(&is_shape) } {
        match shape.name.as_str() {
            "point" => points.extend(positions(shape)?),
            "polygon" => {
                let boundaries =
                    [shape.named("outerboundaryis"), shape.named("innerboundaryis")].concat();
                let rings =
                    boundaries.into_iter().flat_map(|boundary| boundary.named("linearring"));
                polygons.push(rings.map(positions).collect::<Result<_, _>>()?);
            }
            _ => lines.push(positions(shape)?),
        }
    }
    // CalTopo gives an area one point, which only places its label.
    if !polygons.is_empty() && points.len() == 1 {
        points.clear();
    }
    let area = (!polygons.is_empty()).then(|| Geometry::area(polygons));
    Ok(area
        .into_iter()
        .chain(Geometry::of_paths(lines))
        .chain(points.into_iter().map(Geometry::Point))
        .collect())
}

fn positions(shape: &Element) -> Result<Vec<Position>, Invalid> {
    let Some(coordinates) = shape.child("coordinates") else {
        return shape.named("coord").into_iter().map(|coord| position(&coord.text, ' ')).collect();
    };
    // People put spaces after the commas, and viewers forgive it.
    let parts: Vec<_> = coordinates.text.split(',').map(str::trim).collect();
    parts.join(",").split_whitespace().map(|tuple| position(tuple, ',')).collect()
}

fn position(tuple: &str, separator: char) -> Result<Position, Invalid> {
    match tuple.trim().split(separator).collect::<Vec<_>>()[..] {
        [lon, lat] | [lon, lat, _] => Position::from_angles(lat, lon)
            .map_err(|error| invalid!("{error} (KML puts the longitude first)")),
        _ => Err(invalid!("{} is not longitude,latitude with decimal points", quote(tuple))),
    }
}

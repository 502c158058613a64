//! Survivor lists of wifi-densepose-mat: from its REST route, its domain form or its CLI export.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::Value;

use crate::error::invalid;
use crate::import::derived_id;
use crate::slots::Value as _;
use crate::text::quote;
use crate::{Fraction, Invalid, Metres, Position, Report, Source, Triage};

/// Without a position, the sensor still knows that someone is within its range.
const UNLOCATED_METRES: f64 = 30.0;
pub(super) const DETECTIONS_MAX: usize = 10_000;

#[derive(Deserialize)]
struct List {
    survivors: Vec<Value>,
}

/// One entry of a list, as a sensor's report with an id of ours.
pub(super) struct Detection {
    pub(super) id: String,
    pub(super) report: Report,
    pub(super) is_located: bool,
    /// The sensor's own ids behind it. Only a detection with no position has several.
    pub(super) sightings: BTreeSet<String>,
}

/// The list's detections, and what was wrong with the others. One bad entry loses nobody else.
///
/// The sensor gives each detection without a position a new id, so all of those in one of its
/// zones make one survivor, at the origin.
pub(super) fn parse(
    text: &str,
    origin: Position,
) -> Result<(Vec<Detection>, Vec<Invalid>), Invalid> {
    let entries = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(text),
        false => serde_json::from_str(text).map(|list: List| list.survivors),
    };
    let entries: Vec<Value> =
        entries.map_err(|error| invalid!("this is not a survivor list: {error}"))?;
    let (mut detections, mut problems) = (Vec::<Detection>::new(), Vec::new());
    let mut places = BTreeMap::new();
    for (number, entry) in (1..).zip(&entries) {
        match detection(entry, origin) {
            _ if detections.len() == DETECTIONS_MAX => {
                problems.push(invalid!("only the first {DETECTIONS_MAX} survivors were read"));
                break;
            }
            Ok(new) => {
                match places.get(&new.id).and_then(|place: &usize| detections.get_mut(*place)) {
                    Some(old) => {
                        old.report.triage = old.report.triage.min(new.report.triage);
                        old.report.confidence = old.report.confidence.max(new.report.confidence);
                        old.sightings.extend(new.sightings);
                    }
                    None => {
                        places.insert(new.id.clone(), detections.len());
                        detections.push(new);
                    }
                }
            }
            Err(cause) => problems.push(invalid!("survivor {number}: {cause}")),
        }
    }
    Ok((detections, problems))
}

fn detection(entry: &Value, origin: Position) -> Result<Detection, Invalid> {
    let location = &entry["location"];
    let axis = |name: &str, index: usize| location[name].as_f64().or(location[index].as_f64());
    let (position, identity) = match (axis("x", 0), axis("y", 1)) {
        (Some(_), Some(_)) if entry["id"].is_null() => return Err(invalid!("it has no id")),
        (Some(east), Some(north)) => {
            (Some(origin.moved(east, north)?), format!("id {}", entry["id"]))
        }
        _ if location.is_null() && entry.is_object() => {
            (None, format!("zone {}", entry["zone_id"]))
        }
        _ => return Err(invalid!("{} is not a location", quote(&location.to_string()))),
    };
    let radius = location["uncertainty_radius"]
        .as_f64()
        .or(location["uncertainty"]["horizontal_error"].as_f64());
    let triage =
        ["triage_status", "triage"].iter().find_map(|key| Triage::deserialize(&entry[key]).ok());
    let mut notes = Vec::new();
    if position.is_none() {
        notes.push(
            "One or more detections without a position; this is where the sensor is.".to_owned(),
        );
    }
    notes.extend(axis("z", 2).filter(|z| *z < 0.0).map(|z| format!("About {:.1} m down.", -z)));
    let status = entry["status"].as_str().filter(|status| *status != "Active");
    notes.extend(status.map(|status| format!("The sensor lists them as {}.", quote(status))));
    let report = Report {
        source: Source::Sensor,
        confidence: entry["confidence"].as_f64().map(Fraction::nearest),
        uncertainty: position
            .map_or(Some(UNLOCATED_METRES), |_| radius)
            .and_then(|m| Metres::try_from(m).ok()),
        note: notes.join(" "),
        ..Report::new(position.unwrap_or(origin), triage.unwrap_or(Triage::Unknown))
    };
    // Two sensors can both have a `SURV-001`, but not both stand at one origin.
    let id = derived_id(&[origin.encode(), identity.into_bytes()].concat(), 0);
    Ok(Detection {
        id,
        report,
        is_located: position.is_some(),
        sightings: [entry["id"].to_string()].into(),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{at, seeded};

    const LIST: &str = r#"{"survivors": [
        {"id": "a", "triage_status": "Delayed", "confidence": 0.8,
         "location": {"x": 100, "y": -50, "z": -2, "uncertainty_radius": 2}},
        {"id": "b", "triage_status": "Deceased", "location": {"x": 0, "y": 0, "uncertainty": {"horizontal_error": 3}}},
        {"id": "SURV-001", "triage": "Minor", "location": [0, 10, 0]},
        {"id": "d", "zone_id": "z", "triage_status": "Minor"},
        {"id": "e", "zone_id": "z", "triage_status": "Immediate", "location": null},
        {"id": "f", "location": "upstairs"}]}"#;

    #[test]
    fn every_shape_of_list_is_read_and_unlocated_detections_are_one_survivor() {
        let (detections, problems) = parse(LIST, at(45.0, 7.0)).unwrap();
        let shown = |it: &Detection| {
            (it.report.position, it.report.triage, it.report.uncertainty.map(f64::from))
        };
        // A degree is 111,132 m north and 78,847 m east at this latitude.
        let expected = [
            (at(44.999_550_1, 7.001_268_3), Triage::Delayed, Some(2.0)),
            (at(45.0, 7.0), Triage::Deceased, Some(3.0)),
            (at(45.000_09, 7.0), Triage::Minor, None),
            (at(45.0, 7.0), Triage::Immediate, Some(UNLOCATED_METRES)),
        ];
        assert_eq!(detections.iter().map(shown).collect::<Vec<_>>(), expected);
        assert_eq!(detections[0].report.note, "About 2.0 m down.");
        assert!(
            matches!(&problems[..], [only] if only.0.starts_with("survivor 6")),
            "{problems:?}"
        );
        assert_ne!(parse(LIST, at(45.0, 7.1)).unwrap().0[2].id, detections[2].id);
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn a_damaged_list_yields_only_sensor_reports(
            start in 0..LIST.len() - 4,
            removed in 0..4_usize,
            inserted in r#"[0-9e",:\[\]{}-]{0,4}"#,
        ) {
            let text = [&LIST[..start], &inserted, &LIST[start + removed..]].concat();
            let (detections, _) = parse(&text, at(89.9999, 180.0)).unwrap_or_default();
            prop_assert!(detections.iter().all(|it| it.report.source == Source::Sensor));
        }
    }
}

//! An invented site. Every name and note says so, wherever it is shown or exported.

use muster_rescue::{Geometry, NewZone, Position, Report, Triage};

/// The site's south-west corner, in degrees.
const ORIGIN: (f64, f64) = (46.5000, 8.0000);
/// About 100 metres northwards and eastwards there, in degrees.
const BLOCK: (f64, f64) = (0.0009, 0.0013);
const COLUMNS: usize = 5;

/// Survivors as the story meets them: id, triage, note.
const SURVIVORS: [(&str, Triage, &str); 5] = [
    ("sample-1", Triage::Delayed, "under a desk, talking"),
    ("sample-2", Triage::Minor, "walking, cut to the arm"),
    ("sample-3", Triage::Immediate, "trapped in the stairwell"),
    ("sample-4", Triage::Delayed, "knocking heard in the basement"),
    ("sample-5", Triage::Minor, "on the roof"),
];

pub(super) fn survivor(number: usize) -> Report {
    let (id, triage, note) = SURVIVORS[number];
    let mut report = Report::new(within(number, 0.25, 0.7), triage).with_id(id);
    report.note = format!("Sample data: {note}");
    report
}

pub(super) fn zone(number: usize) -> NewZone {
    let label = format!("{}{}", char::from(b'A' + (number / COLUMNS) as u8), number % COLUMNS + 1);
    let area = Geometry::rectangle(within(number, 0.0, 0.0), within(number, 1.0, 1.0));
    NewZone::new(format!("Sample {label}"), area).with_id(format!("sample-{label}"))
}

/// Where a node stands: in the middle of the zone with its number.
pub(super) fn post(number: usize) -> Position {
    within(number, 0.5, 0.5)
}

fn within(block: usize, north: f64, east: f64) -> Position {
    let (row, column) = ((block / COLUMNS) as f64, (block % COLUMNS) as f64);
    Position::new(ORIGIN.0 + (row + north) * BLOCK.0, ORIGIN.1 + (column + east) * BLOCK.1)
        .expect("the site is on the globe")
}

//! One zone's record: its slots, what they say, and the changes that write them.

use muster::facts::{Change, Record};
use muster::identity::Roster;

use super::{NewZone, Zone, ZoneAmendment, ZonePriority, ZoneStatus};
use crate::error::invalid;
use crate::kind::ZONES;
use crate::slots::{Edit, Slot, Slots};
use crate::{Fraction, Geometry, Invalid, text};

const GEOMETRY: Slot<Geometry> = Slot::new("g");
const NAME: Slot<String> = Slot::new("l");
const NOTE: Slot<String> = Slot::new("n");
const PRIORITY: Slot<ZonePriority> = Slot::new("p");
const STATUS: Slot<ZoneStatus> = Slot::new("x");
const COVERAGE: Slot<Fraction> = Slot::new("c");
const REQUESTED: Slot<Vec<String>> = Slot::new("a");

/// The most nodes that an operator can put on one zone.
const REQUESTED_MAX: usize = 8;

/// The zone as facts describe it, with nobody assigned.
pub(super) fn read(record: &Record, roster: &Roster) -> Option<Zone> {
    let slots = Slots::new(record, &GEOMETRY);
    let searchers = record.history(COVERAGE.0).into_iter().map(|version| version.node());
    let searchers: std::collections::BTreeSet<_> = searchers.collect();
    Some(Zone {
        id: record.key().to_owned(),
        name: slots.latest(&NAME).unwrap_or_else(|| record.key().to_owned()),
        geometry: slots.latest(&GEOMETRY)?,
        priority: slots.values(&PRIORITY).max().unwrap_or_default(),
        status: slots.values(&STATUS).min().unwrap_or_default(),
        coverage: slots.values(&COVERAGE).max().unwrap_or_default(),
        covered_by: searchers.into_iter().map(|node| roster.name(node)).collect(),
        requested: slots.latest(&REQUESTED).unwrap_or_default(),
        note: slots.text(&NOTE),
        assigned: Vec::new(),
        standing: None,
        region: None,
    })
}

impl NewZone {
    /// The change that writes what `record` has never said.
    pub(crate) fn change(&self, id: &str, record: Option<&Record>) -> Result<Change, Invalid> {
        check_area(&self.geometry)?;
        // A default is left unwritten, so that a file that spells it out undoes no edit.
        let edit = Edit::new(ZONES.change(id), record)
            .offer(&GEOMETRY, Some(&self.geometry))
            .offer(&NAME, Some(&text::tidy("a name", &self.name)?).filter(|name| *name != id))
            .offer(&NOTE, Some(&text::tidy("a note", &self.note)?))
            .offer(&PRIORITY, self.priority.as_ref().and_then(unless_default))
            .offer(&STATUS, unless_default(&self.status))
            .offer(&COVERAGE, self.coverage.as_ref().and_then(unless_default))
            .offer(&REQUESTED, unless_default(&self.assigned));
        Ok(edit.finish())
    }
}

impl ZoneAmendment {
    pub(super) fn change(&self, record: &Record, zone: &Zone) -> Result<Change, Invalid> {
        self.geometry.as_ref().map_or(Ok(()), check_area)?;
        let tidy =
            |what, text: &Option<String>| text.as_ref().map(|t| text::tidy(what, t)).transpose();
        let finished = (self.coverage == Some(Fraction::WHOLE)).then_some(ZoneStatus::Cleared);
        let reopened = self.status == Some(ZoneStatus::Open) && zone.coverage == Fraction::WHOLE;
        let edit = Edit::new(ZONES.change(record.key()), Some(record))
            .update(&GEOMETRY, self.geometry.as_ref())
            .update(&NAME, tidy("a name", &self.name)?.as_ref())
            .update(&NOTE, tidy("a note", &self.note)?.as_ref())
            .update(&PRIORITY, self.priority.as_ref())
            .assert(&STATUS, self.status.or(finished).as_ref())
            .update(&COVERAGE, self.coverage.or(reopened.then(Fraction::default)).as_ref())
            .update(&REQUESTED, self.assigned.as_ref());
        Ok(edit.finish())
    }
}

pub(super) fn check_requested(names: &[String], roster: &Roster) -> Result<(), Invalid> {
    if names.len() > REQUESTED_MAX {
        return Err(invalid!("a zone can be assigned to at most {REQUESTED_MAX} nodes"));
    }
    match names.iter().find(|name| roster.find(name).is_none()) {
        Some(name) => Err(invalid!("no node is called {}", text::quote(name))),
        None => Ok(()),
    }
}

fn check_area(geometry: &Geometry) -> Result<(), Invalid> {
    match geometry {
        Geometry::Area(_) => geometry.check(),
        _ => Err(invalid!("a zone's geometry must be a Polygon or a MultiPolygon")),
    }
}

fn unless_default<T: Default + PartialEq>(value: &T) -> Option<&T> {
    (*value != T::default()).then_some(value)
}

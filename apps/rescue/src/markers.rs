//! Points and lines that are neither survivors nor zones.

use muster::facts::{Change, Record};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kind::MARKERS;
use crate::page::scan;
use crate::slots::{Edit, Slot, Slots, Value};
use crate::{Error, Geometry, Invalid, Kind, Page, Rescue, Written, text};

const GEOMETRY: Slot<Geometry> = Slot::new("g");
const NAME: Slot<String> = Slot::new("l");
const NOTE: Slot<String> = Slot::new("n");

/// A larger geometry, such as a recorded track, is bulk and stays off the radio.
const RADIO_BYTES_MAX: usize = 1024;

/// A point or line on the map.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Marker {
    /// The marker's id.
    pub id: String,
    /// Its label.
    pub name: String,
    /// Where it is.
    pub geometry: Geometry,
    /// Anything else.
    pub note: String,
}

/// A marker to add.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewMarker {
    /// The writer's own id for it, which makes adding it safe to repeat.
    pub id: Option<String>,
    /// Its label.
    #[serde(default)]
    pub name: String,
    /// Where it is.
    pub geometry: Geometry,
    /// Anything else.
    #[serde(default)]
    pub note: String,
}

impl NewMarker {
    /// A marker for which an id will be generated.
    pub fn new(name: impl Into<String>, geometry: Geometry) -> Self {
        Self { id: None, name: name.into(), geometry, note: String::new() }
    }

    /// The change that writes what `record` has never said.
    pub(crate) fn change(&self, id: &str, record: Option<&Record>) -> Result<Change, Invalid> {
        self.geometry.check()?;
        let is_bulk = self.geometry.encode().len() > RADIO_BYTES_MAX;
        let edit = Edit::new(if is_bulk { MARKERS.bulk() } else { MARKERS }.change(id), record)
            .offer(&GEOMETRY, Some(&self.geometry))
            .offer(&NAME, Some(&text::tidy("a name", &self.name)?))
            .offer(&NOTE, Some(&text::tidy("a note", &self.note)?));
        Ok(edit.finish())
    }
}

impl Rescue {
    /// Adds a marker, or changes the one with its id.
    pub async fn add_marker(&self, marker: NewMarker) -> Result<Written, Error> {
        let id = self.id_or_new(marker.id.as_deref())?;
        self.edit(&MARKERS, &id, |record| {
            Ok(vec![marker.change(&id, record.filter(|record| !record.is_empty()))?])
        })
        .await
    }

    /// Takes a marker off the map.
    pub async fn remove_marker(&self, id: &str) -> Result<Written, Error> {
        self.remove(Kind::Marker, &MARKERS, id).await
    }

    /// One marker.
    pub fn marker(&self, id: &str) -> Option<Marker> {
        read(self.facts().record(&MARKERS, id)?)
    }

    /// The markers.
    pub fn markers(&self, after: Option<&str>, limit: usize) -> Page<Marker> {
        let rest = scan(self.facts(), MARKERS, after).filter_map(read);
        Page::of(rest, limit, self.facts().count(&MARKERS), |marker| marker.id.clone())
    }
}

fn read(record: Record) -> Option<Marker> {
    let slots = Slots::new(&record, &GEOMETRY);
    Some(Marker {
        id: record.key().to_owned(),
        name: slots.latest(&NAME).unwrap_or_default(),
        geometry: slots.latest(&GEOMETRY)?,
        note: slots.text(&NOTE),
    })
}

//! What a feature means: polygons are zones, points with a triage are survivors, the rest markers.

use super::names;
use crate::error::invalid;
use crate::formats::{Feature, Fields};
use crate::slots::{Value, join, pack};
use crate::text::{check_id, fold, may_have_thousands, quote, tidy};
use crate::{
    Fraction, Geometry, Invalid, Kind, Metres, NewMarker, NewZone, Position, Report, Triage,
};

/// One thing to import.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Item {
    Survivor(Report),
    Zone(NewZone),
    Marker(NewMarker),
}

/// A feature's meaning, and what its reader should be told.
#[derive(Default)]
pub(crate) struct Reading {
    /// `None` for a feature with no place, such as a folder.
    pub(crate) item: Option<Item>,
    pub(super) notices: Vec<String>,
    /// The names of the fields that have no place here.
    pub(super) unkept: Vec<String>,
}

impl Item {
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Survivor(_) => Kind::Survivor,
            Self::Zone(_) => Kind::Zone,
            Self::Marker(_) => Kind::Marker,
        }
    }

    pub(super) fn id(&mut self) -> &mut Option<String> {
        match self {
            Self::Survivor(Report { id, .. })
            | Self::Zone(NewZone { id, .. })
            | Self::Marker(NewMarker { id, .. }) => id,
        }
    }

    pub(super) fn text_bytes(&self) -> usize {
        match self {
            Self::Survivor(report) => report.note.len(),
            Self::Zone(NewZone { name, note, .. }) | Self::Marker(NewMarker { name, note, .. }) => {
                name.len() + note.len()
            }
        }
    }

    /// What identifies an item that has no id, however its file was saved. Ids are derived from
    /// these bytes, so they must never change.
    pub(super) fn content(&self) -> Vec<u8> {
        pack(&match self {
            Self::Survivor(report) => {
                (report.position.encode(), report.triage.name(), &report.note)
            }
            Self::Zone(zone) => (zone.geometry.encode(), &*zone.name, &zone.note),
            Self::Marker(marker) => (marker.geometry.encode(), &*marker.name, &marker.note),
        })
    }
}

impl Reading {
    pub(crate) fn of(Feature { geometry, mut fields }: Feature) -> Result<Self, Invalid> {
        let mut reading = Self::default();
        let triage = fields.take_one(names::TRIAGE)?;
        let id = fields.take(names::ID);
        id.as_deref().map_or(Ok(()), check_id)?;
        let kind = fields.take_if(&["kind"], |kind| kind.parse::<Kind>().ok());
        let geometry = match geometry {
            None => names::take_position(&mut fields)?.map(Geometry::Point),
            given => given,
        };
        let mut item =
            match (geometry, triage) {
                (Some(Geometry::Point(position)), Some(triage)) => Item::Survivor(
                    reading.survivor(position, triage_of(&triage)?, id.as_deref(), fields)?,
                ),
                (Some(Geometry::Point(position)), None) if kind == Some(Kind::Survivor) => {
                    Item::Survivor(reading.survivor(
                        position,
                        Triage::Unknown,
                        id.as_deref(),
                        fields,
                    )?)
                }
                (_, Some(_)) => {
                    return Err(invalid!(
                        "it has a triage, but no single point to put the survivor on"
                    ));
                }
                (Some(area @ Geometry::Area(_)), None) if kind != Some(Kind::Marker) => {
                    Item::Zone(reading.zone(area, fields)?)
                }
                (Some(geometry), None) => {
                    if matches!(geometry, Geometry::Point(_)) && kind.is_none() {
                        reading
                            .notices
                            .push("a point with no triage is a marker, not a survivor".into());
                    }
                    let name = take_name(&mut fields)?;
                    Item::Marker(NewMarker {
                        note: reading.note(fields)?,
                        ..NewMarker::new(name, geometry)
                    })
                }
                (None, None) => {
                    let name =
                        fields.take(names::NAME).map_or("a feature".into(), |name| quote(&name));
                    reading.notices.push(format!("{name} has no position, and was skipped"));
                    return Ok(reading);
                }
            };
        *item.id() = id;
        Ok(Self { item: Some(item), ..reading })
    }

    fn survivor(
        &mut self,
        position: Position,
        triage: Triage,
        id: Option<&str>,
        mut fields: Fields,
    ) -> Result<Report, Invalid> {
        // An export labels each survivor with a triage and their id.
        let is_label = |name: &str| {
            let (triage, rest) = name.split_once(' ')?;
            triage.parse::<Triage>().ok().filter(|_| Some(rest) == id)
        };
        while fields.take_if(names::NAME, is_label).is_some() {}
        let metres = |typed: String| Metres::try_from(number(typed.trim_end_matches('m'))?);
        let uncertainty = fields.take(names::UNCERTAINTY).map(metres).transpose();
        Ok(Report {
            // Words that mean nothing here stay in the note, and the survivor stays active.
            source: fields.take_if(&["source"], |typed| typed.parse().ok()).unwrap_or_default(),
            status: fields.take_if(&["status"], |typed| typed.parse().ok()).unwrap_or_default(),
            confidence: take_fraction(&mut fields, names::CONFIDENCE)?,
            uncertainty: uncertainty.map_err(|error| invalid!("the uncertainty {error}"))?,
            note: self.note(fields)?,
            ..Report::new(position, triage)
        })
    }

    fn zone(&mut self, area: Geometry, mut fields: Fields) -> Result<NewZone, Invalid> {
        area.check()?;
        let name = take_name(&mut fields)?;
        Ok(NewZone {
            priority: fields.take_if(&["priority"], |typed| typed.parse().ok()),
            status: fields.take_if(&["status"], |typed| typed.parse().ok()).unwrap_or_default(),
            coverage: take_fraction(&mut fields, &["coverage"])?,
            note: self.note(fields)?,
            ..NewZone::new(name, area)
        })
    }

    /// The note, and under it every other field that says something.
    fn note(&mut self, mut fields: Fields) -> Result<String, Invalid> {
        let mut lines: Vec<_> = std::iter::from_fn(|| fields.take(names::NOTE)).collect();
        let mut others: Vec<_> =
            fields.iter().map(|(name, value)| (Fields::key(name), name, value)).collect();
        others.sort();
        for (key, name, value) in others {
            if names::is_incidental(&key) {
                self.unkept.push(quote(name));
            } else {
                self.notices.push(format!("{} was kept in the note", quote(name)));
                lines.push(format!("{}: {value}", name.to_lowercase()));
            }
        }
        tidy("a note", &join(lines.into_iter()))
    }
}

fn take_name(fields: &mut Fields) -> Result<String, Invalid> {
    let name = fields.take(names::NAME).unwrap_or_default();
    while fields.take_if(names::NAME, |other| (other == name).then_some(())).is_some() {}
    tidy("a name", &name)
}

fn triage_of(typed: &str) -> Result<Triage, Invalid> {
    if ["grey", "gray", "white", "blue", "p4", "t4", "p0"].contains(&fold(typed).as_str()) {
        let typed = quote(typed);
        return Err(invalid!(
            "{typed} differs between triage schemes: write expectant, unknown or deceased"
        ));
    }
    typed.parse()
}

fn take_fraction(fields: &mut Fields, keys: &[&str]) -> Result<Option<Fraction>, Invalid> {
    let fraction = |typed: String| match typed.strip_suffix('%') {
        Some(percent) => Fraction::try_from(number(percent)? / 100.0),
        None => Fraction::try_from(number(&typed)?),
    };
    let fraction = fields.take(keys).map(fraction).transpose();
    fraction.map_err(|error| invalid!("the {} {error}: write it as 0.85 or 85%", keys[0]))
}

fn number(typed: &str) -> Result<f64, Invalid> {
    let typed = typed.trim();
    if may_have_thousands(typed, ',') {
        return Err(invalid!(
            "{} could have a decimal comma or a thousands separator",
            quote(typed)
        ));
    }
    let spaces = [' ', '\u{a0}', '\u{202f}'];
    let grouping = spaces.into_iter().find(|space| may_have_thousands(typed, *space));
    let plain = typed.replacen(grouping.as_slice(), "", 1).replace(',', ".");
    plain.parse().map_err(|_| invalid!("{} is not a number", quote(typed)))
}

//! One survivor's record: its slots, what they say, and the changes that write them.

use std::time::SystemTime;

use muster::NodeId;
use muster::facts::{Change, Dot, Record, Version};

use super::{Amendment, Report, Source, Status, Triage, triage};
use crate::error::invalid;
use crate::kind::SURVIVORS;
use crate::slots::{Edit, Slot, Slots, Value, written_at};
use crate::{Fraction, Invalid, Metres, Position, text};

const POSITION: Slot<Position> = Slot::new("p");
const ASSESSED: Slot<Triage> = Slot::new("t");
const SENSED: Slot<Triage> = Slot::new("s");
const VERDICT: Slot<Verdict> = Slot::new("x");
const CONFIDENCE: Slot<Fraction> = Slot::new("c");
const UNCERTAINTY: Slot<Metres> = Slot::new("u");
const NOTE: Slot<String> = Slot::new("n");

/// What one record says, before any duplicates are folded in.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Sighting {
    pub(super) position: Position,
    pub(super) triage: (Triage, Source),
    /// Whether people who had not seen each other's assessments disagree.
    pub(super) disputed: bool,
    pub(super) distrusted: bool,
    pub(super) status: Status,
    pub(super) confidence: Option<Fraction>,
    pub(super) uncertainty: Option<Metres>,
    pub(super) note: String,
    pub(super) reporter: NodeId,
    pub(super) reported_at: SystemTime,
    pub(super) assessed_at: SystemTime,
    /// The writes from which the triage comes.
    pub(super) assessments: Vec<Dot>,
    /// The writes from which the status comes.
    pub(super) verdicts: Vec<Dot>,
}

impl Sighting {
    /// `None` until the first report arrives, which an amendment can overtake.
    pub(super) fn read(record: &Record) -> Option<Self> {
        let slots = Slots::new(record, &POSITION);
        let first = *record.history(POSITION.0).first()?;
        let mut standing = Standing::read(&slots);
        let distrusted = !is_trusted(&first) || !standing.all().all(is_trusted);
        if distrusted {
            standing.discount(record);
        }
        // What a revoked node wrote stands as it was, and is only marked.
        let distrusted =
            distrusted || first.is_revoked() || standing.all().any(Version::is_revoked);
        let Standing { positions, people, sensors, verdicts } = standing;
        let assessments = || people.iter().chain(&sensors);
        Some(Self {
            position: Position::decode(positions.last()?.value())?,
            distrusted,
            triage: triage::settle(people.iter().map(triage_of), sensors.iter().map(triage_of)),
            disputed: people.windows(2).any(|pair| pair[0].value() != pair[1].value()),
            status: verdicts
                .iter()
                .map(|verdict| status_of(verdict, &people))
                .min()
                .unwrap_or_default(),
            confidence: slots.values(&CONFIDENCE).max(),
            uncertainty: slots.values(&UNCERTAINTY).max(),
            note: slots.text(&NOTE),
            reporter: first.node(),
            reported_at: written_at(&first),
            assessed_at: assessments().map(written_at).max().unwrap_or(written_at(&first)),
            assessments: assessments().map(Version::dot).collect(),
            verdicts: verdicts.iter().map(Version::dot).collect(),
        })
    }
}

/// The versions that decide where a survivor is, and whether help goes there.
struct Standing<'a> {
    positions: Vec<Version<'a>>,
    people: Vec<Version<'a>>,
    sensors: Vec<Version<'a>>,
    verdicts: Vec<Version<'a>>,
}

impl<'a> Standing<'a> {
    fn read(slots: &Slots<'a>) -> Self {
        Self {
            positions: slots.versions(&POSITION),
            people: slots.versions(&ASSESSED),
            sensors: slots.versions(&SENSED),
            verdicts: slots.versions(&VERDICT),
        }
    }

    fn all(&self) -> impl Iterator<Item = &Version<'a>> {
        [&self.positions, &self.people, &self.sensors, &self.verdicts].into_iter().flatten()
    }

    /// Brings back what only distrusted nodes have replaced. They can then raise a trusted node's
    /// triage, but cannot lower it, move its survivor or close the case.
    fn discount(&mut self, record: &'a Record) {
        let trusted = |slot: &str| {
            let history: Vec<_> = record.history(slot).into_iter().filter(is_trusted).collect();
            let stands = |old: &&Version<'_>| !history.iter().any(|new| new.follows(old));
            history.iter().filter(stands).copied().collect::<Vec<_>>()
        };
        let (people, mut sensors) = (trusted(ASSESSED.0), trusted(SENSED.0));
        if !(people.is_empty() && sensors.is_empty()) {
            self.verdicts.retain(|verdict| Status::decode(verdict.value()) == Some(Status::Active));
            self.verdicts.extend(trusted(VERDICT.0));
        }
        sensors.retain(|reading| people.iter().all(|it| it.timestamp() < reading.timestamp()));
        self.positions.extend(trusted(POSITION.0));
        self.people.extend(people);
        self.sensors.extend(sensors);
    }
}

fn is_trusted(version: &Version<'_>) -> bool {
    !version.reputation().is_distrusted()
}

/// One assessment that was ever made, and whether it still stands.
pub(super) struct Past<'a> {
    pub(super) version: Version<'a>,
    pub(super) triage: Triage,
    pub(super) source: Source,
    pub(super) stands: bool,
}

/// People's assessments and then sensors', each after those that it replaced.
pub(super) fn history(record: &Record) -> [Vec<Past<'_>>; 2] {
    let slots = Slots::new(record, &POSITION);
    [(ASSESSED, Source::Person), (SENSED, Source::Sensor)].map(|(slot, source)| {
        let live = slots.versions(&slot);
        let past = record.history(slot.0).into_iter().map(|version| {
            let stands = live.iter().any(|live| live.dot() == version.dot());
            Past { version, triage: triage_of(&version), source, stands }
        });
        past.collect()
    })
}

/// Every position that the record has had.
pub(super) fn positions(record: &Record) -> Vec<Position> {
    record.history(POSITION.0).iter().filter_map(|old| Position::decode(old.value())).collect()
}

/// The change that a report makes. Only what the record has never said is written, so a repeated
/// report undoes nothing that came after it.
pub(super) fn report(
    id: &str,
    record: Option<&Record>,
    report: &Report,
) -> Result<Change, Invalid> {
    let note = text::tidy("a note", &report.note)?;
    let shown = record.and_then(Sighting::read);
    let had = |slot: &str| record.map(|record| record.history(slot)).unwrap_or_default();
    let is_new_triage = match report.source {
        Source::Person => had(ASSESSED.0).iter().all(|old| triage_of(old) != report.triage),
        // A sensor's readings come round again. One that might be a repeat can only raise.
        Source::Sensor => {
            let readings: Vec<_> = had(SENSED.0).iter().map(triage_of).collect();
            !readings.contains(&report.triage) || readings.last() > Some(&report.triage)
        }
    };
    let is_new_status = report.status != Status::Active
        && had(VERDICT.0).iter().all(|old| Status::decode(old.value()) != Some(report.status));
    let edit = Edit::new(SURVIVORS.change(id), record)
        .offer(&POSITION, Some(&report.position))
        .offer(&CONFIDENCE, report.confidence.as_ref())
        .offer(&UNCERTAINTY, report.uncertainty.as_ref())
        .offer(&NOTE, Some(&note).filter(|note| shown.is_none_or(|shown| shown.note != **note)))
        .assert(&VERDICT, is_new_status.then(|| Verdict::new(report.status, record)).as_ref());
    Ok(assess(edit, is_new_triage.then_some(report.triage), report.source).finish())
}

/// The change that an amendment makes.
pub(super) fn amend(record: &Record, amendment: &Amendment) -> Result<Change, Invalid> {
    if amendment.source == Source::Sensor && amendment.status.is_some() {
        return Err(invalid!("only a person can change a survivor's status"));
    }
    let note = amendment.note.as_ref().map(|note| text::tidy("a note", note)).transpose()?;
    let verdict = amendment.status.map(|status| Verdict::new(status, Some(record)));
    let edit = Edit::new(SURVIVORS.change(record.key()), Some(record))
        .update(&POSITION, amendment.position.as_ref())
        .update(&CONFIDENCE, amendment.confidence.as_ref())
        .update(&UNCERTAINTY, amendment.uncertainty.as_ref())
        .update(&NOTE, note.as_ref())
        .assert(&VERDICT, verdict.as_ref());
    Ok(assess(edit, amendment.triage, amendment.source).finish())
}

fn assess(edit: Edit<'_>, triage: Option<Triage>, source: Source) -> Edit<'_> {
    match (triage, source) {
        (None, _) => edit,
        (Some(triage), Source::Person) => edit.assert(&ASSESSED, Some(&triage)).clear(&SENSED),
        (Some(triage), Source::Sensor) => edit.update(&SENSED, Some(&triage)),
    }
}

/// A triage that this release cannot read still stands for a person.
fn triage_of(version: &Version<'_>) -> Triage {
    Triage::decode(version.value()).unwrap_or(Triage::Unknown)
}

/// "Nobody is there" does not hold against a person's assessment that its writer had not seen.
fn status_of(version: &Version<'_>, people: &[Version<'_>]) -> Status {
    let Some(Verdict { status, seen }) = Verdict::decode(version.value()) else {
        return Status::Active;
    };
    let is_seen = |other: &Version<'_>| other.dot() == version.dot() || seen.contains(&other.dot());
    match status {
        Status::FalsePositive if !people.iter().all(is_seen) => Status::Active,
        status => status,
    }
}

/// A status and, for a false positive, the people's assessments that it overrules.
struct Verdict {
    status: Status,
    seen: Vec<Dot>,
}

impl Verdict {
    fn new(status: Status, record: Option<&Record>) -> Self {
        let record = record.filter(|_| status == Status::FalsePositive);
        let seen = record.into_iter().flat_map(|record| record.versions(ASSESSED.0));
        Self { status, seen: seen.map(|version| version.dot()).collect() }
    }
}

impl Value for Verdict {
    fn encode(&self) -> Vec<u8> {
        let seen = if self.seen.is_empty() { Vec::new() } else { self.seen.encode() };
        [self.status.encode(), seen].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self {
            status: Status::decode(bytes)?,
            seen: Vec::decode(&bytes[1..]).unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests;

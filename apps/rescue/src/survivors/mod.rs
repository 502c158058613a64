//! The people who were found.

mod duplicates;
mod groups;
mod neighbours;
mod record;
mod report;
mod triage;

use std::sync::Arc;
use std::time::SystemTime;

pub use duplicates::Suggestion;
use groups::Grouping;
pub(crate) use groups::Groups;
use muster::facts::{Change, Record};
use muster::node::Ack;
pub(crate) use neighbours::Neighbours;
use record::Sighting;
pub use report::{Amendment, Report};
use schemars::JsonSchema;
use serde::Serialize;
pub use triage::{Source, Status, Triage};

use crate::kind::{DUPLICATES, SURVIVORS};
use crate::page::scan;
use crate::slots::written_at;
use crate::{Error, Fraction, Invalid, Kind, Metres, Page, Position, Rescue, Written};

/// All that is known of one person, merged.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Survivor {
    /// The survivor's id.
    pub id: String,
    /// Where they are.
    #[serde(flatten)]
    pub position: Position,
    /// How urgent they are.
    pub triage: Triage,
    /// Whose assessment that is.
    pub source: Source,
    /// Whether people who had not seen each other's assessments disagree. A new one settles it.
    pub disputed: bool,
    /// Whether a node that has lost the others' trust made the report, or has the last word on it.
    pub distrusted: bool,
    /// Whether they still need the team.
    pub status: Status,
    /// How sure it is that someone is there.
    pub confidence: Option<Fraction>,
    /// How far off the position may be, in metres.
    #[serde(rename = "uncertainty_m")]
    pub uncertainty: Option<Metres>,
    /// The note. Concurrent ones stand one under the other.
    pub note: String,
    /// The name of the node that took the first report.
    pub reported_by: String,
    /// When that was.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub reported_at: SystemTime,
    /// When the latest assessment that stands was made.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub assessed_at: SystemTime,
    /// Whether another node is known to hold all that this node wrote about them.
    pub has_left_node: bool,
    /// The confirmed duplicates that are folded into this view.
    pub duplicates: Vec<String>,
    /// The survivor under whom this one is listed, if it is a confirmed duplicate.
    pub duplicate_of: Option<String>,
}

/// One assessment in a survivor's history.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Assessment {
    /// The survivor's id, or that of a confirmed duplicate.
    pub survivor: String,
    /// What was said, even where a sensor's `deceased` counts as `unknown`.
    pub triage: Triage,
    /// Who said it.
    pub source: Source,
    /// The name of the node that took it.
    pub node: String,
    /// When.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub at: SystemTime,
    /// Whether a later assessment of that id has replaced it.
    pub replaced: bool,
}

impl Rescue {
    /// Records a survivor. A report with a known id adds only what was never said of them.
    pub async fn report(&self, report: Report) -> Result<Written, Error> {
        Ok(self.report_until(report, Ack::Local).await?.0)
    }

    /// Like [`Rescue::report`], but waits for the report to get as far as `wanted`, and says how
    /// far it got. That is quicker than waiting with the receipt.
    pub async fn report_until(&self, report: Report, wanted: Ack) -> Result<(Written, Ack), Error> {
        let (id, facts) = (self.id_or_new(report.id.as_deref())?, self.facts());
        // Nobody else knows a new id.
        let lock = if report.id.is_some() { Some(facts.lock(&SURVIVORS, &id).await) } else { None };
        let before = facts.record(&SURVIVORS, &id);
        let change = self.report_change(&id, before.as_ref(), &report)?;
        let (receipt, reached) = match before.filter(|_| change.is_empty()) {
            // Whoever repeats a report waits for what the first one wrote.
            Some(record) => {
                drop(lock);
                let receipt = facts.receipt(&record);
                let reached = self.node().acknowledge(&receipt, wanted).await;
                (receipt, reached)
            }
            None => self.node().write(vec![change], lock, wanted).await?,
        };
        Ok((Written { id, receipt }, reached))
    }

    /// Changes a survivor. A person's assessment replaces every one that this node has seen.
    pub async fn amend(&self, id: &str, amendment: Amendment) -> Result<Written, Error> {
        self.edit(&SURVIVORS, id, |record| {
            let record = record.ok_or_else(|| Error::not_found(Kind::Survivor, id))?;
            let duplicates = self.duplicates_of(id, &self.grouping());
            let overruled =
                duplicates.iter().map(|(one, link)| groups::overrule(link, one, &amendment));
            Ok([record::amend(record, &amendment)?].into_iter().chain(overruled).collect())
        })
        .await
    }

    /// Every position that was ever given for one id.
    pub(crate) fn past_positions(&self, id: &str) -> Vec<Position> {
        self.facts().record(&SURVIVORS, id).map(|it| record::positions(&it)).unwrap_or_default()
    }

    /// One survivor, who may be a confirmed duplicate.
    pub fn survivor(&self, id: &str) -> Option<Survivor> {
        self.view(&self.facts().record(&SURVIVORS, id)?, &self.grouping())
    }

    /// The survivors, each person once: confirmed duplicates are folded in.
    pub fn survivors(&self, after: Option<&str>, limit: usize) -> Page<Survivor> {
        let total = self.facts().count(&SURVIVORS).saturating_sub(self.grouping().principals.len());
        Page::of(self.survivors_after(after), limit, total, |survivor| survivor.id.clone())
    }

    /// Every assessment of a survivor and of their duplicates, oldest first.
    pub fn assessments(&self, id: &str) -> Option<Vec<Assessment>> {
        let mut records = vec![self.facts().record(&SURVIVORS, id)?];
        let grouping = self.grouping();
        records.extend(
            grouping.duplicates(id).iter().filter_map(|id| self.facts().record(&SURVIVORS, id)),
        );
        let mut timeline = Vec::new();
        for record in &records {
            for history in record::history(record) {
                // An assessment sorts after those that it replaced, whatever its clock said.
                let mut order = SystemTime::UNIX_EPOCH;
                for past in history {
                    let assessment = Assessment {
                        survivor: record.key().to_owned(),
                        triage: past.triage,
                        source: past.source,
                        node: self.context().roster().name(past.version.node()),
                        at: written_at(&past.version),
                        replaced: !past.stands,
                    };
                    order = order.max(assessment.at);
                    timeline.push((order, assessment));
                }
            }
        }
        timeline.sort_by_key(|(order, _)| *order);
        Some(timeline.into_iter().map(|(_, assessment)| assessment).collect())
    }

    pub(crate) fn survivors_after(&self, after: Option<&str>) -> impl Iterator<Item = Survivor> {
        let grouping = self.grouping();
        let all =
            scan(self.facts(), SURVIVORS, after).filter_map(move |r| self.view(&r, &grouping));
        all.filter(|survivor| survivor.duplicate_of.is_none())
    }

    pub(crate) fn report_change(
        &self,
        id: &str,
        record: Option<&Record>,
        report: &Report,
    ) -> Result<Change, Invalid> {
        // An export shows fused values, which must not come back as the principal's own.
        let shown = record.and_then(|record| self.view(record, &self.grouping()));
        match shown.is_some_and(|shown| shown.to_report() == *report) {
            true => Ok(SURVIVORS.change(id)),
            false => record::report(id, record, report),
        }
    }

    fn grouping(&self) -> Arc<Grouping> {
        self.0.groups.lock().current(self.facts())
    }

    fn duplicates_of(&self, id: &str, grouping: &Grouping) -> Vec<(Sighting, Record)> {
        let facts = self.facts();
        let with_link =
            |id: &String| groups::sighting(facts, id).zip(facts.record(&DUPLICATES, id));
        grouping.duplicates(id).iter().filter_map(with_link).collect()
    }

    fn view(&self, record: &Record, grouping: &Grouping) -> Option<Survivor> {
        let id = record.key();
        let fused = groups::fuse(Sighting::read(record)?, &self.duplicates_of(id, grouping));
        let duplicates = grouping.duplicates(id).to_vec();
        let mut folded = duplicates.iter().filter_map(|id| self.facts().record(&SURVIVORS, id));
        Some(Survivor {
            id: id.to_owned(),
            position: fused.position,
            triage: fused.triage.0,
            source: fused.triage.1,
            disputed: fused.disputed,
            distrusted: fused.distrusted,
            status: fused.status,
            confidence: fused.confidence,
            uncertainty: fused.uncertainty,
            note: fused.note,
            reported_by: self.context().roster().name(fused.reporter),
            reported_at: fused.reported_at,
            assessed_at: fused.assessed_at,
            has_left_node: self.facts().has_left(record)
                && folded.all(|r| self.facts().has_left(&r)),
            duplicates,
            duplicate_of: grouping.principals.get(id).cloned(),
        })
    }
}

impl Survivor {
    /// The report that would make this survivor anew.
    pub(crate) fn to_report(&self) -> Report {
        let Self { position, triage, source, status, confidence, uncertainty, .. } = *self;
        let (id, note) = (Some(self.id.clone()), self.note.clone());
        Report { id, position, triage, source, status, confidence, uncertainty, note }
    }
}

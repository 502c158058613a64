//! Areas to search, and who searches them.

mod assigner;
mod plan;
mod reassignment;
mod record;
mod request;

pub(crate) use assigner::assign;
use muster::decisions::{Resource, Standing};
use muster::facts::Record;
pub use request::{NewZone, ZoneAmendment, ZonePriority, ZoneStatus};
use schemars::JsonSchema;
use serde::Serialize;

use crate::kind::ZONES;
use crate::page::scan;
use crate::{Error, Fraction, Geometry, Kind, Page, Rescue, Written};

/// An area to search.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Zone {
    /// The zone's id.
    pub id: String,
    /// What people call it.
    pub name: String,
    /// Its area.
    pub geometry: Geometry,
    /// How soon to search it.
    pub priority: ZonePriority,
    /// Whether to search it.
    pub status: ZoneStatus,
    /// The names of the nodes that search it.
    pub assigned: Vec<String>,
    /// Whether that assignment can be overturned.
    pub standing: Option<Standing>,
    /// The region that decides who searches it, in a profile with regions.
    pub region: Option<String>,
    /// The nodes that an operator chose. They get the zone whenever they are present.
    pub requested: Vec<String>,
    /// How much of it has been searched.
    pub coverage: Fraction,
    /// The names of the nodes that recorded coverage.
    pub covered_by: Vec<String>,
    /// Anything else.
    pub note: String,
}

impl Zone {
    /// The id of the zone that a decision is about, if it is about one.
    pub fn id_in(resource: &Resource) -> Option<&str> {
        (*resource == assigner::resource(&resource.name)).then_some(&resource.name)
    }
}

impl Rescue {
    /// Adds a zone. One with a known id adds only what was never said of it.
    pub async fn add_zone(&self, zone: NewZone) -> Result<Written, Error> {
        let id = self.id_or_new(zone.id.as_deref())?;
        record::check_requested(&zone.assigned, self.context().roster())?;
        self.edit(&ZONES, &id, |record| {
            let standing = record.filter(|record| self.zone_view(record).is_some());
            Ok(vec![zone.change(&id, standing)?])
        })
        .await
    }

    /// Changes a zone. The leader then acts on a new status or assignment.
    pub async fn amend_zone(&self, id: &str, amendment: ZoneAmendment) -> Result<Written, Error> {
        let requested = amendment.assigned.as_deref().unwrap_or_default();
        record::check_requested(requested, self.context().roster())?;
        self.edit(&ZONES, id, |record| {
            let found = record.and_then(|record| Some((record, self.zone_view(record)?)));
            let (record, zone) = found.ok_or_else(|| Error::not_found(Kind::Zone, id))?;
            Ok(vec![amendment.change(record, &zone)?])
        })
        .await
    }

    /// Takes a zone off the map.
    pub async fn remove_zone(&self, id: &str) -> Result<Written, Error> {
        self.remove(Kind::Zone, &ZONES, id).await
    }

    /// One zone.
    pub fn zone(&self, id: &str) -> Option<Zone> {
        self.zone_view(&self.facts().record(&ZONES, id)?)
    }

    /// The zones.
    pub fn zones(&self, after: Option<&str>, limit: usize) -> Page<Zone> {
        let rest = scan(self.facts(), ZONES, after).filter_map(|record| self.zone_view(&record));
        Page::of(rest, limit, self.facts().count(&ZONES), |zone| zone.id.clone())
    }

    fn zone_view(&self, record: &Record) -> Option<Zone> {
        let mut zone = record::read(record, self.context().roster())?;
        let (decisions, resource) = (self.node().decisions(), assigner::resource(&zone.id));
        zone.region = decisions.owner(&resource);
        if let Some(claim) =
            decisions.local_holder(&resource).filter(|_| zone.status == ZoneStatus::Open)
        {
            zone.assigned = assigner::holders(&claim);
            // A quorum that is out of reach may have given the zone to another node since.
            let is_current = decisions.has_quorum(&resource);
            zone.standing = Some(if is_current { claim.standing } else { Standing::Provisional });
        }
        Some(zone)
    }
}

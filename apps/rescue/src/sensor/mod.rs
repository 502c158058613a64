//! The bridge from a wifi-densepose-mat sensor, which offers nothing but a list to poll.

mod list;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use list::Detection;
use muster::plugin::Registration;
use muster::profile::{Review, Section};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::import::derived_id;
use crate::{Amendment, Fraction, Position, Report, Rescue, Source, Status};

const LIST_BYTES_MAX: u64 = 8 << 20;
/// Past it, the tracks that the sensor no longer lists are forgotten.
const TRACKS_MAX: usize = 2 * list::DETECTIONS_MAX;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const INTERVAL_MIN: Duration = Duration::from_millis(100);
/// The sensor never keeps two ids this close, so a new one here is an old one after its restart.
const SAME_SPOT_METRES: f64 = 2.0;
/// Smaller changes are noise, and every write is kept for ever.
const MOVE_METRES_MIN: f64 = 1.0;
const CONFIDENCE_CHANGE_MIN: f64 = 0.1;

/// Takes in what a wifi-densepose-mat sensor detects.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct SensorConfig {
    /// Its survivor list: a file, relative to the node's folder, or a URL such as
    /// `http://127.0.0.1:3000/api/v1/mat/events/ID/survivors`. Without it the bridge is off.
    list: Option<String>,
    /// Where the sensor's x (east) and y (north) are zero, in any notation. Survivors' ids follow
    /// from it, so a change makes each a new one.
    origin: Option<String>,
    /// How often to read the list. A longer time delays reports.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    interval: Duration,
}

impl Default for SensorConfig {
    fn default() -> Self {
        Self { list: None, origin: None, interval: Duration::from_secs(2) }
    }
}

muster::register!(Registration::section::<SensorConfig>("sensor"));

impl Section for SensorConfig {
    fn check(&self, review: &mut Review) {
        let remedy = "give the sensor's position, as in \"36.2021, 36.1604\"";
        match self.origin.as_deref().map(str::parse::<Position>) {
            Some(Err(error)) => review.problem("origin", error.to_string(), remedy),
            None if self.list.is_some() => review.problem("origin", "is missing", remedy),
            _ => {}
        }
        if self
            .list
            .as_ref()
            .is_some_and(|list| list.contains("://") && !list.starts_with("http://"))
        {
            review.problem(
                "list",
                "is not an http:// URL",
                "the sensor serves plain HTTP; or name a file",
            );
        }
        if self.interval < INTERVAL_MIN {
            review.problem("interval", "is too short", format!("use at least {INTERVAL_MIN:?}"));
        }
    }
}

/// Polls the sensor, if the profile names one. What goes wrong is a warning in the status.
pub(crate) async fn poll(rescue: Rescue) {
    let config = rescue.node().profile().section::<SensorConfig>();
    let origin = config.origin.and_then(|origin| origin.parse().ok());
    let Some((list, origin)) = config.list.zip(origin) else { return };
    let mut bridge =
        Bridge { rescue: &rescue, origin, tracks: BTreeMap::new(), unlocated: BTreeSet::new() };
    loop {
        match bridge.round(&list).await {
            Ok(()) => rescue.context().health().clear("sensor", ""),
            Err(error) => {
                rescue.context().health().warn("sensor", "", format!("the sensor's list: {error}"))
            }
        }
        tokio::time::sleep(config.interval).await;
    }
}

type Failure = Box<dyn Error + Send + Sync>;

struct Bridge<'a> {
    rescue: &'a Rescue,
    origin: Position,
    /// What was last passed on for each detection. Only changes follow it, so that a person's
    /// correction stands until the sensor has something new to say.
    tracks: BTreeMap<String, Report>,
    /// The sensor's ids of the detections without a position in the last list.
    unlocated: BTreeSet<String>,
}

impl Bridge<'_> {
    async fn round(&mut self, list: &str) -> Result<(), Failure> {
        let (rescue, list, origin) = (self.rescue.clone(), list.to_owned(), self.origin);
        let read = move || -> Result<_, Failure> {
            Ok(list::parse(&muster::text::decode(&fetch(&rescue, &list)?, None)?, origin)?)
        };
        let (detections, problems) = tokio::task::spawn_blocking(read).await??;
        let unlocated = detections.iter().filter(|detection| !detection.is_located);
        let unlocated = unlocated.flat_map(|detection| detection.sightings.clone()).collect();
        let detections: Vec<_> = detections.into_iter().filter_map(|it| self.renew(it)).collect();
        let listed: BTreeSet<_> = detections.iter().map(|detection| detection.id.clone()).collect();
        for detection in detections {
            if detection.is_located && !self.tracks.contains_key(&detection.id) {
                self.adopt(&detection, &listed);
            }
            self.pass_on(detection).await?;
        }
        self.unlocated = unlocated;
        if self.tracks.len() > TRACKS_MAX {
            self.tracks.retain(|id, _| listed.contains(id));
        }
        problems.into_iter().next().map_or(Ok(()), |problem| Err(problem.into()))
    }

    /// A zone's detections without a position share a survivor. Once a person has closed that
    /// one, a new detection is someone else, and those that were listed before are nobody.
    fn renew(&self, detection: Detection) -> Option<Detection> {
        if detection.is_located {
            return Some(detection);
        }
        let is_news = !detection.sightings.is_subset(&self.unlocated);
        let mut id = detection.id.clone();
        loop {
            match self.rescue.survivor(&id).map(|survivor| survivor.status) {
                None if !is_news => return None,
                None | Some(Status::Active) => return Some(Detection { id, ..detection }),
                Some(_) => id = derived_id(id.as_bytes(), 1),
            }
        }
    }

    /// Continues the track of a detection that has vanished from the same spot. Where that one
    /// was rescued, this is someone else.
    fn adopt(&mut self, new: &Detection, listed: &BTreeSet<String>) {
        let is_same = |(id, old): &(&String, &Report)| {
            let survivor = || self.rescue.survivor(old.id.as_deref()?);
            !listed.contains(*id)
                && old.position.metres_to(new.report.position) <= SAME_SPOT_METRES
                && survivor().is_some_and(|survivor| survivor.status == Status::Active)
        };
        let old = self.tracks.iter().find(is_same).map(|(id, _)| id.clone());
        if let Some(track) = old.and_then(|id| self.tracks.remove(&id)) {
            self.tracks.insert(new.id.clone(), track);
        }
    }

    async fn pass_on(&mut self, Detection { id, report, .. }: Detection) -> Result<(), Failure> {
        let Some(last) = self.tracks.get_mut(&id) else {
            let mut first = report.with_id(&id);
            // After this node's restart the survivor is known, and may have a person's note.
            if self.rescue.survivor(&id).is_some() {
                first.note.clear();
            }
            self.rescue.report(first.clone()).await?;
            self.tracks.insert(id, first);
            return Ok(());
        };
        let number = |confidence: Option<Fraction>| confidence.map_or(0.0, f64::from);
        let has_moved = report.position.metres_to(last.position) >= MOVE_METRES_MIN;
        let is_news =
            (number(report.confidence) - number(last.confidence)).abs() >= CONFIDENCE_CHANGE_MIN;
        let amendment = Amendment {
            source: Source::Sensor,
            triage: Some(report.triage).filter(|triage| *triage != last.triage),
            position: Some(report.position).filter(|_| has_moved),
            uncertainty: report.uncertainty.filter(|_| has_moved),
            confidence: report.confidence.filter(|_| is_news),
            ..Amendment::default()
        };
        self.rescue.amend(last.id.as_deref().unwrap_or(&id), amendment.clone()).await?;
        last.triage = report.triage;
        last.position = amendment.position.unwrap_or(last.position);
        last.confidence = amendment.confidence.or(last.confidence);
        Ok(())
    }
}

fn fetch(rescue: &Rescue, list: &str) -> Result<Vec<u8>, Failure> {
    let source: Box<dyn Read> = if list.starts_with("http://") {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .timeout_global(Some(FETCH_TIMEOUT));
        Box::new(ureq::Agent::from(config.build()).get(list).call()?.into_body().into_reader())
    } else {
        Box::new(std::fs::File::open(rescue.locate(Path::new(list)))?)
    };
    let mut bytes = Vec::new();
    if source.take(LIST_BYTES_MAX + 1).read_to_end(&mut bytes)? as u64 > LIST_BYTES_MAX {
        return Err(format!("it has more than {LIST_BYTES_MAX} bytes").into());
    }
    Ok(bytes)
}

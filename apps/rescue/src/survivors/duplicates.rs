//! Suggests survivors who may be one person. Two people can lie a metre apart, so only a person
//! can confirm it.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use muster::facts::{Facts, Record};
use rstar::RTree;
use rstar::primitives::GeomWithData;
use schemars::JsonSchema;
use serde::Serialize;

use super::record::Sighting;
use super::{Status, groups};
use crate::error::invalid;
use crate::follow::Follower;
use crate::kind::{DUPLICATES, SURVIVORS};
use crate::page::scan;
use crate::{Error, Kind, Page, Rescue, Written};

/// The uncertainty of a position that gives none: about that of a phone's GPS.
const UNCERTAINTY_DEFAULT_METRES: f64 = 5.0;
/// How many of its nearest neighbours a survivor is compared with, so that a crowd costs no more
/// for each person than a pair does.
const NEIGHBOURS_MAX: usize = 4;
/// The time between two reports that halves their score. The trapped stay where they are for long.
const HALF_LIFE: Duration = Duration::from_secs(6 * 3600);
const SCORE_MIN: f64 = 0.05;
/// With another survivor's id, names the slot that says that the two are different people.
const DISTINCT_FROM: &str = "!";

/// Two survivors who may be one person.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Suggestion {
    /// The one reported first.
    pub survivor: String,
    /// The one reported later.
    pub duplicate: String,
    /// How far apart they are.
    pub distance_m: f64,
    /// 1 for the same place and time, falling with distance and with time between the reports.
    pub score: f64,
}

impl Suggestion {
    fn cursor(&self) -> String {
        format!("{}\n{}", self.survivor, self.duplicate)
    }
}

impl Rescue {
    /// Pairs of active survivors whose positions agree within their uncertainty.
    pub fn likely_duplicates(&self, after: Option<&str>, limit: usize) -> Page<Suggestion> {
        let mut neighbours = self.0.neighbours.lock();
        let suggestions = neighbours.suggestions(self);
        let rest = suggestions.iter().filter(|(cursor, _)| Some(cursor.as_str()) > after);
        Page::of(rest.map(|(_, one)| one.clone()), limit, suggestions.len(), Suggestion::cursor)
    }

    /// Says that `duplicate` is the same person as `survivor`, under whom it is then listed.
    pub async fn confirm_duplicate(
        &self,
        survivor: &str,
        duplicate: &str,
    ) -> Result<Written, Error> {
        self.edit(&DUPLICATES, duplicate, |link| {
            self.require_two(survivor, duplicate)?;
            let grouping = self.grouping();
            let principal = grouping.principal(survivor).to_owned();
            let is_new = principal != grouping.principal(duplicate);
            Ok(is_new
                .then(|| groups::link(duplicate, link, Some(&principal)))
                .into_iter()
                .collect())
        })
        .await
    }

    /// Says that two survivors are different people. It undoes a confirmation, and the pair is
    /// not suggested again.
    pub async fn reject_duplicate(
        &self,
        survivor: &str,
        duplicate: &str,
    ) -> Result<Written, Error> {
        let grouping = self.grouping();
        let principal = grouping.principal(survivor);
        let (kept, parted) =
            if principal == duplicate { (duplicate, survivor) } else { (survivor, duplicate) };
        self.edit(&DUPLICATES, parted, |link| {
            self.require_two(kept, parted)?;
            let mut changes = vec![DUPLICATES.change(parted)];
            if principal == grouping.principal(duplicate) {
                // In a circle the principal has a link too, which would join the two again.
                let back = self.facts().record(&DUPLICATES, principal);
                changes = vec![
                    groups::link(parted, link, None),
                    groups::link(principal, back.as_ref(), None),
                ];
            }
            changes[0] = changes[0].clone().set(format!("{DISTINCT_FROM}{kept}"), Vec::new());
            Ok(changes)
        })
        .await
    }

    fn require_two(&self, one: &str, other: &str) -> Result<(), Error> {
        match [one, other].into_iter().find(|id| groups::sighting(self.facts(), id).is_none()) {
            Some(id) => Err(Error::not_found(Kind::Survivor, id)),
            None if one == other => {
                Err(invalid!("a survivor cannot be their own duplicate").into())
            }
            None => Ok(()),
        }
    }

    fn are_distinct(&self, one: &str, other: &str) -> bool {
        [(one, other), (other, one)].into_iter().any(|(one, other)| {
            let link = self.facts().record(&DUPLICATES, one);
            link.is_some_and(|link| link.latest(&format!("{DISTINCT_FROM}{other}")).is_some())
        })
    }
}

/// An active survivor's place in space, id, uncertainty and time of report.
type Spot = GeomWithData<[f64; 3], (String, f64, SystemTime)>;

/// A spatial index of active survivors, brought up to date when it is read.
pub(crate) struct Neighbours {
    follower: Follower,
    spots: BTreeMap<String, Spot>,
    tree: RTree<Spot>,
    suggestions: BTreeMap<String, Suggestion>,
}

impl Neighbours {
    pub(crate) fn new(facts: &Facts) -> Self {
        let (spots, tree, suggestions) = Default::default();
        Self { follower: Follower::new(facts), spots, tree, suggestions }
    }

    fn suggestions(&mut self, rescue: &Rescue) -> &BTreeMap<String, Suggestion> {
        if self.refresh(rescue.facts()) {
            let grouping = rescue.grouping();
            let is_listed = |spot: &&Spot| !grouping.principals.contains_key(&spot.data.0);
            self.suggestions.clear();
            for spot in self.spots.values().filter(is_listed) {
                let near = self.tree.nearest_neighbor_iter(*spot.geom()).filter(is_listed);
                let near = near.filter(|other| other.data.0 != spot.data.0).take(NEIGHBOURS_MAX);
                let likely = near.filter_map(|other| compare(spot, other));
                let open =
                    likely.filter(|pair| !rescue.are_distinct(&pair.survivor, &pair.duplicate));
                self.suggestions.extend(open.map(|pair| (pair.cursor(), pair)));
            }
        }
        &self.suggestions
    }

    /// Says whether anything changed.
    fn refresh(&mut self, facts: &Facts) -> bool {
        let Some(ids) = self.follower.changed(&[SURVIVORS, DUPLICATES]) else {
            let spots: Vec<_> = scan(facts, SURVIVORS, None).filter_map(|r| spot(&r)).collect();
            self.spots = spots.iter().map(|spot| (spot.data.0.clone(), spot.clone())).collect();
            self.tree = RTree::bulk_load(spots);
            return true;
        };
        for id in &ids {
            if let Some(old) = self.spots.remove(id) {
                self.tree.remove(&old);
            }
            if let Some(new) = facts.record(&SURVIVORS, id).as_ref().and_then(spot) {
                self.tree.insert(new.clone());
                self.spots.insert(id.clone(), new);
            }
        }
        !ids.is_empty()
    }
}

fn spot(record: &Record) -> Option<Spot> {
    let one = Sighting::read(record).filter(|one| one.status == Status::Active)?;
    let uncertainty = one.uncertainty.map_or(UNCERTAINTY_DEFAULT_METRES, f64::from);
    Some(Spot::new(
        one.position.in_space(),
        (record.key().to_owned(), uncertainty, one.reported_at),
    ))
}

fn compare(one: &Spot, other: &Spot) -> Option<Suggestion> {
    let mut pair = [&one.data, &other.data];
    pair.sort_by_key(|(id, _, reported_at)| (*reported_at, id));
    let [(survivor, radius, earlier), (duplicate, other_radius, later)] = pair;
    let squares = one.geom().iter().zip(other.geom()).map(|(a, b)| (a - b).powi(2));
    let distance = squares.sum::<f64>().sqrt();
    // Each radius is a 95 % bound. Two normal errors of one place differ by more than their
    // combined radius one time in twenty, which is where this score reaches its minimum.
    let in_space = SCORE_MIN.powf((distance / radius.hypot(*other_radius).max(0.01)).powi(2));
    let in_time = 0.5_f64.powf(later.duration_since(*earlier).ok()?.div_duration_f64(HALF_LIFE));
    let round = |value: f64| (value * 100.0).round() / 100.0;
    (in_space * in_time >= SCORE_MIN).then(|| Suggestion {
        survivor: survivor.clone(),
        duplicate: duplicate.clone(),
        distance_m: round(distance),
        score: round(in_space * in_time),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_score_falls_with_distance_and_time_and_rises_with_uncertainty() {
        let score = |metres: f64, radius: f64, hours: u64| {
            let time = |hours: u64| SystemTime::UNIX_EPOCH + Duration::from_secs(hours * 3600);
            let first = Spot::new([0.0; 3], ("b".into(), radius, time(0)));
            let second = Spot::new([metres, 0.0, 0.0], ("a".into(), radius, time(hours)));
            compare(&second, &first).map(|pair| pair.score)
        };
        assert_eq!(score(0.0, 0.0, 0), Some(1.0));
        assert_eq!(score(0.0, 2.0, 6), Some(0.5));
        assert_eq!(score(2.0, 2.0, 0), Some(0.22));
        assert_eq!(score(10.0, 2.0, 0), None);
        assert_eq!(score(10.0, 10.0, 0), Some(0.22));
        assert_eq!(score(0.0, 2.0, 48), None);
    }
}

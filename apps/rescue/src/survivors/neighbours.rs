//! The spatial index behind suggestions. A change costs only what lies around it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use muster::facts::{Facts, Record};
use rstar::RTree;
use rstar::primitives::GeomWithData;

use super::groups::{self, Grouping};
use super::record::Sighting;
use super::{Status, Suggestion};
use crate::Rescue;
use crate::follow::Follower;
use crate::kind::{DUPLICATES, SURVIVORS};
use crate::page::scan;

/// The uncertainty of a position that gives none: about that of a phone's GPS.
const UNCERTAINTY_DEFAULT_METRES: f64 = 5.0;
/// How many of its nearest neighbours a survivor is compared with, so that a crowd costs no more
/// for each person than a pair does.
const NEIGHBOURS_MAX: usize = 4;
/// The time between two reports that halves their score. The trapped stay where they are for long.
const HALF_LIFE: Duration = Duration::from_secs(6 * 3600);
/// Positions are no finer than this, whatever their uncertainty says.
const RADIUS_MIN_METRES: f64 = 0.01;
const SCORE_MIN: f64 = 0.05;

/// An active survivor's place in space, id, uncertainty and time of report.
type Spot = GeomWithData<[f64; 3], (String, f64, SystemTime)>;

/// The active survivors that are listed, brought up to date when they are read.
pub(crate) struct Neighbours {
    follower: Follower,
    grouping: Arc<Grouping>,
    spots: BTreeMap<String, Spot>,
    tree: RTree<Spot>,
    /// At least the largest uncertainty, which bounds how far a change can matter.
    radius_max: f64,
    /// The likely pairs among each survivor's nearest neighbours, for those who have any.
    pairs: BTreeMap<String, Vec<Suggestion>>,
}

impl Neighbours {
    pub(crate) fn new(facts: &Facts) -> Self {
        let (grouping, spots, tree, radius_max, pairs) = Default::default();
        Self { follower: Follower::new(facts), grouping, spots, tree, radius_max, pairs }
    }

    /// Every likely pair, once or twice.
    pub(super) fn suggestions(&mut self, rescue: &Rescue) -> Vec<Suggestion> {
        let changed = self.follower.changed(&[SURVIVORS, DUPLICATES]);
        let before = std::mem::replace(&mut self.grouping, rescue.grouping());
        let stale = match changed {
            Some(mut ids) => {
                let (old, new) = (&before.principals, &self.grouping.principals);
                let is_regrouped = |id: &&String| old.contains_key(*id) != new.contains_key(*id);
                ids.extend(old.keys().chain(new.keys()).filter(is_regrouped).cloned());
                self.update(rescue.facts(), ids)
            }
            None => self.rebuild(rescue.facts()),
        };
        for id in stale {
            let mut pairs = self.spots.get(&id).map(|spot| self.pairs_of(spot)).unwrap_or_default();
            pairs.retain(|pair| {
                !groups::are_distinct(rescue.facts(), &pair.survivor, &pair.duplicate)
            });
            match pairs.is_empty() {
                true => self.pairs.remove(&id),
                false => self.pairs.insert(id, pairs),
            };
        }
        self.pairs.values().flatten().cloned().collect()
    }

    fn pairs_of(&self, spot: &Spot) -> Vec<Suggestion> {
        let near = self.tree.nearest_neighbor_iter(*spot.geom()).filter(|other| *other != spot);
        near.take(NEIGHBOURS_MAX).filter_map(|other| compare(spot, other)).collect()
    }

    /// Reads everyone again, and returns them all.
    fn rebuild(&mut self, facts: &Facts) -> BTreeSet<String> {
        let spots: Vec<_> = scan(facts, SURVIVORS, None).filter_map(|it| self.spot(&it)).collect();
        self.spots = spots.iter().map(|spot| (spot.data.0.clone(), spot.clone())).collect();
        self.tree = RTree::bulk_load(spots);
        self.pairs.clear();
        self.spots.keys().cloned().collect()
    }

    /// Reads `ids` again, and returns them with all whose pairs they can affect.
    fn update(&mut self, facts: &Facts, mut ids: BTreeSet<String>) -> BTreeSet<String> {
        let mut places = Vec::new();
        for id in &ids {
            if let Some(old) = self.spots.remove(id) {
                places.push(*old.geom());
                self.tree.remove(&old);
            }
            if let Some(new) = facts.record(&SURVIVORS, id).and_then(|record| self.spot(&record)) {
                places.push(*new.geom());
                self.tree.insert(new.clone());
                self.spots.insert(id.clone(), new);
            }
        }
        let reach_squared = 2.0 * self.radius_max.max(RADIUS_MIN_METRES).powi(2);
        for place in places {
            let near = self.tree.locate_within_distance(place, reach_squared);
            ids.extend(near.map(|spot| spot.data.0.clone()));
        }
        ids
    }

    fn spot(&mut self, record: &Record) -> Option<Spot> {
        let is_listed = !self.grouping.principals.contains_key(record.key());
        let one = Sighting::read(record).filter(|one| is_listed && one.status == Status::Active)?;
        let radius = one.uncertainty.map_or(UNCERTAINTY_DEFAULT_METRES, f64::from);
        self.radius_max = self.radius_max.max(radius);
        Some(Spot::new(one.position.in_space(), (record.key().to_owned(), radius, one.reported_at)))
    }
}

fn compare(one: &Spot, other: &Spot) -> Option<Suggestion> {
    let mut pair = [&one.data, &other.data];
    pair.sort_by_key(|(id, _, reported_at)| (*reported_at, id));
    let [(survivor, radius, earlier), (duplicate, other_radius, later)] = pair;
    let squares = one.geom().iter().zip(other.geom()).map(|(a, b)| (a - b).powi(2));
    let distance = squares.sum::<f64>().sqrt();
    // Each radius is a 95 % bound. Two normal errors of one place differ by more than their
    // combined radius one time in twenty, which is where this score reaches its minimum.
    let in_space =
        SCORE_MIN.powf((distance / radius.hypot(*other_radius).max(RADIUS_MIN_METRES)).powi(2));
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

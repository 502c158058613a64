//! Survivors that a person has confirmed to be one and the same.
//!
//! A confirmation is a link in a record of its own. It changes neither survivor's record, so
//! taking it back restores both exactly.

use std::collections::BTreeMap;
use std::sync::Arc;

use muster::facts::{Change, Dot, Facts, Record};

use super::record::Sighting;
use super::{Amendment, Source, Status};
use crate::follow::Follower;
use crate::kind::{DUPLICATES, SURVIVORS};
use crate::page::scan;
use crate::slots::{Edit, Slot, Slots, join};
use crate::{Fraction, Position};

/// The survivor that this one repeats.
pub(super) const SAME_AS: Slot<String> = Slot::new("o");
/// The duplicate's assessments that a person had seen when reassessing the group.
const ASSESSMENTS_SEEN: Slot<Vec<Dot>> = Slot::new("t");
/// The duplicate's verdicts that a person had seen when giving the group a status.
const VERDICTS_SEEN: Slot<Vec<Dot>> = Slot::new("x");

/// The weight of a sighting that gives no confidence.
const WEIGHT_DEFAULT: f64 = 0.5;
/// Keeps a mean of sightings with no confidence at all defined.
const WEIGHT_MIN: f64 = 0.0001;

/// Which survivors stand for which others.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Grouping {
    pub(super) principals: BTreeMap<String, String>,
    duplicates: BTreeMap<String, Vec<String>>,
    links: BTreeMap<String, String>,
}

impl Grouping {
    /// Follows each link to its end. Of links in a circle, which concurrent confirmations can
    /// make, the lowest id is the end.
    pub(super) fn new(links: &BTreeMap<String, String>) -> Self {
        let mut grouping = Self { links: links.clone(), ..Self::default() };
        for id in links.keys() {
            let (mut path, mut end) = (vec![id], id);
            while let Some(next) = links.get(end) {
                if let Some(start) = path.iter().position(|seen| *seen == next) {
                    end = path[start..].iter().min().unwrap_or(&next);
                    break;
                }
                path.push(next);
                end = next;
            }
            if end != id {
                grouping.principals.insert(id.clone(), end.clone());
                grouping.duplicates.entry(end.clone()).or_default().push(id.clone());
            }
        }
        grouping
    }

    /// The survivor under which `id` is listed.
    pub(super) fn principal<'a>(&'a self, id: &'a str) -> &'a str {
        self.principals.get(id).map_or(id, String::as_str)
    }

    /// Whether the links from `id` to its principal lead through `other`.
    pub(super) fn leads_through(&self, id: &str, other: &str) -> bool {
        let next =
            |at: &&str| self.principals.get(*at).and(self.links.get(*at)).map(String::as_str);
        std::iter::successors(Some(id), next).any(|at| at == other)
    }

    pub(super) fn duplicates(&self, id: &str) -> &[String] {
        self.duplicates.get(id).map_or(&[], Vec::as_slice)
    }
}

/// Keeps the [`Grouping`] current.
pub(crate) struct Groups {
    follower: Follower,
    grouping: Arc<Grouping>,
    /// Whether a link names a survivor who has not arrived here yet.
    waiting: bool,
}

impl Groups {
    pub(crate) fn new(facts: &Facts) -> Self {
        Self { follower: Follower::new(facts), grouping: Arc::default(), waiting: false }
    }

    pub(super) fn current(&mut self, facts: &Facts) -> Arc<Grouping> {
        let watched = if self.waiting { &[DUPLICATES, SURVIVORS][..] } else { &[DUPLICATES] };
        if self.follower.changed(watched).is_none_or(|keys| !keys.is_empty()) {
            let link = |record: Record| {
                Some((record.key().to_owned(), Slots::new(&record, &SAME_AS).latest(&SAME_AS)?))
            };
            let mut links: BTreeMap<_, _> =
                scan(facts, DUPLICATES, None).filter_map(link).collect();
            // A confirmation takes back the rejections that it has seen, and loses to the rest.
            links.retain(|id, other| !are_distinct(facts, id, other));
            let all = links.len();
            // Nobody may be folded into a survivor that cannot be shown.
            links.retain(|id, other| sighting(facts, id).and(sighting(facts, other)).is_some());
            self.waiting = links.len() < all;
            self.grouping = Arc::new(Grouping::new(&links));
        }
        self.grouping.clone()
    }
}

pub(super) fn sighting(facts: &Facts, id: &str) -> Option<Sighting> {
    Sighting::read(&facts.record(&SURVIVORS, id)?)
}

/// The slot in a survivor's link that says that `other` is a different person.
pub(super) fn distinct_from(other: &str) -> String {
    format!("!{other}")
}

pub(super) fn is_rejected(facts: &Facts, id: &str, other: &str) -> bool {
    facts.record(&DUPLICATES, id).is_some_and(|link| link.latest(&distinct_from(other)).is_some())
}

pub(super) fn are_distinct(facts: &Facts, one: &str, other: &str) -> bool {
    is_rejected(facts, one, other) || is_rejected(facts, other, one)
}

/// Folds duplicates, each with its link, into their principal.
pub(super) fn fuse(principal: Sighting, duplicates: &[(Sighting, Record)]) -> Sighting {
    if duplicates.is_empty() {
        return principal;
    }
    let all = || [&principal].into_iter().chain(duplicates.iter().map(|(sighting, _)| sighting));
    let is_seen = |link: &Record, slot: &Slot<Vec<Dot>>, dots: &[Dot]| {
        Slots::new(link, &SAME_AS)
            .values(slot)
            .any(|seen| dots.iter().all(|dot| seen.contains(dot)))
    };
    let triages =
        duplicates.iter().filter(|(one, link)| !is_seen(link, &ASSESSMENTS_SEEN, &one.assessments));
    let statuses =
        duplicates.iter().filter(|(one, link)| !is_seen(link, &VERDICTS_SEEN, &one.verdicts));
    let weight = |one: &Sighting| one.confidence.map_or(WEIGHT_DEFAULT, f64::from).max(WEIGHT_MIN);
    let doubts =
        all().filter_map(|one| one.confidence).map(|confidence| 1.0 - f64::from(confidence));
    Sighting {
        position: Position::mean(all().map(|one| (one.position, weight(one)))),
        triage: triages.map(|(one, _)| one.triage).fold(principal.triage, Ord::min),
        status: statuses.map(|(one, _)| one.status).fold(principal.status, Status::min),
        confidence: doubts.reduce(|a, b| a * b).map(|doubt| Fraction::nearest(1.0 - doubt)),
        uncertainty: all().filter_map(|one| one.uncertainty).min(),
        distrusted: all().any(|one| one.distrusted),
        note: join(all().map(|one| one.note.clone())),
        assessed_at: all().map(|one| one.assessed_at).fold(principal.assessed_at, Ord::max),
        ..principal.clone()
    }
}

/// Makes a person's amendment of a principal replace what they saw of one of its duplicates.
pub(super) fn overrule(link: &Record, duplicate: &Sighting, amendment: &Amendment) -> Change {
    let reassessed = amendment.triage.filter(|_| amendment.source == Source::Person);
    Edit::new(DUPLICATES.change(link.key()), Some(link))
        .update(&ASSESSMENTS_SEEN, reassessed.and(Some(&duplicate.assessments)))
        .update(&VERDICTS_SEEN, amendment.status.and(Some(&duplicate.verdicts)))
        .finish()
}

/// Links `id` to another survivor or to none, and forgets what was overruled.
pub(super) fn link(id: &str, link: Option<&Record>, same_as: Option<&String>) -> Change {
    let edit =
        Edit::new(DUPLICATES.change(id), link).clear(&ASSESSMENTS_SEEN).clear(&VERDICTS_SEEN);
    edit.clear(&SAME_AS).assert(&SAME_AS, same_as).finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chains_and_circles_leave_exactly_one_principal() {
        let links = [("c", "b"), ("b", "a"), ("x", "y"), ("y", "x"), ("w", "y"), ("s", "s")];
        let grouping = Grouping::new(&links.map(|(from, to)| (from.into(), to.into())).into());
        assert_eq!(grouping.duplicates("a"), ["b", "c"]);
        assert_eq!(grouping.duplicates("x"), ["w", "y"]);
        assert_eq!([grouping.principal("x"), grouping.principal("s")], ["x", "s"]);
    }
}

//! Suggests survivors who may be one person. Two people can lie a metre apart, so only a person
//! can confirm it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::groups;
use crate::error::invalid;
use crate::kind::DUPLICATES;
use crate::{Error, Kind, Page, Rescue, Written};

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
        let pairs = self.0.neighbours.lock().suggestions(self);
        let pairs: BTreeMap<_, _> = pairs.into_iter().map(|pair| (pair.cursor(), pair)).collect();
        let total = pairs.len();
        let rest = pairs.into_iter().filter(|(cursor, _)| Some(cursor.as_str()) > after);
        Page::of(rest.map(|(_, pair)| pair), limit, total, Suggestion::cursor)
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
            if principal == grouping.principal(duplicate) {
                return Ok(Vec::new());
            }
            let pairs = [(duplicate, &*principal), (&*principal, duplicate)].into_iter();
            let withdrawals = pairs
                .filter(|(id, other)| groups::is_rejected(self.facts(), id, other))
                .map(|(id, other)| DUPLICATES.change(id).clear(groups::distinct_from(other)));
            Ok(withdrawals.chain([groups::link(duplicate, link, Some(&principal))]).collect())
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
        let (kept, parted) = if grouping.leads_through(survivor, duplicate) {
            (duplicate, survivor)
        } else {
            (survivor, duplicate)
        };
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
            changes[0] = changes[0].clone().set(groups::distinct_from(kept), Vec::new());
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
}

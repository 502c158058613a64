//! Tells people what became of the decisions that were made apart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::broadcast::Receiver;

use super::audit::{AuditItem, Conflict, Dossier, review_slot};
use super::claim::Refusal;
use super::provisional::PROVISIONAL;
use super::{Resource, Shared, steward};

/// How long the losing side's status shows that it lost. The audit keeps it for good.
const OVERTURNED_SHOWN_FOR: Duration = Duration::from_secs(3600);

impl Shared {
    pub(super) fn audit(&self) -> Vec<AuditItem> {
        let resources = self.resources(None);
        let items = resources.iter().flat_map(|resource| self.dossier(resource, |it| it.items()));
        let mut items: Vec<_> = items.collect();
        items.sort_by(|a, b| (a.at(), a.id()).cmp(&(b.at(), b.id())));
        items
    }

    pub(super) fn conflicts(&self, resource: &Resource) -> Vec<Conflict> {
        if self.facts.record(&PROVISIONAL, &resource.key()).is_none() {
            return Vec::new();
        }
        self.dossier(resource, |dossier| dossier.conflicts())
    }

    pub(super) async fn review(&self, id: &str) -> Result<Option<Conflict>, Refusal> {
        let find =
            |resource: &Resource| self.conflicts(resource).into_iter().find(|it| it.id == id);
        let Some(conflict) = self.resources(None).iter().find_map(find) else { return Ok(None) };
        let resource = Resource::new(conflict.kind, conflict.resource);
        if conflict.reviewed_by.is_none() {
            let slot = review_slot(conflict.loser_token);
            self.facts.write(PROVISIONAL.change(resource.key()).set(slot, Bytes::new())).await?;
        }
        Ok(find(&resource))
    }

    /// Raises an event and the warnings for each conflict that is new or has changed.
    pub(super) async fn report_conflicts(self: Arc<Self>, mut changes: Receiver<Resource>) {
        let mut told = BTreeMap::new();
        for resource in self.resources(None) {
            for conflict in self.conflicts(&resource) {
                // The last start may have ended before anyone read the warning.
                let token = self.local_holder(&resource).map(|claim| claim.token);
                self.warn(&conflict, token.is_some() && token == conflict.winner_token);
                told.insert(conflict.id.clone(), conflict);
            }
        }
        loop {
            let resources = steward::changed(&self, &mut changes).await;
            for conflict in resources.iter().flat_map(|resource| self.conflicts(resource)) {
                if told.insert(conflict.id.clone(), conflict.clone()).as_ref() != Some(&conflict) {
                    self.warn(&conflict, true);
                    _ = self.conflicts.send(conflict);
                }
            }
        }
    }

    fn warn(&self, conflict: &Conflict, is_news: bool) {
        let Conflict { id, kind, resource, winner, loser, .. } = conflict;
        let (health, name) =
            (self.context.health(), self.context.credentials().certificate().name());
        let lost_here = loser == name || conflict.loser_nodes.contains(name);
        if conflict.reviewed_by.is_some() {
            health.clear("decision-overturned", id);
        } else if is_news && lost_here && winner != loser {
            let message = format!(
                "the provisional grant of {kind} {resource} to {loser} was overturned in favour of {winner}"
            );
            health.warn_for("decision-overturned", id, message, OVERTURNED_SHOWN_FOR);
        }
        if conflict.needs_review {
            let message = format!(
                "{kind} {resource} went to both {winner} and {loser}, which cannot be undone; \
                 find out what each did, then mark conflict {id} as reviewed"
            );
            health.warn("conflict-needs-review", id, message);
        } else {
            health.clear("conflict-needs-review", id);
        }
    }

    fn dossier<T>(&self, resource: &Resource, read: impl FnOnce(&Dossier<'_>) -> T) -> T {
        let mut finals = self.published(resource);
        for council in self.councils.values() {
            let ledger = council.machine.ledger();
            finals.extend(ledger.history(resource).map(|it| (it.version, it.clone())));
        }
        read(&Dossier {
            resource,
            finals: finals.into_values().collect(),
            record: self.facts.record(&PROVISIONAL, &resource.key()).as_ref(),
            irreversible: self.authority.is_irreversible(resource),
            roster: self.context.roster(),
        })
    }
}

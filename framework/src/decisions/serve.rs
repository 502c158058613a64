//! Decides the requests that reach this node.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::claim::{Outcome, Refusal, check_name};
use super::council::Council;
use super::format::encode;
use super::ledger::{Order, Owner, Verb};
use super::provisional::{Grounds, PROVISIONAL, Position, SLOT};
use super::regions::FINALS;
use super::route::{Ask, Letter};
use super::{Claim, Resource, Shared, Standing};
use crate::NodeId;
use crate::facts::{Change, Entry, Record, Version, WriteError};
use crate::net::{Inbox, Reply};

/// Beyond this many requests from other nodes at once, more are turned away to try again.
const SERVING_MAX: usize = 1024;
const SERVING_TIME_MAX: Duration = Duration::from_secs(600);

impl Shared {
    pub(super) async fn serve_all(self: Arc<Self>, mut inbox: Inbox) {
        let places = Arc::new(Semaphore::new(SERVING_MAX));
        while let Some(message) = inbox.recv().await {
            let Some(reply) = message.reply else { continue };
            let Ok(place) = places.clone().try_acquire_owned() else {
                answer(reply, Err(Refusal::Elsewhere), &[]);
                continue;
            };
            let shared = self.clone();
            self.context.spawn(async move {
                shared.serve_letter(message.from, &message.bytes, reply).await;
                drop(place);
            });
        }
    }

    pub(super) async fn serve(&self, ask: &Ask, deadline: Instant) -> Outcome {
        let Ask { resource, verb, standing, grounds } = ask;
        let owner = self.owner(resource).0;
        if *standing == Standing::Final {
            let council = self.councils.get(&owner).filter(|_| self.is_linearizable());
            let council = council.ok_or(Refusal::Elsewhere)?;
            let outcome = self.serve_final(council, &owner, ask, deadline).await;
            self.publish(resource).await;
            return outcome;
        }
        if self.deputy(&owner, resource) != Some(self.context.id()) {
            return Err(Refusal::Elsewhere);
        }
        let Some(verb) = verb else { return Ok(self.local_holder(resource)) };
        let outcome = self.decide_provisionally(resource, verb, *grounds).await;
        if matches!(outcome, Err(Refusal::Refused(_))) && !self.is_linearizable() {
            // The disk refused. A write of its own shows that to the plugin, which may step down.
            let soon = deadline.min(Instant::now() + self.patience() / 10);
            self.home().commit_nothing(soon).await;
        }
        let claim = outcome?;
        if !self.is_linearizable() {
            // The decision is a fact already, so it may take effect whatever the plugin says.
            let entries = self.latest_provisional(resource);
            self.home().commit(&entries, deadline).await.map_err(|_| Refusal::OutcomeUnknown)?;
        }
        Ok(claim)
    }

    pub(super) async fn decide_provisionally(
        &self,
        resource: &Resource,
        verb: &Verb,
        grounds: Grounds,
    ) -> Outcome {
        let _lock = self.facts.lock(&PROVISIONAL, &resource.key()).await;
        let position = self.position(resource);
        // A quorum elsewhere may know better: the token may be current, or the claim final by now.
        if let Verb::Release { token } = verb
            && self.is_linearizable()
            && !position.is_provisional(*token)
        {
            return Err(Refusal::NoQuorum);
        }
        let (outcome, decision) = position.decide(verb, grounds, self.context.id());
        if let Some(decision) = decision {
            self.facts.write(decision.change(resource)).await?;
        }
        // For the same reason, what is said here about a final claim is not the last word.
        let doubted = |claim| Claim { standing: Standing::Provisional, ..claim };
        match outcome {
            Err(Refusal::Held(claim)) => Err(Refusal::Held(doubted(claim))),
            outcome => outcome.map(|claim| claim.map(doubted)),
        }
    }

    /// Makes final whatever was decided about a resource while apart.
    pub(super) async fn settle(&self, resource: &Resource, deadline: Instant) -> Outcome {
        let owner = self.owner(resource).0;
        match (self.position(resource).unsettled(), self.councils.get(&owner)) {
            (Some(verb), Some(council)) => {
                let order = self.order(resource, &owner, verb, self.context.id())?;
                council.order(order, deadline).await
            }
            _ => Ok(None),
        }
    }

    /// Whether the ledgers here hold a decision that other groups need and cannot see.
    pub(super) fn has_unpublished(&self, resource: &Resource) -> bool {
        !self.unpublished(resource).is_empty()
    }

    pub(super) async fn publish(&self, resource: &Resource) {
        if self.has_unpublished(resource) {
            let _lock = self.facts.lock(&FINALS, &resource.key()).await;
            // The steward tries again for as long as anything is unpublished.
            _ = self.facts.write_all(self.unpublished(resource)).await;
        }
    }

    /// The entry of the last final decision that is a fact.
    pub(super) fn latest_published(&self, resource: &Resource) -> Vec<Entry> {
        let slot = self.published(resource).into_keys().next_back().map(|it| it.to_string());
        let record = self.facts.record(&FINALS, &resource.key());
        record
            .zip(slot)
            .map(|(record, slot)| entries(&record, record.latest(&slot)))
            .unwrap_or_default()
    }

    async fn serve_letter(&self, from: NodeId, bytes: &[u8], reply: Reply) {
        let Some((ask, limit)) = self.open::<(Ask, Duration)>(bytes).await else {
            let why = "the deciding node could not read the request";
            return answer(reply, Err(Refusal::Refused(why.into())), &[]);
        };
        if let Err(refusal) = self.admit(&ask, from) {
            return answer(reply, Err(refusal), &[]);
        }
        // The rest of the time is for the way back.
        let deadline = Instant::now() + limit.min(SERVING_TIME_MAX) * 9 / 10;
        let outcome = self.serve(&ask, deadline).await;
        let entries = match ask.standing {
            Standing::Final => self.latest_published(&ask.resource),
            Standing::Provisional if ask.verb.is_some() && outcome.is_ok() => {
                self.latest_provisional(&ask.resource)
            }
            Standing::Provisional => Vec::new(),
        };
        answer(reply, outcome, &entries);
    }

    fn admit(&self, ask: &Ask, from: NodeId) -> Result<(), Refusal> {
        ask.resource.check()?;
        let tier = self.context.roster().get(from).map(|certificate| certificate.subject().tier);
        let honest = ask.grounds.by == from && Some(ask.grounds.tier) == tier;
        match &ask.verb {
            _ if !honest => Err(Refusal::Invalid("the request names another node or tier".into())),
            Some(Verb::Claim { holder, .. }) => {
                check_name("a holder", holder, Resource::NAME_BYTES_MAX)
            }
            Some(Verb::Ratify { .. }) => Err(Refusal::Invalid("only a group ratifies".into())),
            Some(Verb::Cede { to }) if !self.regions.owners().any(|owner| owner == *to) => {
                Err(Refusal::Invalid("the deciding node knows no such region".into()))
            }
            _ => Ok(()),
        }
    }

    async fn serve_final(
        &self,
        council: &Council,
        owner: &Owner,
        ask: &Ask,
        deadline: Instant,
    ) -> Outcome {
        let resource = &ask.resource;
        let verb = match ask.verb.clone() {
            None => {
                council.barrier(deadline).await?;
                let moved = self.owner(resource).0 != *owner;
                return if moved {
                    Err(Refusal::Elsewhere)
                } else {
                    Ok(self.position(resource).claim(false))
                };
            }
            // Only the fleet's group gives a resource to a region.
            Some(Verb::Cede { to }) if owner.is_some() && to != *owner => Verb::Cede { to: None },
            Some(verb) => verb,
        };
        // A provisional holder that nobody opposed comes before whoever asks now.
        if let Err(Refusal::NoQuorum | Refusal::OutcomeUnknown) =
            self.settle(resource, deadline).await
        {
            return Err(Refusal::NoQuorum);
        }
        council.order(self.order(resource, owner, verb, ask.grounds.by)?, deadline).await
    }

    fn order(
        &self,
        resource: &Resource,
        asked: &Owner,
        verb: Verb,
        by: NodeId,
    ) -> Result<Order, Refusal> {
        let (owner, known) = self.owner(resource);
        let at = self.context.clock().now();
        let order = Order { resource: resource.clone(), verb, owner, known, by, at, epoch: 0 };
        if order.owner == *asked { Ok(order) } else { Err(Refusal::Elsewhere) }
    }

    fn unpublished(&self, resource: &Resource) -> Vec<Change> {
        if self.regions.is_empty() {
            return Vec::new();
        }
        let (published, mut changes) = (self.published(resource), Vec::new());
        for council in self.councils.values() {
            let ledger = council.machine.ledger();
            let missing =
                ledger.history(resource).filter(|it| !published.contains_key(&it.version));
            changes.extend(missing.map(|decision| {
                FINALS.change(resource.key()).set(decision.version.to_string(), encode(decision))
            }));
        }
        changes
    }

    /// The entry of the provisional decision that stands.
    fn latest_provisional(&self, resource: &Resource) -> Vec<Entry> {
        let Some(record) = self.facts.record(&PROVISIONAL, &resource.key()) else {
            return Vec::new();
        };
        let winner = Position::new(None, Some(&record)).winner().map(encode).unwrap_or_default();
        entries(&record, record.versions(SLOT).into_iter().find(|it| it.value() == winner))
    }
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        Self::Refused(error.to_string())
    }
}

fn entries(record: &Record, version: Option<Version<'_>>) -> Vec<Entry> {
    let dot = version.map(|version| version.dot());
    record.entries().iter().filter(|entry| Some(entry.dot()) == dot).cloned().collect()
}

fn answer(reply: Reply, outcome: Outcome, entries: &[Entry]) {
    reply.send(encode(&Letter { body: outcome, entries: Entry::encode_all(entries) }));
}

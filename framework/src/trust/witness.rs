//! Judges the neighbours' claims, and follows what all witnesses have said.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;

use super::evidence::{self, OPINIONS, Opinion, Verdict};
use super::{Reputations, Shared, Trust, exposure};
use crate::NodeId;
use crate::facts::{Changed, Collection, DECREES, Entry, Record};

/// How long new evidence is gathered before reputations are computed again.
const RECOMPUTE_DELAY: Duration = Duration::from_millis(200);

/// An application's check of a neighbour's claim against what this node senses itself.
pub trait Plausibility: Send + 'static {
    /// The verdict, or `None` where this node cannot tell.
    fn judge(&mut self, observation: &Observation) -> Option<Verdict>;
}

impl<F: FnMut(&Observation) -> Option<Verdict> + Send + 'static> Plausibility for F {
    fn judge(&mut self, observation: &Observation) -> Option<Verdict> {
        self(observation)
    }
}

/// A neighbour's write, which has just arrived.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Observation {
    /// The neighbour.
    pub writer: NodeId,
    /// What it wrote, as a record of that one write.
    pub claim: Record,
}

impl Trust {
    /// From now on, judges each write that a direct neighbour makes to `collection`. Every
    /// verdict is a signed fact, so on a radio the check should speak rarely.
    pub fn validate(&self, collection: Collection, mut check: impl Plausibility) {
        self.0.state.lock().checks_claims = true;
        let (shared, mut changes) = (self.0.clone(), self.0.facts.subscribe());
        let context =
            shared.context.child(format!("the plausibility check of {}", collection.name()));
        context.spawn(async move {
            // Claims missed by lagging are too old to judge.
            while let Ok(changed) = next(&mut changes).await {
                let Some(entry) = changed.as_ref().and_then(Changed::arrival) else { continue };
                let writer = entry.dot().writer.node;
                if entry.collection() == collection.name()
                    && shared.messenger.neighbours().borrow().contains_key(&writer)
                {
                    let observation = Observation { writer, claim: shared.facts.alone(entry) };
                    if let Some(verdict) = check.judge(&observation) {
                        shared.testify(&collection, entry, verdict).await;
                    }
                }
            }
        });
    }

    /// Reads the stored evidence now, and keeps up with new evidence from then on.
    pub(super) fn follow_evidence(&self) {
        let (shared, mut changes) = (self.0.clone(), self.0.facts.subscribe());
        shared.read_all_evidence();
        shared.publish_reputations();
        self.0.context.spawn(async move {
            let mut due = None;
            loop {
                let changed = match due {
                    Some(due) => tokio::time::timeout_at(due, next(&mut changes)).await.ok(),
                    None => Some(next(&mut changes).await),
                };
                let news = match changed {
                    Some(Ok(Some(changed))) => {
                        changed.arrival().is_some_and(|entry| shared.read_evidence(entry))
                    }
                    Some(Ok(None)) => {
                        shared.state.lock().is_stale = true;
                        true
                    }
                    Some(Err(_)) => return,
                    None => false,
                };
                let now = tokio::time::Instant::now();
                if due.take_if(|due| *due <= now).is_some() {
                    if shared.state.lock().is_stale {
                        shared.read_all_evidence();
                    }
                    shared.publish_reputations();
                } else if news {
                    due.get_or_insert(now + RECOMPUTE_DELAY);
                }
            }
        });
    }
}

impl Shared {
    /// The nodes whose claims too few trusted witnesses have confirmed lately. Where nothing
    /// checks claims, there are none.
    pub(super) fn uncorroborated(&self) -> BTreeSet<NodeId> {
        let (state, reputations) = (self.state.lock(), self.facts.reputations());
        let since = self
            .context
            .clock()
            .now()
            .saturating_sub(self.config.quorum.corroborated_within)
            .as_secs();
        let corroborated = |node: NodeId| {
            let opinions = state.opinions.range((node, NodeId(0))..=(node, NodeId(u16::MAX)));
            let confirming = opinions.filter(|((_, witness), opinion)| {
                *witness != node
                    && opinion.confirmed_at >= Some(since)
                    && !reputations.of(*witness).is_distrusted()
            });
            confirming.count() >= self.config.confirmations
        };
        self.context
            .roster()
            .ids()
            .into_iter()
            .filter(|node| state.checks_claims && !corroborated(*node))
            .collect()
    }

    async fn testify(&self, collection: &Collection, claim: &Entry, verdict: Verdict) {
        let (witness, subject) = (self.context.id(), claim.dot().writer.node);
        let _lock = self.facts.lock(&OPINIONS, &subject.to_string()).await;
        let old = Opinion::get(&self.facts, witness, subject);
        let renewal = self.config.quorum.corroborated_within / 4;
        let new = Opinion::after(old, verdict, self.context.clock().now(), renewal);
        let mut changes =
            vec![evidence::verdict_change(witness, collection, claim.key(), claim.dot(), verdict)];
        changes.extend((old != Some(new)).then(|| new.change(witness, subject)));
        // The journal reports a failing disk, and a verdict that is lost counts for neither side.
        let _ = self.facts.write_all(changes).await;
    }

    /// Takes in one new entry. Returns whether it may change a reputation.
    fn read_evidence(&self, entry: &Entry) -> bool {
        if entry.collection() == DECREES.name() {
            self.state.lock().is_stale = true;
            return true;
        }
        if entry.collection() == OPINIONS.name() {
            let record = self.facts.record(&OPINIONS, entry.key());
            let Some((pair, opinion)) = record.as_ref().and_then(Opinion::parse) else {
                return false;
            };
            // A revoked node's opinions may be a thief's.
            let roster = self.context.roster();
            let known = roster.signer(pair.0).is_some() && roster.get(pair.1).is_some();
            return known
                && self.state.lock().opinions.insert(pair, opinion).map(|old| old.reputation)
                    != Some(opinion.reputation);
        }
        let Some(exposure) = exposure::find(&self.facts, self.context.roster(), entry) else {
            return false;
        };
        let name = self.context.roster().name(exposure.node());
        let message = format!(
            "{name} has signed two different {}, so nothing that it says is believed",
            exposure.what()
        );
        self.context.health().warn("equivocation", &name, message);
        self.state.lock().exposures.entry(exposure.node()).or_insert(exposure);
        true
    }

    fn read_all_evidence(&self) {
        {
            let (mut state, roster) = (self.state.lock(), self.context.roster());
            state.is_stale = false;
            state.opinions.retain(|(_, witness), _| !roster.is_revoked(*witness));
            // Half of the pair may now be withheld.
            state.exposures.retain(|node, _| !roster.is_revoked(*node));
        }
        let evidence = self.facts.select(|entry| entry.handling().authority);
        evidence.iter().for_each(|entry| _ = self.read_evidence(entry));
    }

    fn publish_reputations(&self) {
        let state = self.state.lock();
        let opinions = state
            .opinions
            .iter()
            .map(|(&(subject, witness), opinion)| (subject, witness, opinion.reputation));
        let reputations =
            Reputations::compute(opinions, &state.exposures.keys().copied().collect::<Vec<_>>());
        drop(state);
        for certificate in self.context.roster().certificates() {
            let name = certificate.name();
            if reputations.of(certificate.id()).is_distrusted() {
                let message = format!("{name} is distrusted; its reports are kept, but flagged");
                self.context.health().warn("distrusted", name, message);
            } else {
                self.context.health().clear("distrusted", name);
            }
        }
        for node in self.context.roster().revoked() {
            self.context.health().clear("distrusted", &self.context.roster().name(node));
        }
        self.facts.set_reputations(reputations);
    }
}

/// The next change, or `None` where some were missed.
async fn next(
    changes: &mut tokio::sync::broadcast::Receiver<Changed>,
) -> Result<Option<Changed>, RecvError> {
    match changes.recv().await {
        Err(RecvError::Lagged(_)) => Ok(None),
        received => received.map(Some),
    }
}

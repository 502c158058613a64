//! Takes a request to the node that can decide it.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::claim::{Outcome, Refusal};
use super::format::{decode, encode};
use super::ledger::{Owner, Verb};
use super::provisional::Grounds;
use super::{Claim, Resource, Shared, Standing};
use crate::facts::Entry;
use crate::identity::Tier;
use crate::net::NetError;
use crate::{NodeId, Priority};

/// The least time that a request is given.
const PATIENCE_MIN: Duration = Duration::from_secs(5);
/// A request and its commit take a few frames on each hop, and some of those are lost.
const PATIENCE_FRAMES: u32 = 100;
const FRAME_BYTES: usize = 200;
/// How often, within its time, a request looks again for a node to take it.
const LOOKS_MAX: u32 = 200;

/// A request as the deciding node gets it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Ask {
    pub(super) resource: Resource,
    /// `None` reads the claim.
    pub(super) verb: Option<Verb>,
    pub(super) standing: Standing,
    pub(super) grounds: Grounds,
}

/// A request that was carried out.
pub(super) struct Answer {
    /// The claim that stands after it.
    pub(super) claim: Option<Claim>,
    pub(super) standing: Standing,
}

/// A message with the entries that its reader needs and may not have yet.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Letter<T> {
    pub(super) body: T,
    pub(super) entries: Bytes,
}

impl Shared {
    pub(super) async fn ask(
        &self,
        resource: &Resource,
        verb: Option<Verb>,
        priority: Priority,
        accepts_provisional: bool,
    ) -> Result<Answer, Refusal> {
        resource.check()?;
        let standing = if self.is_linearizable() { Standing::Final } else { Standing::Provisional };
        let mut ask =
            Ask { resource: resource.clone(), verb, standing, grounds: self.grounds(priority) };
        let claim = if standing == Standing::Final {
            self.pursue(&mut ask, accepts_provisional).await?
        } else if ask.verb.is_none() {
            self.read_from_leader(&ask).await
        } else if self.authority.tier(resource) == Tier::Command {
            let why = "a decision of tier command must be final, and this profile makes none";
            return Err(Refusal::Refused(why.into()));
        } else {
            self.pursue(&mut ask, true).await?
        };
        Ok(Answer { claim, standing: ask.standing })
    }

    pub(super) async fn transfer(&self, resource: &Resource, region: &str) -> Result<(), Refusal> {
        let to = Some(region.to_owned());
        if !self.regions.owners().any(|owner| owner == to) {
            return Err(Refusal::Invalid(format!("no region called {region} has a group")));
        }
        if let Some(named) = self.regions.named_in(resource).filter(|named| named != region) {
            return Err(Refusal::Invalid(format!("its name ties the resource to region {named}")));
        }
        if self.owner(resource).0 != to && !self.has_quorum(&None) {
            return Err(Refusal::NoQuorum);
        }
        // One step up to the fleet, and one down.
        for _ in 0..2 {
            self.ask(resource, Some(Verb::Cede { to: to.clone() }), Priority::Mission, false)
                .await?;
            if self.owner(resource).0 == to {
                return Ok(());
            }
        }
        Err(Refusal::Refused("the resource was handed to another region meanwhile".into()))
    }

    pub(super) fn grounds(&self, priority: Priority) -> Grounds {
        let tier = self.context.credentials().certificate().subject().tier;
        Grounds { by: self.context.id(), priority, tier, by_lot: false }
    }

    /// How long a request may take.
    pub(super) fn patience(&self) -> Duration {
        let frames = self.messenger.links().iter().map(|link| link.transit(FRAME_BYTES));
        let leader = self.home().leadership.borrow().leader.filter(|it| *it != self.context.id());
        // A gateway's fastest link may not be the one that leads to the leader.
        let to_leader = leader.map(|leader| self.messenger.round_trip(leader) / 3);
        (frames.min().max(to_leader).unwrap_or_default() * PATIENCE_FRAMES).max(PATIENCE_MIN)
    }

    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.patience()
    }

    /// Tries until someone answers, or the time is up.
    async fn pursue(&self, ask: &mut Ask, accepts_provisional: bool) -> Outcome {
        let (pause, is_linearizable) = (self.patience() / LOOKS_MAX, self.is_linearizable());
        let mut deadline = self.deadline();
        let (mut uncertain, mut extended) = (false, false);
        for attempt in 0.. {
            let owner = self.owner(&ask.resource).0;
            let falls_back = accepts_provisional
                && (!is_linearizable || self.may_get_deputy(&owner, &ask.resource));
            let provisional = falls_back && !(is_linearizable && self.has_quorum(&owner));
            // Two final tries could both take effect.
            if uncertain && !provisional {
                break;
            }
            ask.standing = if provisional { Standing::Provisional } else { Standing::Final };
            match self.attempt(ask, &owner, attempt, deadline).await {
                Err(Refusal::Elsewhere) => {}
                Err(Refusal::NoQuorum) if falls_back => {}
                Err(Refusal::OutcomeUnknown) if falls_back => uncertain = true,
                // An earlier try may take effect all the same.
                Err(refusal)
                    if uncertain && (is_linearizable || refusal == Refusal::StaleToken) =>
                {
                    break;
                }
                outcome => return outcome,
            }
            // Finding out that the quorum is gone must not use up the deputy's time.
            if falls_back && !provisional && !extended && Instant::now() + pause >= deadline {
                (deadline, extended) = (self.deadline(), true);
            }
            if Instant::now() + pause >= deadline {
                break;
            }
            sleep(pause).await;
        }
        Err(if uncertain { Refusal::OutcomeUnknown } else { Refusal::NoQuorum })
    }

    async fn attempt(&self, ask: &Ask, owner: &Owner, number: usize, deadline: Instant) -> Outcome {
        let deputy = || self.deputy(owner, &ask.resource);
        let node = match ask.standing {
            Standing::Final => self.contact(owner, number),
            Standing::Provisional => deputy(),
        };
        let node = node.ok_or(Refusal::Elsewhere)?;
        if node == self.context.id() {
            return self.serve(ask, deadline).await;
        }
        let deposed = async {
            while ask.standing == Standing::Final || deputy() == Some(node) {
                sleep(self.patience() / LOOKS_MAX).await;
            }
        };
        // Only by trying for itself does a plugin on a slow link notice soon that its leader is gone.
        let probe = async {
            if !self.is_linearizable() {
                sleep(self.patience() / 4).await;
                _ = self.home().barrier(deadline).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = self.send(ask, node, deadline) => outcome,
            () = deposed => Err(Refusal::OutcomeUnknown),
            outcome = probe => outcome,
        }
    }

    /// A provisional plugin's leader knows best, but this node's view will do.
    async fn read_from_leader(&self, ask: &Ask) -> Option<Claim> {
        if self.deputy(&None, &ask.resource).is_some()
            && let Ok(claim) = self.attempt(ask, &None, 0, self.deadline()).await
        {
            return claim;
        }
        self.local_holder(&ask.resource)
    }

    /// A member of a group, and on each attempt another. One in this node's region comes first,
    /// because a cut between regions leaves it able to say that nothing was done.
    fn contact(&self, owner: &Owner, attempt: usize) -> Option<NodeId> {
        if self.councils.contains_key(owner) {
            return Some(self.context.id());
        }
        let bench = self.bench(owner)?;
        let mut voters: Vec<_> =
            bench.voters.into_iter().filter(|it| self.is_present(*it)).collect();
        voters.sort_by_key(|voter| (!self.regions.is_in_own(*voter), *voter != bench.leader));
        voters.get(attempt % voters.len().max(1)).copied()
    }

    async fn send(&self, ask: &Ask, to: NodeId, deadline: Instant) -> Outcome {
        let limit = deadline.saturating_duration_since(Instant::now());
        let entries = Entry::encode_all(&self.latest_published(&ask.resource));
        let letter = encode(&Letter { body: (ask, limit), entries });
        let lane = ask.grounds.priority.into();
        let reply = self.channel.request(to, lane, letter, limit).await.map_err(|error| {
            if error == NetError::TimedOut { Refusal::OutcomeUnknown } else { Refusal::Elsewhere }
        })?;
        self.open(&reply).await.unwrap_or(Err(Refusal::OutcomeUnknown))
    }

    /// Takes in a letter's entries, and returns its body.
    pub(super) async fn open<T: serde::de::DeserializeOwned>(&self, bytes: &[u8]) -> Option<T> {
        let Letter { body, entries } = decode(bytes).ok()?;
        let entries = Entry::decode_all(&entries).ok()?;
        if !entries.is_empty() {
            // They spread as all facts do, so a failure here only delays them.
            _ = self.facts.absorb(entries).await;
        }
        Some(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;
    use crate::decisions::provisional::tests::PLAIN;

    #[test]
    fn letters_keep_their_format() {
        let (resource, verb) = (Resource::new("k", "n"), Some(Verb::Release { token: 7 }));
        let ask = Ask { resource, verb, standing: Standing::Provisional, grounds: PLAIN };
        let letter = Letter { body: (ask, Duration::from_secs(5)), entries: Bytes::new() };
        assert_golden(&letter, "01016b016e0101070101010000050000");
        let body: Outcome = Err(Refusal::Elsewhere);
        assert_golden(&Letter { body, entries: Bytes::from_static(b"e") }, "0101060165");
    }
}

//! Keeps the entries within the storage budget, by moving a [`Horizon`] that all nodes follow.
//!
//! The horizon moves only over entries that every node of the roster has just shown that it holds.
//! A silent node is never counted as holding anything.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use rand::RngExt;

use super::message::{Answer, Message};
use super::{Replicator, pace};
use crate::facts::horizon::{Horizon, is_prunable};
use crate::facts::index::{Digest, Shard, Span};
use crate::facts::replica::Replica;
use crate::{NodeId, Priority};

/// The mean time between looks at the budget. It is random so that one node prunes for all.
const INTERVAL: Duration = Duration::from_secs(10);
/// After each failure the wait doubles, so often, since asking everyone is costly on a radio.
const BACKOFF_DOUBLINGS_MAX: u32 = 5;
/// Pruning goes down to this share of the budget, so that it is rare.
const TARGET_PERCENT: u64 = 80;
/// The size assumed for a question and its answer.
const QUESTION_BYTES: usize = 512;
const WARNING: &str = "storage-budget";

impl Replicator {
    pub(super) async fn retain(self: Arc<Self>) {
        let mut rng = self.context.rng();
        let mut failures = 0;
        loop {
            tokio::time::sleep(INTERVAL.mul_f64(rng.random_range(0.5..1.5)) * (1 << failures))
                .await;
            match self.prune().await {
                Ok(()) => {
                    failures = 0;
                    self.context.health().clear(WARNING, "");
                }
                Err(cause) => {
                    failures = BACKOFF_DOUBLINGS_MAX.min(failures + 1);
                    let (bytes, budget) =
                        (self.facts.replica().bytes(), self.config.storage_budget_bytes);
                    let message =
                        format!("entries take {bytes} bytes of a budget of {budget}, and {cause}");
                    self.context.health().warn(WARNING, "", message);
                }
            }
        }
    }

    /// Prunes the least urgent priorities until the entries fit, or says why it cannot.
    async fn prune(&self) -> Result<(), String> {
        let budget = self.config.storage_budget_bytes;
        for priority in [Priority::Audit, Priority::Operational, Priority::Mission] {
            let (old, new, digest) = {
                let replica = self.facts.replica();
                if replica.bytes() <= budget {
                    return Ok(());
                }
                let new = plan(&replica, priority, replica.bytes() - budget / 100 * TARGET_PERCENT);
                let digest = digest_below(&replica, priority, &new);
                (replica.horizon(priority).clone(), new, digest)
            };
            if new != old {
                self.verify_all_hold(priority, &new, digest).await?;
                let published =
                    self.facts.write(new.publish(priority, &old, self.context.id())).await;
                published.map_err(|error| format!("pruning failed: {error}"))?;
            }
        }
        match self.facts.replica().bytes() <= budget {
            true => Ok(()),
            false => Err("the rest is never pruned; raise sync.storage_budget_bytes".into()),
        }
    }

    async fn verify_all_hold(
        &self,
        priority: Priority,
        horizon: &Horizon,
        digest: Digest,
    ) -> Result<(), String> {
        let question = &Message::Below(priority, horizon.clone());
        let doubt = |peer: NodeId| async move {
            let waits =
                self.messenger.links().iter().map(|link| {
                    pace::patience(link, self.messenger.round_trip(peer), QUESTION_BYTES)
                });
            let answer =
                self.ask(peer, priority.into(), question, waits.max().unwrap_or_default()).await;
            (answer != Some(Answer::Digest(digest))).then(|| self.context.roster().name(peer))
        };
        let peers =
            self.context.roster().ids().into_iter().filter(|peer| *peer != self.context.id());
        let doubtful: Vec<_> = join_all(peers.map(doubt)).await.into_iter().flatten().collect();
        match doubtful.is_empty() {
            true => Ok(()),
            false => Err(format!(
                "none can be pruned until these nodes have caught up: {}",
                doubtful.join(", ")
            )),
        }
    }
}

pub(super) fn digest_below(replica: &Replica, priority: Priority, horizon: &Horizon) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for entry in replica.below(priority, horizon) {
        hasher.update(entry.hash());
    }
    hasher.finalize().into()
}

/// The horizon that frees `bytes` of a priority, from the entries that have been here longest.
fn plan(replica: &Replica, priority: Priority, bytes: u64) -> Horizon {
    let held = replica.index(Shard { priority, bulk: false }).within(Span::WHOLE);
    let mut prunable: Vec<_> = held.filter(|held| is_prunable(&held.entry)).collect();
    prunable.sort_by_key(|held| held.sequence);
    let mut horizon = replica.horizon(priority).clone();
    let mut freed = 0;
    for held in &prunable {
        if freed >= bytes {
            break;
        }
        horizon.include(&held.entry);
        freed += held.entry.bytes().len() as u64;
    }
    // The line also passes over its writers' earlier entries, and so over what those replaced.
    let mut moved = true;
    while moved {
        moved = prunable.iter().fold(false, |moved, held| {
            (horizon.covers(&held.entry) && horizon.include(&held.entry)) | moved
        });
    }
    horizon
}

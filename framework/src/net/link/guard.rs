//! Admits to a sealed link only fresh frames from members of the deployment.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::backoff::Backoff;
use super::keyring::Keyring;
use super::seal::{EPOCHS, Envelope, Opened, Rejection, Seal};
use super::window::{Life, Verdict, Window};
use super::{Parcel, Ticket, Timing};
use crate::NodeId;
use crate::identity::{Birth, Grant, LinkSecrets, Roster};
use crate::net::turn::Turn;
use crate::net::wire::{Body, Notice, Packet};
use crate::plugin::{Link, Neighbour};

/// How many counters one write to the store reserves. A radio's are few, to keep them short.
const BLOCK: u64 = 1 << 16;
const BROADCAST_BLOCK: u64 = 256;
/// The counters heard from others are saved at most this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Guard {
    keyring: Keyring,
    timing: Timing,
    block: u64,
    counter: u64,
    /// The counter with which the node's next start begins.
    reserved: u64,
    senders: BTreeMap<NodeId, Sender>,
    unsaved: bool,
    save_at: Instant,
    /// Until when this node keeps quiet, because it is a clone.
    muted_until: Option<Instant>,
}

#[derive(Default)]
struct Sender {
    window: Window,
    heard: Option<Instant>,
    refused: Option<Birth>,
    notices: Backoff,
    notice: Ticket,
}

/// What survives a restart. A later format is a new variant.
#[derive(Serialize, Deserialize)]
enum Saved {
    V1 { reserved: u64, floors: BTreeMap<NodeId, u64>, grant: Option<Grant> },
}

/// The outcome of a frame's inspection.
#[derive(Default)]
pub(super) struct Inspection {
    /// The sender and its packets, if the frame is fresh.
    pub admitted: Option<(NodeId, Vec<Packet>)>,
    /// What to tell whom in return.
    pub notices: Vec<(NodeId, Neighbour, Parcel)>,
}

impl Guard {
    pub(super) fn new(
        secrets: &LinkSecrets,
        link: &Link,
        saved: Option<&[u8]>,
        now: Instant,
    ) -> Self {
        // Without a saved counter the neighbours' notices supply one.
        let saved = saved.and_then(|bytes| postcard::from_bytes(bytes).ok());
        let Saved::V1 { reserved, floors, grant } =
            saved.unwrap_or(Saved::V1 { reserved: 0, floors: BTreeMap::new(), grant: None });
        let mut keyring = Keyring::new(secrets);
        grant.into_iter().for_each(|grant| _ = keyring.adopt(grant));
        let sender = |floor| Sender { window: Window::starting_at(floor), ..Sender::default() };
        Self {
            keyring,
            timing: Timing::of(link),
            block: if link.broadcast { BROADCAST_BLOCK } else { BLOCK },
            counter: reserved,
            reserved,
            senders: floors.into_iter().map(|(node, floor)| (node, sender(floor))).collect(),
            unsaved: false,
            save_at: now,
            muted_until: None,
        }
    }

    /// Changes to the latest key that the roster has for this node. Call it before each frame.
    pub(super) fn follow_roster(&mut self, turn: &Turn) {
        if let Some(grant) = turn.roster.grant(turn.me) {
            self.adopt(grant);
        }
    }

    /// Takes a grant that came in the open. Returns whether it brought this node a new key.
    pub(super) fn handle_grant(&mut self, grant: Grant, turn: &Turn) -> bool {
        self.keyring.withdraw(grant.node);
        grant.node == turn.me && self.adopt(grant)
    }

    /// What to send in return for a frame that did not open.
    pub(super) fn answer(&mut self, from: Envelope, turn: &Turn) -> Option<Parcel> {
        self.keyring.answer(from, self.timing, turn)
    }

    /// Whether a frame that did not open was sealed in another epoch.
    pub(super) fn is_other_epoch(&self, from: Envelope) -> bool {
        from.epoch != self.keyring.epoch() % EPOCHS
    }

    pub(super) fn overhead(&self, me: NodeId) -> usize {
        Seal::overhead(me, self.counter)
    }

    pub(super) fn close(&mut self, me: NodeId, receiver: Option<NodeId>, body: &[u8]) -> Vec<u8> {
        let frame = self.keyring.seal.close(me, self.counter, receiver, body);
        self.counter = self.counter.saturating_add(1);
        frame
    }

    pub(super) fn inspect(
        &mut self,
        address: Neighbour,
        frame: &Bytes,
        turn: &mut Turn,
    ) -> Result<Inspection, Rejection> {
        let Opened { sender: node, counter, fingerprint, body } =
            self.keyring.seal.open(turn.me, frame)?;
        let packets = Packet::decode_all(body).map_err(|_| Rejection::Format)?;
        let mut inspection = Inspection::default();
        let full = self.senders.len() >= Roster::NODES_MAX && !self.senders.contains_key(&node);
        if node == turn.me || full {
            return Ok(inspection);
        }
        let hello = packets.iter().find_map(|packet| match packet.body {
            Body::Notice(Notice::Hello { birth, .. }) => Some(Life { birth, address }),
            _ => None,
        });
        let sender = self.senders.entry(node).or_default();
        if sender.heard.is_some_and(|heard| turn.since(heard) > self.timing.silence_max)
            && sender.refused.take().is_some()
        {
            sender.window.forget_past_lives();
        }
        let mut notify = |sender: &Sender, address, notice: Notice| {
            inspection.notices.push((node, address, sender.notice.attach(notice.into())));
        };
        let fresh = match sender.window.judge(counter, fingerprint, hello, self.block / 4) {
            Verdict::Fresh => true,
            Verdict::Cloned { kept, refused } => {
                report_clone(node, [kept, refused], self.timing, turn);
                sender.refused = Some(refused.birth);
                let clash = Notice::Clash { node, refused: refused.birth };
                notify(sender, refused.address, clash);
                if !self.timing.broadcast {
                    notify(sender, kept.address, clash);
                }
                hello == Some(kept)
            }
            Verdict::Stale if sender.notices.allows(self.timing, turn) => {
                notify(sender, address, Notice::Stale { node, counter: sender.window.next() });
                false
            }
            Verdict::Stale | Verdict::Repeat => false,
        };
        if !fresh {
            turn.count("frames_replayed");
            return Ok(inspection);
        }
        if hello.is_some() {
            sender.notices.handle_heeded();
        }
        sender.heard = Some(turn.now);
        self.keyring.withdraw(node);
        self.unsaved = true;
        inspection.admitted = Some((node, packets));
        Ok(inspection)
    }

    /// Acts on a neighbour's notice. Returns whether this node should now say hello.
    pub(super) fn handle_notice(&mut self, notice: Notice, turn: &mut Turn) -> bool {
        match notice {
            // Clones that count in step are both only just ahead. Chance parts them.
            Notice::Stale { node, counter } if node == turn.me => {
                let behind = self.counter <= counter;
                if behind {
                    self.counter =
                        counter.saturating_add(turn.rng.random_range(self.block..2 * self.block));
                }
                return behind;
            }
            Notice::Clash { node, refused } if node == turn.me => {
                let lifetime = 2 * self.timing.silence_max;
                let fate = if refused == turn.birth {
                    self.muted_until = Some(turn.after(lifetime));
                    "this one is refused. Stop it"
                } else {
                    "the other one is refused. Stop that one"
                };
                let name = turn.roster.name(node);
                let message = format!(
                    "node {name} runs twice, from copies of one folder, and {fate}, and give its \
                     machine a folder of its own"
                );
                turn.health.warn_for("cloned-node", &name, message, lifetime);
            }
            // Another hearer has said what this node was about to.
            Notice::Stale { node, .. } | Notice::Clash { node, .. } => {
                self.senders.entry(node).and_modify(|sender| sender.notice = Ticket::default());
            }
            Notice::Hello { .. } | Notice::Grant(_) => {}
        }
        false
    }

    pub(super) fn is_muted(&self, now: Instant) -> bool {
        self.muted_until.is_some_and(|until| now < until)
    }

    /// The state to save, if it is time, and whether it must survive a power cut. Nothing waits
    /// for the store: SIV tolerates a reused counter, and a neighbour's notice mends it.
    pub(super) fn poll_save(&mut self, closing: bool, turn: &mut Turn) -> Option<(Vec<u8>, bool)> {
        let running_out = self.counter.saturating_add(self.block / 2) > self.reserved;
        if running_out {
            self.reserved = self.counter.saturating_add(self.block);
        } else if !(self.unsaved && (closing || turn.due(self.save_at))) {
            return None;
        }
        (self.unsaved, self.save_at) = (false, turn.now + SAVE_INTERVAL);
        let floors = self.senders.iter().map(|(node, sender)| (*node, sender.window.next()));
        let (reserved, grant) = (self.reserved, self.keyring.grant);
        let saved = Saved::V1 { reserved, floors: floors.collect(), grant };
        Some((postcard::to_stdvec(&saved).expect("plain data serialises"), running_out || closing))
    }

    /// A new key starts every count afresh: the revoked node may have falsified any of them.
    fn adopt(&mut self, grant: Grant) -> bool {
        let is_new = self.keyring.adopt(grant);
        if is_new {
            (self.counter, self.reserved, self.muted_until) = (0, 0, None);
            self.senders.clear();
        }
        is_new
    }
}

fn report_clone(node: NodeId, lives: [Life; 2], timing: Timing, turn: &Turn) {
    let name = turn.roster.name(node);
    let [kept, refused] =
        lives.map(|Life { birth, address }| format!("{address} (start {:08x})", birth.incarnation));
    let message = format!(
        "node {name} runs twice, from copies of one folder: at {kept} and at {refused}, which is \
         refused. Stop that one, and give its machine a folder of its own"
    );
    turn.health.warn_for("cloned-node", &name, message, 2 * timing.silence_max);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::{Issuer, Subject};

    #[test]
    fn the_saved_format_is_pinned() {
        let saved = [0, 0xac, 2, 1, 7, 9, 0];
        let node = Issuer::from_secret([1; 32]).issue(Subject::new(NodeId(1), "n1"), [2; 32]);
        let guard =
            Guard::new(node.link_secrets(), &Link::new(200, 1000), Some(&saved), Instant::now());
        assert_eq!((guard.counter, guard.senders[&NodeId(7)].window.next()), (300, 9));
    }
}

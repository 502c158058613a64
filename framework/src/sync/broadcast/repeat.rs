//! When a node sends an entry again, and when it has heard enough to stop.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use tokio::time::Instant;

use crate::NodeId;
use crate::facts::Entry;
use crate::runtime::Rng;

/// How often a node sends an entry at most, for each priority. Repair does the rest.
const SENDS_MAX: [u32; 4] = [7, 1, 1, 1];
/// Those who heard one frame spread their repeats over so many slots for each neighbour. A frame
/// that the modem has cannot be called back, so each must have time to hear the others first.
const SLOTS_FOR_EACH_HEARER: u32 = 5;
/// Gateways that got one entry at the same moment spread it over so many slots.
const GATEWAY_SLOTS: u32 = 12;
/// No hearer is counted beyond these, so that a crowd does not slow a report down.
const HEARERS_MAX: usize = 32;
/// The least time that the hearers get to repeat an entry, before it is sent again.
const ECHO_SLOTS: u32 = 12;
/// An entry that so many others have sent needs no word from this node.
const SENDERS_TO_KEEP_QUIET: usize = 3;
/// A node that has sent an entry stops once so many others have: on a chain, one on each side.
const SENDERS_TO_STOP: usize = 2;

/// How an entry came to this node.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    Here,
    /// By another link, which may have brought it to other gateways too.
    Elsewhere,
    Heard(NodeId),
}

pub(super) struct Repeat {
    pub(super) entry: Entry,
    pub(super) due: Instant,
    slot: Duration,
    hearers: usize,
    /// The others that were heard to send it, which is also their acknowledgement.
    senders: BTreeSet<NodeId>,
    sends: u32,
}

impl Repeat {
    pub(super) fn new(
        entry: Entry,
        origin: Origin,
        hearers: usize,
        slot: Duration,
        now: Instant,
        rng: &mut Rng,
    ) -> Self {
        let senders = BTreeSet::new();
        let mut repeat = Self { entry, due: now, slot, hearers, senders, sends: 0 };
        match origin {
            Origin::Here => {}
            Origin::Elsewhere => repeat.due += (slot * GATEWAY_SLOTS).mul_f64(rng.random()),
            Origin::Heard(from) => {
                repeat.senders.insert(from);
                repeat.due += slot + repeat.jitter(rng);
            }
        }
        repeat
    }

    pub(super) fn handle_overheard(&mut self, from: NodeId) {
        self.senders.insert(from);
    }

    pub(super) fn handle_sent(&mut self, now: Instant, rng: &mut Rng) {
        self.sends += 1;
        self.due = now + self.slot * ECHO_SLOTS + self.jitter(rng) + self.jitter(rng);
    }

    /// Whether the entry has been on this channel already.
    pub(super) fn is_echo(&self) -> bool {
        self.sends > 0 || !self.senders.is_empty()
    }

    pub(super) fn is_over(&self) -> bool {
        let enough = match self.sends {
            // Faster links reach every neighbour, so one copy is precaution enough.
            0 if self.hearers == 0 => 1,
            0 => SENDERS_TO_KEEP_QUIET,
            _ => self.hearers.min(SENDERS_TO_STOP),
        };
        self.senders.len() >= enough || self.sends >= SENDS_MAX[self.entry.priority() as usize]
    }

    fn jitter(&self, rng: &mut Rng) -> Duration {
        let slots = SLOTS_FOR_EACH_HEARER * self.hearers.clamp(1, HEARERS_MAX) as u32;
        (self.slot * slots).mul_f64(rng.random())
    }
}

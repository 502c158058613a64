//! Which key seals a link, and how a node that has missed a change of key comes by the new one.
//!
//! A revoked node has the old keys, so nothing that they sealed is believed, and nothing is sealed
//! with them again. Whoever hears a member use one sends it its grant, which only it can open.

use std::collections::BTreeMap;

use super::backoff::Backoff;
use super::seal::{EPOCHS, Envelope, Seal};
use super::{Parcel, Ticket, Timing};
use crate::NodeId;
use crate::identity::{Grant, LinkSecrets};
use crate::net::turn::Turn;
use crate::net::wire::{Greeting, Notice, Packet};

pub(super) struct Keyring {
    pub seal: Seal,
    /// Where the key came from, unless it is the founding one.
    pub grant: Option<Grant>,
    secrets: LinkSecrets,
    asking: Backoff,
    /// No more than one for each grant in the roster.
    offers: BTreeMap<NodeId, (Backoff, Ticket)>,
}

impl Keyring {
    pub(super) fn new(secrets: &LinkSecrets) -> Self {
        Self {
            seal: Seal::new(&secrets.founding, 0),
            grant: None,
            secrets: secrets.clone(),
            asking: Backoff::default(),
            offers: BTreeMap::new(),
        }
    }

    pub(super) fn epoch(&self) -> u16 {
        self.grant.map_or(0, |grant| grant.epoch)
    }

    /// Changes to the key in a grant, if it is this node's and of a later epoch.
    pub(super) fn adopt(&mut self, grant: Grant) -> bool {
        let later = Some(grant).filter(|grant| grant.epoch > self.epoch());
        let Some(key) = later.and_then(|grant| self.secrets.open(&grant)) else { return false };
        let seal = Seal::new(&key, grant.epoch);
        *self = Self { seal, grant: Some(grant), ..Self::new(&self.secrets) };
        true
    }

    /// What to send in return for a frame that did not open: the grant of a sender that may be
    /// behind, or a hello to show one that is ahead that this node needs its own.
    pub(super) fn answer(&mut self, from: Envelope, timing: Timing, turn: &Turn) -> Option<Parcel> {
        let may_be_behind = from.epoch < self.epoch();
        if !may_be_behind {
            let is_ahead = from.epoch != self.epoch() % EPOCHS;
            let hello = Notice::Hello { birth: turn.birth, greeting: Greeting::Anyone };
            return (is_ahead && self.asking.allows(timing, turn))
                .then(|| Packet::from(hello).into());
        }
        let grant = turn.roster.grant(from.sender).filter(|grant| grant.node != turn.me)?;
        let (backoff, ticket) = self.offers.entry(grant.node).or_default();
        let due = !ticket.is_queued() && backoff.allows(timing, turn);
        due.then(|| ticket.attach(Notice::Grant(grant).into()))
    }

    /// Takes back the grant that waits to be sent to a node, which has it from someone else.
    pub(super) fn withdraw(&mut self, node: NodeId) {
        if let Some((_, ticket)) = self.offers.get_mut(&node).filter(|(_, it)| it.is_queued()) {
            *ticket = Ticket::default();
        }
    }
}

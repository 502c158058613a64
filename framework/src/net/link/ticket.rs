use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::net::wire::Packet;

/// Follows packets through the queues. Dropping it withdraws those that still wait.
#[derive(Default)]
pub(in crate::net) struct Ticket(Arc<Mutex<Departures>>);

/// When a ticket's packets went to the transport.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::net) struct Departures {
    /// When the first was handed over. Until then, certainly none has arrived.
    pub first: Option<Instant>,
    /// When the transport was done with the latest.
    pub last: Option<Instant>,
}

/// A packet on its way to a transport.
#[derive(Clone)]
pub(in crate::net) struct Parcel {
    pub packet: Packet,
    ticket: Option<Weak<Mutex<Departures>>>,
}

impl Ticket {
    pub(in crate::net) fn attach(&self, packet: Packet) -> Parcel {
        Parcel { packet, ticket: Some(Arc::downgrade(&self.0)) }
    }

    /// Whether a packet waits or is being sent, so that sending it again would only pile up.
    pub(in crate::net) fn is_queued(&self) -> bool {
        Arc::weak_count(&self.0) > 0
    }

    pub(in crate::net) fn departures(&self) -> Departures {
        *self.0.lock()
    }
}

impl Parcel {
    pub(super) fn is_withdrawn(&self) -> bool {
        self.ticket.as_ref().is_some_and(|ticket| ticket.strong_count() == 0)
    }

    /// Cuts off the first `bytes` of a piece, and keeps the rest.
    pub(super) fn split_to(&mut self, bytes: usize) -> Self {
        let head = Self { packet: self.packet.slice(0..bytes), ticket: self.ticket.clone() };
        self.packet = self.packet.slice(bytes..usize::MAX);
        head
    }

    /// Updates the ticket, if there still is one.
    pub(in crate::net) fn record<T>(&self, update: impl FnOnce(&mut Departures) -> T) -> Option<T> {
        let ticket = self.ticket.as_ref()?.upgrade()?;
        Some(update(&mut ticket.lock()))
    }
}

impl From<Packet> for Parcel {
    fn from(packet: Packet) -> Self {
        Self { packet, ticket: None }
    }
}

//! Who is one hop away on one link.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::Timing;
use crate::NodeId;
use crate::identity::Birth;
use crate::net::turn::Turn;
use crate::net::wire::Greeting;
use crate::plugin::Neighbour;

pub(super) struct Contacts {
    timing: Timing,
    known: BTreeMap<NodeId, Contact>,
    /// Greetings that should be sent.
    pub outbox: Vec<(NodeId, Greeting)>,
}

struct Contact {
    address: Neighbour,
    reach: Reach,
    heard: Instant,
    greeted: Option<Instant>,
    birth: Option<Birth>,
    /// Whether packets seem not to get through, so that any other route is better.
    doubted: bool,
    /// When an answered hello last ended a doubt.
    cleared: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Lost,
    /// It is heard, but may not hear this node.
    OneWay,
    TwoWay,
    /// The transport vouches for it, and will say when it goes.
    Connected,
}

impl Contacts {
    pub(super) fn new(timing: Timing) -> Self {
        Self { timing, known: BTreeMap::new(), outbox: Vec::new() }
    }

    pub(super) fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.known.iter().filter(|(_, contact)| contact.is_neighbour()).map(|(node, _)| *node)
    }

    /// `None` unless `node` is a neighbour, and then whether it is in doubt.
    pub(super) fn doubted(&self, node: NodeId) -> Option<bool> {
        self.known.get(&node).filter(|known| known.is_neighbour()).map(|known| known.doubted)
    }

    pub(super) fn set_doubted(&mut self, node: NodeId, doubted: bool) {
        self.known.entry(node).and_modify(|contact| contact.doubted = doubted);
    }

    /// Whether a doubt has just ended. The neighbour's own may last until its next hello.
    pub(super) fn is_just_cleared(&self, node: NodeId, turn: &Turn) -> bool {
        let cleared = self.known.get(&node).and_then(|contact| contact.cleared);
        cleared.is_some_and(|at| turn.since(at) < self.timing.hello)
    }

    /// Where `node` was last heard.
    pub(super) fn address(&self, node: NodeId) -> Option<Neighbour> {
        self.known.get(&node).map(|contact| contact.address)
    }

    pub(super) fn handle_up(&mut self, node: NodeId, turn: &mut Turn) {
        let contact = self.entry(node, Neighbour::Node(node), turn);
        contact.doubted = false;
        contact.set_reach(Reach::Connected, turn);
    }

    pub(super) fn handle_down(&mut self, address: Neighbour, turn: &mut Turn) {
        for contact in self.known.values_mut().filter(|contact| contact.address == address) {
            contact.set_reach(Reach::Lost, turn);
        }
    }

    /// Forgets the nodes that have been revoked.
    pub(super) fn expel(&mut self, turn: &mut Turn) {
        let before = self.known.len();
        self.known.retain(|node, _| !turn.roster.is_revoked(*node));
        turn.neighbours_changed |= self.known.len() < before;
    }

    /// Takes note of a fresh frame, and of the hello in it.
    pub(super) fn handle_frame(
        &mut self,
        node: NodeId,
        address: Neighbour,
        hello: Option<(Birth, Greeting)>,
        turn: &mut Turn,
    ) {
        let timing = self.timing;
        let contact = self.entry(node, address, turn);
        let greeting = hello.map(|(_, greeting)| greeting);
        let restarted = hello.is_some_and(|(birth, _)| contact.birth.replace(birth) != Some(birth));
        let hears_us = matches!(greeting, Some(Greeting::Question | Greeting::Answer));
        if contact.doubted && greeting == Some(Greeting::Answer) {
            (contact.doubted, contact.cleared) = (false, Some(turn.now));
        }
        let reach = match contact.reach {
            Reach::Connected => Reach::Connected,
            // Asking every hearer whether it hears back would cost more than it tells.
            _ if hears_us || timing.broadcast => Reach::TwoWay,
            Reach::TwoWay if greeting != Some(Greeting::Deaf) => Reach::TwoWay,
            _ => Reach::OneWay,
        };
        contact.set_reach(reach, turn);
        let rested = contact.greeted.is_none_or(|at| turn.since(at) >= timing.answer);
        let reply = match greeting {
            _ if timing.broadcast => return,
            Some(Greeting::Question) => Greeting::Answer,
            Some(Greeting::Anyone) if restarted => Greeting::Question,
            _ if reach == Reach::OneWay && rested => Greeting::Question,
            _ => return,
        };
        contact.greeted = Some(turn.now);
        self.outbox.push((node, reply));
    }

    /// Asks after the quiet, and gives up on the silent. `calling` is set once in each interval
    /// between hellos.
    pub(super) fn tick(&mut self, calling: bool, turn: &mut Turn) {
        let Timing { hello, silence_max, broadcast, .. } = self.timing;
        for (node, contact) in &mut self.known {
            let silence = turn.since(contact.heard);
            if contact.reach != Reach::Connected && silence > silence_max {
                contact.set_reach(Reach::Lost, turn);
            }
            let greeting = match contact.reach {
                _ if broadcast => continue,
                // In a cut of one direction, nothing else tells the other side.
                Reach::Lost if calling && silence < 4 * silence_max => Greeting::Deaf,
                Reach::OneWay => Greeting::Question,
                Reach::TwoWay if silence > hello + hello / 4 => Greeting::Question,
                Reach::TwoWay | Reach::Connected if contact.doubted => Greeting::Question,
                _ => continue,
            };
            self.outbox.push((*node, greeting));
        }
    }

    /// After this node's own pause, nobody's silence means anything.
    pub(super) fn excuse_silence(&mut self, now: Instant) {
        let present = self.known.values_mut().filter(|contact| contact.is_neighbour());
        present.for_each(|contact| contact.heard = now);
    }

    fn entry(&mut self, node: NodeId, address: Neighbour, turn: &Turn) -> &mut Contact {
        let (reach, heard) = (Reach::Lost, turn.now);
        let new = Contact {
            address,
            reach,
            heard,
            greeted: None,
            birth: None,
            doubted: false,
            cleared: None,
        };
        let contact = self.known.entry(node).or_insert(new);
        (contact.address, contact.heard) = (address, heard);
        contact
    }
}

impl Contact {
    fn is_neighbour(&self) -> bool {
        matches!(self.reach, Reach::TwoWay | Reach::Connected)
    }

    fn set_reach(&mut self, reach: Reach, turn: &mut Turn) {
        let was_neighbour = self.is_neighbour();
        self.reach = reach;
        turn.neighbours_changed |= was_neighbour != self.is_neighbour();
    }
}

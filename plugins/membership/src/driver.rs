//! Connects the protocol to the messenger, the roster and the clock.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::identity::Role;
use muster::net::{Channel, ChannelId, Inbox, LinkId, Message, Messenger};
use muster::plugin::{BuildError, MemberState, Members, Membership, MembershipSetup};
use muster::{Bytes, Context, Lane, NodeId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::detector::Detector;
use crate::wire::{Recipient, Wire};
use crate::{BeaconConfig, SwimConfig};

const WARNING_LIFETIME: Duration = Duration::from_secs(60);

pub(crate) fn start(
    setup: MembershipSetup,
    swim: Option<&SwimConfig>,
    beacon: &BeaconConfig,
) -> Result<Arc<dyn Membership>, BuildError> {
    let MembershipSetup { context, messenger, .. } = setup;
    let (channel, inbox) = messenger.open(ChannelId::MEMBERSHIP)?;
    let probes = channel.without_broadcast();
    let (roster, links, now) = (context.roster().ids(), messenger.links(), Instant::now());
    let detector =
        Detector::new(context.id(), links, roster.len(), (swim, beacon), context.rng(), now);
    let (detector, members) = (Mutex::new(detector), watch::Sender::default());
    let driver = Arc::new(Driver { context, messenger, channel, probes, detector, members });
    driver.step(|detector, now| detector.handle_roster(roster, now));
    driver.context.spawn(driver.clone().run(inbox));
    Ok(driver)
}

struct Driver {
    context: Context,
    messenger: Messenger,
    channel: Channel,
    /// The same channel, kept off the radio on every hop.
    probes: Channel,
    detector: Mutex<Detector>,
    members: watch::Sender<Members>,
}

#[async_trait]
impl Membership for Driver {
    fn members(&self) -> watch::Receiver<Members> {
        self.members.subscribe()
    }

    fn suspicion(&self, node: NodeId) -> f64 {
        if self.has_left(node) { 0.0 } else { self.detector.lock().suspicion(node, Instant::now()) }
    }

    async fn leave(&self) {
        self.step(Detector::leave);
        self.members.send_modify(|all| all.extend([(self.context.id(), MemberState::Left)]));
    }
}

impl Driver {
    async fn run(self: Arc<Self>, mut inbox: Inbox) {
        let mut roster = self.context.roster().watch();
        let mut neighbours = self.messenger.neighbours();
        let last_heard = |node| self.messenger.last_heard(node);
        roster.mark_changed();
        neighbours.mark_changed();
        while !self.has_left(self.context.id()) {
            let timeout = self.detector.lock().poll_timeout();
            tokio::select! {
                biased;
                Ok(()) = roster.changed() => {
                    self.step(|detector, now| detector.handle_roster(self.context.roster().ids(), now));
                }
                Ok(()) = neighbours.changed() => {
                    let neighbours = neighbours.borrow_and_update().clone();
                    self.step(|detector, now| {
                        detector.handle_neighbours(neighbours, now);
                        detector.handle_frames(last_heard, now);
                    });
                }
                () = sleep_until(timeout) => {
                    self.step(|detector, now| detector.handle_timeout(last_heard, now));
                }
                message = inbox.recv() => match message {
                    Some(message) => self.receive(&message),
                    None => return,
                },
            }
        }
    }

    fn receive(&self, message: &Message) {
        match Wire::decode(&message.bytes) {
            Ok(wire) => self.step(|detector, now| {
                detector.handle_message(message.from, message.link, wire, now)
            }),
            Err(cause) => {
                let name = self.context.roster().name(message.from);
                let text = format!("a membership message from {name} was dropped: {cause}");
                self.context.health().warn_for("bad-message", &name, text, WARNING_LIFETIME);
            }
        }
    }

    /// Hands the protocol one input and carries out what follows, unless this node has left.
    fn step(&self, input: impl FnOnce(&mut Detector, Instant)) {
        let (mut detector, now) = (self.detector.lock(), Instant::now());
        if self.has_left(self.context.id()) {
            return;
        }
        input(&mut detector, now);
        while let Some((to, wire)) = detector.poll_transmit() {
            self.transmit(to, &wire.encode());
        }
        if let Some(members) = detector.poll_members(now) {
            self.publish(members);
        }
    }

    /// A message that cannot leave is a lost message, which the protocols expect.
    fn transmit(&self, to: Recipient, bytes: &Bytes) {
        let directly = |to| self.probes.send_direct(to, Lane::Control, bytes.clone());
        match to {
            Recipient::Directly(to) => _ = directly(to),
            Recipient::ByAnyWay(to) => {
                _ = self.probes.send(to, Lane::Control, bytes.clone()).or_else(|_| directly(to));
            }
            Recipient::Neighbours => {
                for link in (0..self.messenger.links().len()).map(LinkId) {
                    _ = self.channel.broadcast(link, Lane::Control, bytes.clone());
                }
            }
        }
    }

    fn publish(&self, mut members: Members) {
        let roster = self.context.roster();
        for (node, state) in &mut members {
            let passing = || roster.get(*node).is_some_and(|it| it.subject().role == Role::Passing);
            if *state == MemberState::Dead && passing() {
                *state = MemberState::Left;
            }
            if self.members.borrow().get(node).is_some_and(|before| before != state) {
                tracing::debug!(member = roster.name(*node), ?state, "a member's state changed");
                let deaths = self.context.health().counter("members_declared_dead");
                deaths.add((*state == MemberState::Dead).into());
            }
        }
        self.members.send_if_modified(|old| std::mem::replace(old, members) != *old);
    }

    fn has_left(&self, node: NodeId) -> bool {
        self.members.borrow().get(&node) == Some(&MemberState::Left)
    }
}

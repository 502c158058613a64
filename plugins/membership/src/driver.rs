//! Connects the protocol to the messenger, the roster and the clock.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::identity::Role;
use muster::net::{Channel, ChannelId, Inbox, Message, Messenger};
use muster::plugin::{BuildError, MemberState, Members, Membership, MembershipSetup};
use muster::{Context, Lane, NodeId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::SwimConfig;
use crate::swim::{Pace, Swim};
use crate::wire::Packet;

const WARNING_LIFETIME: Duration = Duration::from_secs(60);

pub(crate) fn start(
    setup: MembershipSetup,
    config: &SwimConfig,
) -> Result<Arc<dyn Membership>, BuildError> {
    let MembershipSetup { context, messenger, .. } = setup;
    let (channel, inbox) = messenger.open(ChannelId::MEMBERSHIP)?;
    let pace = Pace::new(messenger.links().iter(), config.interval, config.phi_threshold);
    let swim = Mutex::new(Swim::new(context.id(), pace, context.rng(), Instant::now()));
    let members = watch::Sender::default();
    let driver = Arc::new(Driver { context, messenger, channel, swim, members });
    driver.step(|swim, now| swim.handle_roster(driver.context.roster().ids(), now));
    driver.context.spawn(driver.clone().run(inbox));
    Ok(driver)
}

struct Driver {
    context: Context,
    messenger: Messenger,
    channel: Channel,
    swim: Mutex<Swim>,
    members: watch::Sender<Members>,
}

#[async_trait]
impl Membership for Driver {
    fn members(&self) -> watch::Receiver<Members> {
        self.members.subscribe()
    }

    fn suspicion(&self, node: NodeId) -> f64 {
        if self.has_left(node) { 0.0 } else { self.swim.lock().suspicion(node, Instant::now()) }
    }

    async fn leave(&self) {
        self.step(Swim::leave);
    }
}

impl Driver {
    async fn run(self: Arc<Self>, mut inbox: Inbox) {
        let mut roster = self.context.roster().watch();
        let mut neighbours = self.messenger.neighbours();
        roster.mark_changed();
        neighbours.mark_changed();
        while !self.has_left(self.context.id()) {
            let timeout = self.swim.lock().poll_timeout();
            tokio::select! {
                biased;
                Ok(()) = roster.changed() => {
                    self.step(|swim, now| swim.handle_roster(self.context.roster().ids(), now));
                }
                Ok(()) = neighbours.changed() => {
                    let neighbours = neighbours.borrow_and_update().keys().copied().collect();
                    self.step(|swim, now| swim.handle_neighbours(neighbours, now));
                }
                () = sleep_until(timeout) => self.step(Swim::handle_timeout),
                message = inbox.recv() => match message {
                    Some(message) => self.receive(&message),
                    None => return,
                },
            }
        }
    }

    fn receive(&self, message: &Message) {
        match Packet::decode(&message.bytes) {
            Ok(packet) => self.step(|swim, now| swim.handle_packet(message.from, packet, now)),
            Err(cause) => {
                let name = self.context.roster().name(message.from);
                let text = format!("a membership message from {name} was dropped: {cause}");
                self.context.health().warn_for("bad-message", &name, text, WARNING_LIFETIME);
            }
        }
    }

    /// Hands the protocol one input and carries out what follows, unless this node has left.
    fn step(&self, input: impl FnOnce(&mut Swim, Instant)) {
        let mut swim = self.swim.lock();
        if self.has_left(self.context.id()) {
            return;
        }
        input(&mut swim, Instant::now());
        while let Some((to, packet)) = swim.poll_transmit() {
            let bytes = packet.encode();
            // A packet that cannot leave is a lost packet, which the protocol expects.
            let _ = (self.channel.send(to, Lane::Control, bytes.clone()))
                .or_else(|_| self.channel.send_direct(to, Lane::Control, bytes));
        }
        if let Some(members) = swim.poll_members() {
            self.publish(members);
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

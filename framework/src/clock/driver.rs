//! Sends and receives beacons.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::beacon::Beacon;
use super::config::Limits;
use super::pace::{Pace, Timers};
use super::timestamp::micros;
use super::{ClockConfig, status, witness};
use crate::facts::Facts;
use crate::net::{Channel, ChannelId, Inbox, LinkId, Message, Messenger, NetError};
use crate::runtime::Rng;
use crate::{Context, Lane, NodeId};

/// The longest time between two looks at the wall clock.
const LOOK_INTERVAL: Duration = Duration::from_secs(30);
/// A beacon counts until this many more should have come.
const BEACON_LIFETIMES: u32 = 4;
/// The least time that a writer gets to correct its own stamps.
const PATIENCE_MIN: Duration = Duration::from_secs(1);

/// Starts to compare clocks with the neighbours, and to correct timestamps.
pub(crate) fn start(
    context: &Context,
    config: &ClockConfig,
    messenger: &Messenger,
    facts: &Facts,
) -> Result<(), NetError> {
    let (channel, inbox) = messenger.open(ChannelId::CLOCK)?;
    context.clock().mesh().join(context.id(), context.incarnation() as u16, Limits::new(config));
    witness::follow(context, facts);
    let others = context.roster().ids().len() - 1;
    let rounds = messenger
        .links()
        .iter()
        .map(|link| Timers::new(link, if link.broadcast { others } else { 1 }));
    let patience = rounds.map(|timers| 2 * timers.soon).fold(PATIENCE_MIN, Duration::max);
    context.spawn(witness::publish(context.clone(), facts.clone(), patience));
    let driver = Driver {
        context: context.clone(),
        messenger: messenger.clone(),
        channel,
        rng: context.rng(),
        audiences: BTreeMap::new(),
        flagged: Vec::new(),
    };
    context.spawn(driver.run(inbox));
    Ok(())
}

struct Driver {
    context: Context,
    messenger: Messenger,
    channel: Channel,
    rng: Rng,
    audiences: BTreeMap<Target, Audience>,
    /// The nodes that a warning names.
    flagged: Vec<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Node(NodeId),
    Broadcast(LinkId),
}

/// The neighbours that one beacon reaches.
struct Audience {
    nodes: Vec<NodeId>,
    timers: Timers,
    pace: Pace,
    /// The count of changes that they have been told of, unless a beacon is owed to them anyway.
    told: Option<u64>,
}

impl Driver {
    async fn run(mut self, mut inbox: Inbox) {
        let (context, mut neighbours) = (self.context.clone(), self.messenger.neighbours());
        self.handle_neighbours(&mut neighbours);
        loop {
            let wake_at = self.send_due();
            status::warn(&context, &mut self.flagged);
            context.clock().evidence.notify_one();
            tokio::select! {
                biased;
                changed = neighbours.changed() => match changed {
                    Ok(()) => self.handle_neighbours(&mut neighbours),
                    Err(_) => return,
                },
                message = inbox.recv() => match message {
                    Some(message) => self.handle_message(&message),
                    None => return,
                },
                () = context.clock().stepped.notified() => {}
                () = sleep_until(wake_at) => context.clock().mesh().choose(),
            }
        }
    }

    fn handle_neighbours(&mut self, neighbours: &mut watch::Receiver<BTreeMap<NodeId, LinkId>>) {
        let neighbours = neighbours.borrow_and_update().clone();
        let mut groups = BTreeMap::<_, (LinkId, Vec<NodeId>)>::new();
        for (node, link) in neighbours {
            groups.entry(self.target(node, link)).or_insert((link, Vec::new())).1.push(node);
        }
        self.audiences.retain(|target, _| groups.contains_key(target));
        for (target, (link, nodes)) in groups {
            let timers = Timers::new(&self.messenger.links()[link.0], nodes.len());
            let (pace, told) = match self.audiences.remove(&target) {
                Some(Audience { pace, told, .. }) => (pace, told),
                None => (Pace::new(Instant::now(), timers), None),
            };
            self.audiences.insert(target, Audience { nodes, timers, pace, told });
        }
    }

    fn handle_message(&mut self, message: &Message) {
        let Some(beacon) = Beacon::decode(&message.bytes) else {
            return self.context.health().counter("clock_beacons_unreadable").add(1);
        };
        let target = self.target(message.from, message.link);
        let mut timers = Timers::new(&self.messenger.links()[message.link.0], 1);
        if let Some(audience) = self.audiences.get_mut(&target) {
            audience.told = audience.told.filter(|_| !beacon.asks);
            timers = audience.timers;
        }
        let lifetime = micros(timers.routine * BEACON_LIFETIMES);
        self.context.clock().mesh().handle_beacon(message.from, beacon, lifetime);
    }

    /// Sends the beacons that are due, and says when to look again.
    fn send_due(&mut self) -> Instant {
        let (now, mut mesh) = (Instant::now(), self.context.clock().mesh());
        let mut wake_at = now + LOOK_INTERVAL;
        for (target, audience) in &mut self.audiences {
            let Audience { nodes, timers, pace, told } = audience;
            // Airtime is spent only on a time that seems wrong, never just to measure it better.
            let (changes, unsettled) = match *target {
                Target::Node(node) => (mesh.changes, mesh.agrees_with(node) != Some(true)),
                Target::Broadcast(_) => {
                    let delay = micros(timers.soon / 2);
                    (mesh.jumps, nodes.iter().any(|node| mesh.doubts(*node, delay)))
                }
            };
            let mut due =
                pace.due(now, unsettled || *told != Some(changes), *timers, &mut self.rng);
            if due <= now {
                let asks = unsettled && matches!(target, Target::Node(_));
                let beacon = mesh.beacon(nodes, asks).encode();
                // A beacon that cannot leave is as good as lost, and the next makes up for it.
                let _ = match *target {
                    Target::Node(node) => self.channel.send_direct(node, Lane::Control, beacon),
                    Target::Broadcast(link) => self.channel.broadcast(link, Lane::Control, beacon),
                };
                *told = Some(changes);
                pace.handle_sent(now, *timers, &mut self.rng);
                due = pace.due(now, unsettled, *timers, &mut self.rng);
            }
            wake_at = wake_at.min(due);
        }
        wake_at
    }

    fn target(&self, node: NodeId, link: LinkId) -> Target {
        match self.messenger.links()[link.0].broadcast {
            true => Target::Broadcast(link),
            false => Target::Node(node),
        }
    }
}

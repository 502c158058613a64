use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::Sub;
use std::sync::Arc;

use muster::runtime::Rng;
use parking_lot::Mutex;
use serde::Serialize;

use super::port::Ports;
use super::wiring::{Path, Wiring};
use super::{Conditions, Trace};

/// The links between hosts, which are known by their numbers. Clones share them.
///
/// Transports of one name share one link, on which at first everyone reaches everyone. A change
/// applies to all links, unless it is made [on](Network::on) one. A frame must get past both.
#[derive(Clone)]
pub struct Network {
    pub(super) state: Arc<Mutex<State>>,
    link: Option<Arc<str>>,
}

pub(super) struct State {
    pub(super) rng: Rng,
    pub(super) trace: Trace,
    pub(super) wiring: Wiring,
    pub(super) media: BTreeMap<Arc<str>, Medium>,
}

/// One named link.
#[derive(Default)]
pub(super) struct Medium {
    pub(super) wiring: Wiring,
    pub(super) ports: Ports,
    /// By sender and receiver. A broadcast has no one receiver.
    pub(super) traffic: BTreeMap<(usize, Option<usize>), Traffic>,
}

impl Network {
    pub(super) fn new(rng: Rng, trace: Trace) -> Self {
        let state = State { rng, trace, wiring: Wiring::default(), media: BTreeMap::new() };
        Self { state: Arc::new(Mutex::new(state)), link: None }
    }

    /// The same network, narrowed to the link of one transport.
    #[must_use]
    pub fn on(&self, link: &str) -> Self {
        Self { state: self.state.clone(), link: Some(link.into()) }
    }

    /// The names of the links that have been used.
    pub fn links(&self) -> Vec<String> {
        self.state.lock().media.keys().map(|name| name.to_string()).collect()
    }

    /// Joins these pairs of hosts, both ways, and no others. Healing does not undo it.
    pub fn set_topology(&self, pairs: impl IntoIterator<Item = (usize, usize)>) {
        let paths = pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]).collect();
        self.rewire(|wiring| wiring.topology = Some(paths));
    }

    /// Parts groups of hosts from each other, in place of earlier cuts. Hosts that are not named
    /// make one more group.
    pub fn split(&self, groups: &[&[usize]]) {
        self.rewire(|wiring| {
            wiring.heal();
            for (side, hosts) in groups.iter().enumerate() {
                wiring.sides.extend(hosts.iter().map(|host| (*host, side)));
            }
        });
    }

    /// Cuts one host off from all others.
    pub fn isolate(&self, host: usize) {
        self.rewire(|wiring| {
            wiring.open.retain(|&(from, to), _| from != host && to != host);
            wiring.isolated.insert(host);
        });
    }

    /// Cuts the path between two hosts, both ways.
    pub fn cut(&self, a: usize, b: usize) {
        self.rewire(|wiring| wiring.open.extend([((a, b), false), ((b, a), false)]));
    }

    /// Drops what `from` sends to `to`, and leaves the way back alone.
    pub fn cut_one_way(&self, from: usize, to: usize) {
        self.rewire(|wiring| wiring.open.extend([((from, to), false)]));
    }

    /// Opens the path between two hosts, across a split too.
    pub fn mend(&self, a: usize, b: usize) {
        self.rewire(|wiring| wiring.open.extend([((a, b), true), ((b, a), true)]));
    }

    /// Undoes every split, isolation and cut.
    pub fn heal(&self) {
        if self.link.is_none() {
            self.state.lock().media.values_mut().for_each(|medium| medium.wiring.heal());
        }
        self.rewire(Wiring::heal);
    }

    /// Sets the conditions of every path.
    pub fn set_conditions(&self, conditions: Conditions) {
        self.rewire(|wiring| {
            wiring.conditions = Some(conditions);
            wiring.path_conditions.clear();
        });
    }

    /// Sets the conditions between two hosts, both ways.
    pub fn set_conditions_between(&self, a: usize, b: usize, conditions: Conditions) {
        let paths = [((a, b), conditions), ((b, a), conditions)];
        self.rewire(|wiring| wiring.path_conditions.extend(paths));
    }

    /// Whether the topology and the cuts let a frame go straight from one host to another.
    pub fn reaches(&self, from: usize, to: usize) -> bool {
        let state = self.state.lock();
        self.own(&state).map_or(from != to && state.wiring.reaches((from, to)), |medium| {
            medium.reaches(&state.wiring, (from, to))
        })
    }

    /// The conditions from one host to another.
    pub fn conditions(&self, from: usize, to: usize) -> Conditions {
        let state = self.state.lock();
        let own = self.own(&state).and_then(|medium| medium.wiring.conditions((from, to)));
        own.or(state.wiring.conditions((from, to))).unwrap_or_default()
    }

    /// Counts and traces a broadcast by a channel model other than the simulator's own.
    pub fn record_broadcast(&self, from: usize, frame: &[u8]) {
        let mut state = self.state.lock();
        state.trace.record("send", from, frame);
        let medium = state.media.entry(self.link.clone().unwrap_or_default()).or_default();
        medium.traffic.entry((from, None)).or_default().count(frame);
    }

    /// All that has been sent, whether it arrived or not.
    pub fn traffic(&self) -> Traffic {
        self.traffic_by_path().into_values().sum()
    }

    /// All that one host has sent.
    pub fn traffic_from(&self, host: usize) -> Traffic {
        let paths = self.traffic_by_path().into_iter();
        paths.filter(|((from, _), _)| *from == host).map(|(_, traffic)| traffic).sum()
    }

    /// What has been sent, by sender and receiver. A broadcast has no one receiver.
    pub fn traffic_by_path(&self) -> BTreeMap<(usize, Option<usize>), Traffic> {
        let state = self.state.lock();
        let mut paths = BTreeMap::<_, Traffic>::new();
        for (name, medium) in &state.media {
            if self.link.as_ref().is_none_or(|link| link == name) {
                for (path, traffic) in &medium.traffic {
                    let sum = paths.entry(*path).or_default();
                    *sum = [*sum, *traffic].into_iter().sum();
                }
            }
        }
        paths
    }

    fn own<'a>(&self, state: &'a State) -> Option<&'a Medium> {
        state.media.get(self.link.as_ref()?)
    }

    fn rewire(&self, change: impl FnOnce(&mut Wiring)) {
        let state = &mut *self.state.lock();
        change(match &self.link {
            Some(link) => &mut state.media.entry(link.clone()).or_default().wiring,
            None => &mut state.wiring,
        });
        state.trace.record("rewire", 0, &[]);
        state.media.values_mut().for_each(|medium| medium.review_connections(&state.wiring));
    }
}

impl Medium {
    pub(super) fn reaches(&self, shared: &Wiring, path: Path) -> bool {
        path.0 != path.1 && shared.reaches(path) && self.wiring.reaches(path)
    }

    pub(super) fn conditions(&self, shared: &Wiring, path: Path) -> Conditions {
        self.wiring.conditions(path).or(shared.conditions(path)).unwrap_or_default()
    }
}

/// A count of what was sent. Subtract an earlier count to get what was sent since.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of frames.
    pub frames: u64,
    /// Their size, as the kernel handed them to the transport.
    pub bytes: u64,
}

impl Traffic {
    pub(super) fn count(&mut self, frame: &[u8]) {
        self.frames += 1;
        self.bytes += frame.len() as u64;
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            frames: sum.frames + part.frames,
            bytes: sum.bytes + part.bytes,
        })
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { frames: self.frames - earlier.frames, bytes: self.bytes - earlier.bytes }
    }
}

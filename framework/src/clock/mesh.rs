//! Which time a node follows.
//!
//! A node weighs its own wall clock, its neighbours' wall clocks, the time that it already has
//! and the time that each neighbour has. It takes the heaviest, and passes that claim on. Claims
//! spread and die out as routes do in a distance-vector protocol.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::ClockConfig;
use super::beacon::{Beacon, Claim, ECHOES_MAX};
use super::config::Limits;
use super::peer::{Estimate, Peer};
use super::stamps::Stamps;
use super::timestamp::Micros;
use crate::NodeId;

/// The start of 2020. A wall clock that shows an earlier time has not been set.
const SET_MIN: Micros = 1_577_836_800_000_000;
/// Uptime stands still while a machine sleeps, so a step forward of up to a week may be true.
const SLEEP_MAX: Micros = 7 * 24 * 3600 * 1_000_000;
const HOPS_MAX: u8 = 16;

// Weights. Wall clocks that agree weigh `ONE_CLOCK` each; one that was never set weighs nothing.
/// A time that came from one wall clock, and yields to any.
const REMEMBERED: u8 = 1;
const ONE_CLOCK: u8 = 2;
/// A time on which several wall clocks once agreed. It yields only to several that agree now.
const REMEMBERED_AGREED: u8 = 3;
/// Counting stops here, so that a large group keeps its root as members come and go.
const CLOCKS_MAX: usize = 7;

#[derive(Debug)]
pub(super) struct Mesh {
    pub(super) limits: Limits,
    pub(super) stamps: Stamps,
    pub(super) claim: Claim,
    /// Counts jumps of mesh time, which every neighbour should hear of soon.
    pub(super) jumps: u64,
    /// Counts those, and lesser changes that are worth a message on a cheap link.
    pub(super) changes: u64,
    id: NodeId,
    epoch: u16,
    /// The uptime at the last reading.
    now: Micros,
    wall_base: Micros,
    mesh: Estimate,
    /// When a neighbour last agreed with us.
    heard_at: Micros,
    /// When `mesh.error` last held.
    measured_at: Micros,
    shown: Micros,
    /// Whether the wall clock lost to another node's time, and so cannot win again on its own.
    outvoted: bool,
    peers: BTreeMap<NodeId, Peer>,
    /// The mesh time at which each node last agreed with us.
    agreed_at: BTreeMap<NodeId, Micros>,
}

#[derive(Debug, Clone, Copy)]
struct Candidate {
    claim: Claim,
    time: Estimate,
    via: Option<NodeId>,
}

impl Mesh {
    /// A mesh at uptime zero. It can tell the time, but must [join](Mesh::join) before it talks.
    pub(super) fn new(wall: Micros) -> Self {
        Self {
            limits: Limits::new(&ClockConfig::default()),
            stamps: Stamps::default(),
            claim: Claim { weight: 0, root: NodeId(0), hops: 0 },
            jumps: 0,
            changes: 0,
            id: NodeId(0),
            epoch: 0,
            now: 0,
            wall_base: wall,
            mesh: Estimate::exact(wall),
            heard_at: 0,
            measured_at: 0,
            shown: 0,
            outvoted: false,
            peers: BTreeMap::new(),
            agreed_at: BTreeMap::new(),
        }
    }

    pub(super) fn join(&mut self, id: NodeId, epoch: u16, limits: Limits) {
        (self.id, self.epoch, self.limits) = (id, epoch, limits);
        self.choose();
    }

    /// Takes in a reading of both local clocks. Returns whether the wall clock has stepped.
    pub(super) fn handle_reading(&mut self, uptime: Micros, wall: Micros) -> bool {
        let (step, elapsed) = (wall - uptime - self.wall_base, uptime - self.now);
        let was_set = self.is_set(self.wall_base);
        (self.now, self.wall_base) = (uptime, wall - uptime);
        if step.abs() <= self.limits.skew + self.limits.divergence(elapsed) {
            return false;
        }
        if was_set && (0..=SLEEP_MAX).contains(&step) && !self.wall_agrees() {
            self.mesh.base += step;
            self.claim.weight = self.claim.weight.min(REMEMBERED);
            self.epoch = self.epoch.wrapping_add(1);
            self.peers.clear();
            self.stamps.handle_sleep(step);
        } else {
            self.outvoted = false;
        }
        self.jumps += 1;
        self.changes += 1;
        self.choose();
        true
    }

    /// Takes in a neighbour's beacon, which counts for `lifetime`.
    pub(super) fn handle_beacon(&mut self, from: NodeId, beacon: Beacon, lifetime: Micros) {
        let echo =
            beacon.echoes.iter().find(|echo| (echo.node, echo.epoch) == (self.id, self.epoch));
        let peer = Peer::new(beacon.clone(), echo.copied(), self.now, lifetime);
        match self.peers.get_mut(&from) {
            Some(known) => known.update(peer, &self.limits),
            None => drop(self.peers.insert(from, peer)),
        }
        self.choose();
        if self.agrees_with(from) == Some(true) {
            (self.heard_at, self.measured_at) = (self.now, self.now);
            self.agreed_at.insert(from, self.time());
            self.stamps.handle_agreement();
        }
    }

    /// A beacon for `audience`. It echoes those who have waited longest.
    pub(super) fn beacon(&mut self, audience: &[NodeId], asks: bool) -> Beacon {
        let mut heard: Vec<_> =
            self.peers.iter_mut().filter(|(node, _)| audience.contains(node)).collect();
        heard.sort_by_key(|(_, peer)| peer.echoed_at);
        let echoes = heard.into_iter().take(ECHOES_MAX).map(|(node, peer)| {
            peer.echoed_at = Some(self.now);
            peer.echo(*node, self.now, &self.limits)
        });
        Beacon {
            echoes: echoes.collect(),
            epoch: self.epoch,
            uptime: self.now,
            base: self.mesh.base,
            error: if self.claim.root == self.id { 0 } else { self.error() },
            skew: self.wall_skew(),
            claim: self.claim,
            asks,
        }
    }

    /// Forgets old beacons, and follows the best time that is left.
    pub(super) fn choose(&mut self) {
        self.peers.retain(|_, peer| self.now < peer.expires_at);
        let best = self.best(self.candidates());
        let by = best.time.base - self.mesh.base;
        if by.abs() > self.limits.skew.max(best.time.error) {
            let agreed_at = best.via.and_then(|via| self.agreed_at.get(&via).copied());
            self.stamps.handle_jump(self.time(), by, self.limits.skew + best.time.error, agreed_at);
            self.agreed_at.clear();
            self.shown = 0;
            self.jumps += 1;
        }
        let worse = (best.claim.weight, Reverse(best.claim.hops))
            < (self.claim.weight, Reverse(self.claim.hops));
        self.changes += u64::from(worse || by.abs() > best.time.error + self.limits.skew / 20);
        // Within its error the estimate says nothing against the time that we have.
        self.mesh = match by.abs() <= best.time.error {
            true => Estimate { base: self.mesh.base, error: best.time.error + by.abs() },
            false => best.time,
        };
        if best.via.is_some() {
            self.measured_at = self.now;
        }
        self.claim = best.claim;
        self.outvoted = !self.wall_agrees() && (self.outvoted || best.via.is_some());
    }

    pub(super) fn time(&self) -> Micros {
        self.now + self.mesh.base
    }

    /// Mesh time, held still over a small step back.
    pub(super) fn show_time(&mut self) -> Micros {
        self.shown = self.shown.max(self.time());
        self.shown
    }

    pub(super) fn error(&self) -> Micros {
        self.mesh.error + self.limits.divergence(self.now - self.measured_at)
    }

    pub(super) fn partition_age(&self) -> Micros {
        self.now - self.heard_at
    }

    /// The wall clock less mesh time.
    pub(super) fn wall_skew(&self) -> Micros {
        self.wall_base - self.mesh.base
    }

    pub(super) fn wall_agrees(&self) -> bool {
        Estimate::exact(self.wall_base).agrees(self.mesh, &self.limits)
    }

    /// Whether mesh time comes from a wall clock that was set.
    pub(super) fn is_dated(&self) -> bool {
        self.is_set(self.mesh.base)
    }

    /// Each measured neighbour's wall clock less our mesh time.
    pub(super) fn offsets(&self) -> impl Iterator<Item = (NodeId, Estimate)> {
        self.peers.iter().filter_map(|(node, peer)| {
            let wall = peer.wall(self.now, &self.limits)?;
            Some((*node, Estimate { base: wall.base - self.mesh.base, ..wall }))
        })
    }

    /// Whether a neighbour's mesh time is ours, once a round trip has shown it.
    pub(super) fn agrees_with(&self, node: NodeId) -> Option<bool> {
        let theirs = self.peers.get(&node)?.mesh(self.now, &self.limits)?;
        Some(theirs.agrees(self.mesh, &self.limits))
    }

    /// Whether a neighbour's mesh time seems not to be ours, if beacons take at most `delay`.
    pub(super) fn doubts(&self, node: NodeId, delay: Micros) -> bool {
        let guess = |peer: &Peer| peer.guess(delay, self.now, &self.limits);
        self.peers.get(&node).is_some_and(|peer| !guess(peer).agrees(self.mesh, &self.limits))
    }

    /// Whether mesh time is sure enough to judge others' stamps by: it is a real date, and the
    /// neighbours share it.
    pub(super) fn is_confirmed(&self) -> bool {
        let verdicts: Vec<_> =
            self.peers.keys().filter_map(|node| self.agrees_with(*node)).collect();
        self.is_dated() && !verdicts.is_empty() && !verdicts.contains(&false)
    }

    fn is_set(&self, base: Micros) -> bool {
        self.now + base >= SET_MIN
    }

    fn candidates(&self) -> Vec<Candidate> {
        let (now, limits) = (self.now, &self.limits);
        let ours = |weight, time, via| Candidate {
            claim: Claim { weight, root: self.id, hops: 0 },
            time,
            via,
        };
        let own = Estimate::exact(self.wall_base);
        let walls =
            self.peers.iter().filter_map(|(node, peer)| Some((*node, peer.wall(now, limits)?)));
        let walls: Vec<_> = walls.chain([(self.id, own)]).collect();
        let weigh = |time: Estimate| {
            let votes = walls
                .iter()
                .filter(|(_, wall)| self.is_set(wall.base) && wall.agrees(time, limits));
            votes.take(CLOCKS_MAX).count() as u8 * ONE_CLOCK
        };

        let mut candidates = Vec::new();
        if !self.outvoted || weigh(own) > ONE_CLOCK {
            candidates.push(ours(weigh(own), own, None));
        }
        let remembered = match self.claim.weight {
            REMEMBERED_AGREED.. => REMEMBERED_AGREED,
            weight => weight.min(REMEMBERED),
        };
        candidates.push(ours(remembered, self.mesh, None));
        // Neighbours that agree may not hear each other, so their votes are counted here.
        let others = walls.iter().filter(|(_, wall)| !wall.agrees(own, limits));
        let others = others.map(|(node, wall)| ours(weigh(*wall), *wall, Some(*node)));
        candidates.extend(others.filter(|candidate| candidate.claim.weight > ONE_CLOCK));
        candidates.extend(self.peers.iter().filter_map(|(node, peer)| {
            let Beacon { claim, error, .. } = peer.beacon;
            let mesh = peer
                .mesh(now, limits)
                .filter(|_| claim.root != self.id && claim.hops < HOPS_MAX)?;
            let time = Estimate { error: mesh.error + error, ..mesh };
            Some(Candidate {
                claim: Claim { hops: claim.hops + 1, ..claim },
                time,
                via: Some(*node),
            })
        }));
        candidates
    }

    /// Of equal claims to different times the earliest wins, so that one fast clock drags nobody.
    /// Among clocks that were never set the latest does, so that a reboot drags nobody.
    fn best(&self, mut candidates: Vec<Candidate>) -> Candidate {
        let rank = |Candidate { claim, time, .. }: &Candidate| {
            (Reverse(claim.weight), if claim.weight == 0 { -time.base } else { time.base })
        };
        let first =
            *candidates.iter().min_by_key(|candidate| rank(candidate)).expect("we have a time");
        candidates.retain(|Candidate { claim, time, .. }| {
            claim.weight == first.claim.weight && time.agrees(first.time, &self.limits)
        });
        let nearest =
            |Candidate { claim, time, .. }: &Candidate| (claim.root, claim.hops, time.error);
        candidates.into_iter().min_by_key(nearest).unwrap_or(first)
    }
}

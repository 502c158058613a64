//! Runs the protocol alone, on a field of nodes with one link each.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::time::Duration;

use rand::{RngExt as _, SeedableRng};

use super::protocol::{Beacon, Cluster, Identity, Pace};
use crate::NodeId;
use crate::decisions::format::{assert_golden, encode};
use crate::plugin::Link;
use crate::runtime::Rng;

const WIRE: Link = Link::new(1400, 10_000_000);
const RADIO: Link =
    Link { broadcast: true, latency: Duration::from_millis(50), ..Link::new(200, 3125) };
const LATENCY: Duration = Duration::from_millis(2);

struct Field {
    nodes: Vec<Cluster>,
    neighbours: Vec<Vec<usize>>,
    /// Nodes hear only those on their own side. Side 0 is dead.
    sides: Vec<u32>,
    loss: f64,
    in_flight: VecDeque<(Duration, usize, Beacon)>,
    timers: BinaryHeap<Reverse<(u64, usize)>>,
    wakes: Vec<u64>,
    sent: Vec<u32>,
    now: Duration,
    rng: Rng,
}

impl Field {
    /// Draws ids from so few that many are equal.
    fn new(neighbours: Vec<Vec<usize>>, link: &Link) -> Self {
        let (count, mut rng) = (neighbours.len(), Rng::seed_from_u64(5));
        let mut node = |index: usize| {
            let id = rng.random_range(0..count as u32 / 4);
            Cluster::new(Identity { rank: 1, id, lead: NodeId(index as u16) }, [Pace::of(link)])
        };
        Self {
            nodes: (0..count).map(&mut node).collect(),
            neighbours,
            sides: vec![1; count],
            loss: 0.0,
            in_flight: VecDeque::new(),
            timers: (0..count).map(|node| Reverse((0, node))).collect(),
            wakes: vec![0; count],
            sent: vec![0; count],
            now: Duration::ZERO,
            rng,
        }
    }

    fn grid(width: usize) -> Self {
        let around = |node: usize| {
            let (x, y) = (node % width, node / width);
            let steps = [(x.wrapping_sub(1), y), (x + 1, y), (x, y.wrapping_sub(1)), (x, y + 1)];
            steps.iter().filter(|(x, y)| *x.max(y) < width).map(|(x, y)| y * width + x).collect()
        };
        Self::new((0..width * width).map(around).collect(), &WIRE)
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        self.sent.fill(0);
        loop {
            let Reverse((wake, sleeper)) = *self.timers.peek().unwrap();
            let timer = Duration::from_nanos(wake);
            if let Some((at, from, beacon)) = self.in_flight.pop_front_if(|it| it.0 <= timer) {
                self.now = at;
                self.deliver(from, beacon);
            } else if timer >= end {
                self.now = end;
                return;
            } else if self.timers.pop().is_some() && self.wakes[sleeper] == wake {
                (self.now, self.wakes[sleeper]) = (timer, u64::MAX);
                self.poll(sleeper);
            }
        }
    }

    fn deliver(&mut self, from: usize, beacon: Beacon) {
        for index in 0..self.neighbours[from].len() {
            let to = self.neighbours[from][index];
            if self.hears(from, to) && (self.loss == 0.0 || !self.rng.random_bool(self.loss)) {
                self.nodes[to].handle_beacon(0, beacon, self.now);
                self.poll(to);
            }
        }
    }

    fn poll(&mut self, node: usize) {
        while let Some((_, beacon)) = self.nodes[node].poll_transmit(self.now, &mut self.rng) {
            self.sent[node] += 1;
            self.in_flight.push_back((self.now + LATENCY, node, beacon));
        }
        let wake = self.nodes[node].poll_timeout().as_nanos() as u64;
        if wake < self.wakes[node] {
            self.wakes[node] = wake;
            self.timers.push(Reverse((wake, node)));
        }
    }

    fn hears(&self, from: usize, to: usize) -> bool {
        self.sides[from] != 0 && self.sides[from] == self.sides[to]
    }

    /// Checks that each connected group has one identity, led from within, and counts them.
    #[track_caller]
    fn clusters(&self) -> usize {
        let (mut seen, mut count) = (vec![false; self.nodes.len()], 0);
        for start in (0..self.nodes.len()).filter(|node| self.sides[*node] != 0) {
            if std::mem::replace(&mut seen[start], true) {
                continue;
            }
            let (identity, mut group, mut waiting) =
                (self.nodes[start].identity(), BTreeSet::new(), vec![start]);
            while let Some(node) = waiting.pop() {
                assert_eq!(self.nodes[node].identity(), identity, "node {node}");
                group.insert(node);
                let next = self.neighbours[node].iter().filter(|to| self.hears(node, **to));
                waiting.extend(next.filter(|to| !std::mem::replace(&mut seen[**to], true)));
            }
            assert!(group.contains(&identity.lead.0.into()), "the lead is not in its cluster");
            count += 1;
        }
        count
    }
}

/// Cuts a grid along random lines, cuts it another way with its lead dead, and heals it. Returns
/// the most beacons that any node then sends in two periods, and the most state that any keeps.
fn split_and_merge(width: usize) -> (u32, usize) {
    let (mut field, period) = (Field::grid(width), Pace::of(&WIRE).period);
    for round in 0..2 {
        field.run(if round == 0 { period } else { 5 * period });
        let lead = usize::from(field.nodes[0].identity().lead.0);
        assert_eq!(field.clusters() > 1, round > 0);
        let [x, y] = [(); 2].map(|()| field.rng.random_range(1..width));
        let side = |node| 1 + u32::from(node % width < x) + 2 * u32::from(node / width < y);
        field.sides = (0..width * width).map(side).collect();
        field.sides[lead] *= 1 - round;
    }
    field.run(5 * period);
    assert!(field.clusters() >= 3);
    field.sides.fill(1);
    field.run(2 * period);
    assert_eq!(field.clusters(), 1);
    field.run(2 * period);
    let size = |node: &Cluster| size_of_val(node) + size_of_val(&node.outlets[..]);
    (*field.sent.iter().max().unwrap(), field.nodes.iter().map(size).max().unwrap())
}

#[test]
fn ten_thousand_nodes_cost_each_what_a_hundred_do() {
    let (few, many) = (split_and_merge(10), split_and_merge(100));
    assert_eq!(few.0, 2);
    assert_eq!(few, many);
}

#[test]
fn twelve_idle_radios_use_a_thousandth_of_the_channel_and_keep_their_lead_through_loss() {
    let others = |node| (0..12).filter(|other| *other != node).collect();
    let mut field = Field::new((0..12).map(others).collect(), &RADIO);
    field.run(Duration::from_secs(60));
    let (day, first) = (Duration::from_secs(86_400), field.nodes[0].identity());
    field.run(day);
    let share = (RADIO.transit(40) * field.sent.iter().sum()).div_duration_f64(day);
    assert!(share < 0.001, "{share}");
    field.loss = 0.2;
    for _ in 0..100 {
        field.run(day / 100);
        assert!(field.nodes.iter().all(|node| node.identity() == first));
    }
}

#[test]
fn a_restarted_lead_takes_its_cluster_back() {
    let mut field = Field::grid(4);
    field.run(Duration::from_secs(60));
    let old = field.nodes[0].identity();
    let lead = usize::from(old.lead.0);
    field.nodes[lead] = Cluster::new(Identity { id: 0, ..old }, [Pace::of(&WIRE)]);
    field.poll(lead);
    field.run(Duration::from_secs(1));
    assert_eq!((field.clusters(), field.nodes[lead].identity()), (1, old));
}

#[test]
fn a_beacon_keeps_its_format() {
    let identity = Identity { rank: 1, id: 0xa1b2_c3d4, lead: NodeId(7) };
    let beacon = Beacon { identity, sequence: 9, period_seconds: 600, age_milliseconds: 0 };
    assert_golden(&beacon, "0101a1b2c3d40709d80400");
    assert!(encode(&beacon).len() < 16);
}

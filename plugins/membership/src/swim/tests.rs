//! The protocol alone, on a network that delivers within a tick unless told otherwise.

use std::ops::Range;
use std::time::Duration;

use muster::plugin::MemberState;
use rand::{RngExt, SeedableRng};

use super::*;

const TICK: Duration = Duration::from_millis(10);

struct Fleet {
    now: Instant,
    size: u16,
    rng: Rng,
    nodes: BTreeMap<u16, Swim>,
    /// Packets from the first node to the second are lost.
    cut: Box<dyn Fn(u16, u16) -> bool>,
    loss: f64,
    /// Who has ever thought whom dead.
    verdicts: BTreeSet<(u16, u16)>,
}

impl Fleet {
    fn settled(size: u16, seed: u64) -> Self {
        let mut fleet = Self {
            now: Instant::now(),
            size,
            rng: Rng::seed_from_u64(seed),
            nodes: BTreeMap::new(),
            cut: Box::new(|_, _| false),
            loss: 0.0,
            verdicts: BTreeSet::new(),
        };
        (0..size).for_each(|node| fleet.start(node));
        let phase = fleet.rng.random_range(0..500);
        fleet.run(3000 + phase);
        assert!(fleet.sees(0..size, 0..size, Alive));
        fleet
    }

    /// Each node has at most six neighbours.
    fn start(&mut self, node: u16) {
        let pace = Pace::new([].iter(), Duration::from_millis(500), 8.0);
        let mut swim = Swim::new(NodeId(node), pace, Rng::from_rng(&mut self.rng), self.now);
        swim.handle_roster((0..self.size).map(NodeId).collect(), self.now);
        let offsets = [1, 2, 11].map(|offset| offset % self.size);
        let near = offsets.iter().flat_map(|offset| [node + offset, node + self.size - offset]);
        let near = near.map(|other| other % self.size).filter(|other| *other != node);
        swim.handle_neighbours(near.map(NodeId).collect(), self.now);
        self.nodes.insert(node, swim);
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            self.now += TICK;
            let mut sent = Vec::new();
            for (&id, swim) in &mut self.nodes {
                if swim.poll_timeout() <= self.now {
                    swim.handle_timeout(self.now);
                }
                sent.extend(std::iter::from_fn(|| swim.poll_transmit()).map(|out| (id, out)));
                let members = swim.poll_members().unwrap_or_default();
                let dead = members.into_iter().filter(|(_, state)| *state == Dead);
                self.verdicts.extend(dead.map(|(node, _)| (id, node.0)));
            }
            for (from, (to, packet)) in sent {
                let (to, reached) = match to {
                    Recipient::Directly(to) => (to, self.nodes[&from].neighbours.contains(&to)),
                    Recipient::ByAnyWay(to) => (to, true),
                    Recipient::Neighbours => unreachable!("swim never broadcasts"),
                };
                let lost = !reached || (self.cut)(from, to.0) || self.rng.random_bool(self.loss);
                if let Some(swim) = self.nodes.get_mut(&to.0).filter(|_| !lost) {
                    swim.handle_packet(NodeId(from), packet, self.now);
                }
            }
        }
    }

    fn sees(&self, observers: Range<u16>, subjects: Range<u16>, state: MemberState) -> bool {
        let agrees = |swim: &Swim| subjects.clone().all(|node| swim.table.is(NodeId(node), state));
        self.nodes.range(observers).all(|(_, swim)| agrees(swim))
    }
}

#[test]
fn all_see_a_silent_death_within_two_and_a_half_seconds() {
    for seed in 0..20 {
        let mut fleet = Fleet::settled(5, seed);
        fleet.nodes.remove(&4);
        fleet.run(2490);
        assert!(fleet.sees(0..4, 4..5, Dead) && fleet.sees(0..4, 0..4, Alive), "seed {seed}");
        assert!(fleet.nodes[&0].suspicion(NodeId(4), fleet.now) > 8.0);
    }
}

#[test]
fn loss_and_a_broken_pair_kill_nobody() {
    let mut fleet = Fleet::settled(5, 1);
    fleet.loss = 0.1;
    fleet.cut = Box::new(|from, to| from + to == 1);
    fleet.run(300_000);
    assert_eq!(fleet.verdicts, BTreeSet::new());
}

#[test]
fn a_split_is_seen_and_heals_without_a_false_verdict() {
    for (size, border) in [(5, 1), (5, 2), (60, 30)] {
        let mut fleet = Fleet::settled(size, 2);
        fleet.cut = Box::new(move |from, to| (from < border) != (to < border));
        fleet.run(7000);
        assert!(fleet.sees(0..border, border..size, Dead), "{size} at {border}");
        assert!(fleet.sees(border..size, 0..border, Dead), "{size} at {border}");
        fleet.cut = Box::new(|_, _| false);
        fleet.run(1500);
        assert!(fleet.sees(0..size, 0..size, Alive), "{size} at {border}");
        assert!(fleet.verdicts.iter().all(|(by, of)| (*by < border) != (*of < border)));
    }
}

#[test]
fn a_node_that_left_is_not_dead_and_can_return() {
    let mut fleet = Fleet::settled(20, 3);
    for _ in 0..3 {
        let mut leaver = fleet.nodes.remove(&19).unwrap();
        leaver.leave(fleet.now);
        while let Some((Recipient::Directly(to), packet)) = leaver.poll_transmit() {
            fleet.nodes.get_mut(&to.0).unwrap().handle_packet(NodeId(19), packet, fleet.now);
        }
        fleet.run(5000);
        assert!(fleet.sees(0..19, 19..20, Left));
        fleet.start(19);
        fleet.run(1000);
        assert!(fleet.sees(0..20, 0..20, Alive));
    }
    assert_eq!(fleet.verdicts, BTreeSet::new());
}

#[test]
fn a_paused_node_convicts_nobody() {
    let mut fleet = Fleet::settled(5, 4);
    let paused = fleet.nodes.remove(&0).unwrap();
    fleet.run(60_000);
    fleet.nodes.insert(0, paused);
    fleet.run(1000);
    assert!(fleet.sees(0..5, 0..5, Alive));
    assert!(fleet.verdicts.iter().all(|(_, of)| *of == 0));
}

#[test]
fn late_packets_keep_no_dead_node_alive() {
    let mut fleet = Fleet::settled(2, 5);
    let mut dead = fleet.nodes.remove(&1).unwrap();
    let late = dead.send(NodeId(0), Kind::BeatAck, fleet.now).clone();
    for _ in 0..28 {
        fleet.nodes.get_mut(&0).unwrap().handle_packet(NodeId(1), late.clone(), fleet.now);
        fleet.run(100);
    }
    assert!(fleet.sees(0..1, 1..2, Dead));
}

#[test]
fn one_death_among_many_takes_nobody_else_along() {
    let mut fleet = Fleet::settled(60, 6);
    fleet.loss = 0.02;
    fleet.nodes.remove(&0);
    fleet.run(10_000);
    assert!(fleet.sees(1..60, 0..1, Dead) && fleet.sees(1..60, 1..60, Alive));
    assert!(fleet.verdicts.iter().all(|(_, of)| *of == 0));
}

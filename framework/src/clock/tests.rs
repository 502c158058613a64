use proptest::prelude::*;

use super::beacon::{Beacon, Claim, Echo};
use super::config::Limits;
use super::corrections::{Evidence, Shift};
use super::timestamp::Micros;
use super::*;
use crate::NodeId;
use crate::facts::{Scratch, Writer};

const SECOND: Micros = 1_000_000;
const HOUR: Micros = 3600 * SECOND;
const YEAR: Micros = 8766 * HOUR;
const TODAY: Micros = 56 * YEAR;

/// Meshes that exchange beacons by hand. Each has the same uptime, and a wall clock of its own.
struct Bench {
    now: Micros,
    nodes: Vec<(Mesh, Micros)>,
}

impl Bench {
    fn new(walls: &[Micros]) -> Self {
        let node = |(number, &wall): (usize, &Micros)| {
            let mut mesh = Mesh::new(wall);
            mesh.join(NodeId(number as u16), 7, Limits::new(&ClockConfig::default()));
            (mesh, wall)
        };
        Self { now: 0, nodes: walls.iter().enumerate().map(node).collect() }
    }

    fn mesh(&mut self, node: usize) -> &mut Mesh {
        let (mesh, wall) = &mut self.nodes[node];
        mesh.handle_reading(self.now, *wall + self.now);
        mesh
    }

    fn send(&mut self, from: usize, to: usize, delay: Micros) {
        let beacon = self.mesh(from).beacon(&[NodeId(to as u16)], false);
        self.now += delay;
        self.mesh(to).handle_beacon(NodeId(from as u16), beacon, 100 * SECOND);
    }

    fn talk(&mut self, pairs: &[(usize, usize)]) {
        for &(a, b) in pairs.iter().cycle().take(24 * pairs.len()) {
            self.send(a, b, 1000);
            self.send(b, a, 1000);
        }
    }

    #[track_caller]
    fn assert_all_at(&mut self, base: Micros) {
        for node in 0..self.nodes.len() {
            let off = self.mesh(node).time() - self.now - base;
            assert!(off.abs() < SECOND / 10, "node {node} is off by {off} µs");
        }
    }
}

#[test]
fn a_line_of_nodes_follows_the_time_with_the_most_support() {
    let (ahead, behind) = (TODAY + 10 * YEAR, TODAY - 3 * HOUR);
    for (walls, expected) in [
        (&[ahead, TODAY][..], TODAY),
        (&[0, TODAY], TODAY),
        (&[0, 0, 0, TODAY], TODAY),
        (&[ahead, 0, TODAY], TODAY),
        (&[TODAY, behind, TODAY], TODAY),
        (&[ahead, ahead, 0, TODAY, TODAY, TODAY], TODAY),
        (&[0, HOUR, 5 * SECOND], HOUR),
    ] {
        let mut bench = Bench::new(walls);
        bench.talk(&(1..walls.len()).map(|node| (node - 1, node)).collect::<Vec<_>>());
        bench.assert_all_at(expected);
    }
}

#[test]
fn one_clock_that_steps_moves_nobody_and_all_that_step_move_everyone() {
    for step in [HOUR, -HOUR, 10 * YEAR, -TODAY] {
        let mut bench = Bench::new(&[TODAY; 2]);
        bench.talk(&[(0, 1)]);
        bench.nodes[0].1 += step;
        bench.talk(&[(0, 1)]);
        bench.assert_all_at(TODAY);
    }
    let (mut bench, ring) = (Bench::new(&[TODAY; 3]), [(0, 1), (1, 2), (2, 0)]);
    bench.talk(&ring);
    bench.nodes.iter_mut().for_each(|(_, wall)| *wall += YEAR);
    bench.talk(&ring);
    bench.assert_all_at(TODAY + YEAR);
}

#[test]
fn an_outvoted_clock_keeps_mesh_time_when_it_is_alone_again() {
    let mut bench = Bench::new(&[TODAY + YEAR, TODAY]);
    bench.talk(&[(0, 1)]);
    bench.now += 100 * HOUR;
    bench.mesh(0).choose();
    bench.assert_all_at(TODAY);
}

#[test]
fn a_false_sleep_is_corrected_only_in_the_writes_that_followed_it() {
    let mut bench = Bench::new(&[TODAY; 2]);
    bench.talk(&[(0, 1)]);
    bench.mesh(0).stamps.next(1, TODAY);
    bench.nodes[0].1 += HOUR;
    assert!(bench.mesh(0).time() > TODAY + HOUR, "a machine that wakes believes its wall clock");
    bench.mesh(0).stamps.next(2, TODAY + HOUR);
    bench.talk(&[(0, 1)]);
    let [Shift { first: 2, last: 2, by, ramp: None }] = bench.mesh(0).stamps.waiting[..] else {
        panic!("{:?}", bench.mesh(0).stamps.waiting)
    };
    assert!((by + HOUR).abs() < SECOND);
}

fn dot(node: u16, counter: u64) -> Dot {
    Dot { writer: Writer { node: NodeId(node), incarnation: 1 }, counter }
}

fn corrections(evidence: &[(Dot, Evidence)]) -> Corrections {
    let record = |(dot, evidence): &(Dot, Evidence)| {
        let mut scratch = Scratch::default();
        scratch.write(&evidence.change(dot.writer, "e".into()), *dot, Timestamp(1)).unwrap();
        scratch.record().unwrap()
    };
    Corrections::new(&evidence.iter().map(record).collect::<Vec<_>>())
}

#[test]
fn drift_is_corrected_in_proportion_to_the_time_spent_apart() {
    let ramp = Some((TODAY, TODAY + 100 * HOUR));
    let shift = Shift { first: 0, last: 5, by: -10 * SECOND, ramp };
    let corrections = corrections(&[(dot(1, 6), Evidence::Shift(shift))]);
    for (counter, hours, seconds) in [(1, -9, 0), (2, 50, -5), (5, 100, -10), (6, 100, 0)] {
        let time = TODAY + hours * HOUR;
        let corrected = corrections.apply(dot(1, counter), Timestamp::from_micros(time));
        assert_eq!(corrected.micros() - time, seconds * SECOND);
    }
}

#[test]
fn a_quarantine_lapses_when_its_writer_or_its_witness_is_corrected() {
    let (write, stamp) = (dot(1, 3), Timestamp::from_micros(TODAY + YEAR));
    let ceiling = Timestamp::from_micros(TODAY);
    let quarantine = (dot(2, 1), Evidence::Quarantine { last: write, ceiling });
    let shift =
        |node, by| (dot(node, 9), Evidence::Shift(Shift { first: 0, last: 8, by, ramp: None }));
    assert!(corrections(&[quarantine]).is_quarantined(write, stamp));
    assert_eq!(corrections(&[quarantine]).apply(write, stamp), ceiling);
    assert!(!corrections(&[quarantine]).is_quarantined(dot(1, 4), stamp));
    assert!(!corrections(&[quarantine, shift(1, -YEAR)]).is_quarantined(write, stamp));
    assert!(!corrections(&[quarantine, shift(2, YEAR)]).is_quarantined(write, stamp));
}

#[test]
fn formats_are_pinned() {
    let beacon = Beacon {
        epoch: 1,
        uptime: 2,
        base: 3,
        error: 4,
        skew: -5,
        claim: Claim { weight: 6, root: NodeId(7), hops: 8 },
        asks: true,
        echoes: vec![Echo { node: NodeId(9), epoch: 10, lead_min: -11 }],
    };
    assert_eq!(beacon.encode()[..], [0, 1, 4, 6, 8, 9, 6, 7, 8, 1, 1, 9, 10, 21]);
    assert_eq!(Beacon::decode(&beacon.encode()), Some(beacon.clone()));
    assert_eq!(Beacon::decode(&Beacon { base: Micros::MIN, ..beacon }.encode()), None);
    let shift = Evidence::Shift(Shift { first: 1, last: 2, by: -3, ramp: Some((4, 5)) });
    assert_eq!(postcard::to_stdvec(&shift).unwrap(), [0, 1, 2, 5, 1, 8, 10]);
    let quarantine = Evidence::Quarantine { last: dot(2, 3), ceiling: Timestamp(4) };
    assert_eq!(postcard::to_stdvec(&quarantine).unwrap(), [1, 2, 1, 3, 4]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::with_cases(128)
    })]

    #[test]
    fn the_true_offset_is_within_the_bound_whatever_the_delays(
        offset in -YEAR..YEAR,
        delays in prop::collection::vec(0..3 * SECOND, 2..12),
    ) {
        let mut bench = Bench::new(&[TODAY, TODAY + offset]);
        for (turn, delay) in delays.into_iter().enumerate() {
            bench.send(turn % 2, 1 - turn % 2, delay);
        }
        let mesh = bench.mesh(0);
        let (_, estimate) = mesh.offsets().next().unwrap();
        prop_assert!((estimate.base - mesh.wall_skew() - offset).abs() <= estimate.error);
    }

    #[test]
    fn no_beacon_panics(bytes in prop::collection::vec(0..4_u8, 8..16), times: [Micros; 5]) {
        let [uptime, base, error, skew, lead_min] = times.map(|time| time >> 8);
        let claim = Claim { weight: bytes[0] * 85, root: NodeId(1), hops: bytes[1] * 85 };
        let echoes = vec![Echo { node: NodeId(0), epoch: 7, lead_min }];
        let (uptime, error) = (uptime.abs(), error.abs());
        let wild = Beacon { epoch: 0, uptime, base, error, skew, claim, asks: false, echoes };
        let mut bench = Bench::new(&[TODAY]);
        for beacon in [Beacon::decode(&bytes), Beacon::decode(&wild.encode())].into_iter().flatten() {
            bench.mesh(0).handle_beacon(NodeId(1), beacon, SECOND);
            bench.mesh(0).beacon(&[NodeId(1)], false);
        }
    }
}

//! What the unit tests share.

use std::time::Duration;

use muster::NodeId;
use muster::clock::Timestamp;
use muster::facts::{Change, Dot, Entry, Record, Scratch, Writer};
use proptest::test_runner::{Config, RngSeed};

use crate::Position;

pub(crate) fn at(lat: f64, lon: f64) -> Position {
    Position::new(lat, lon).unwrap()
}

/// The same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// One node's copy of one record.
#[derive(Clone)]
pub(crate) struct Replica {
    scratch: Scratch,
    dot: Dot,
}

impl Replica {
    pub(crate) fn new(node: u16) -> Self {
        // Past 127 writes a counter takes two bytes, as it does for most of a node's life.
        let dot = Dot { writer: Writer { node: NodeId(node), incarnation: 7 }, counter: 200 };
        Self { scratch: Scratch::default(), dot }
    }

    pub(crate) fn record(&self) -> Option<Record> {
        self.scratch.record()
    }

    /// `None` when there was nothing to write.
    pub(crate) fn write(&mut self, change: Change) -> Option<Entry> {
        self.dot.counter += 1;
        let time = Timestamp::from_unix(Duration::from_secs(self.dot.counter));
        (!change.is_empty()).then(|| self.scratch.write(&change, self.dot, time).unwrap())
    }

    pub(crate) fn hear(&mut self, other: &Self) {
        other.record().iter().flat_map(Record::entries).for_each(|entry| self.scratch.apply(entry));
    }
}

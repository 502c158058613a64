//! Checks that a merge rule gives every node the same value.
//!
//! ```
//! use muster::merge::{Add, GrowCounter};
//! use rand::RngExt;
//!
//! muster_testkit::rules::check(GrowCounter::default(), 0..20, |rng, _| Add { add: rng.random_range(0..9) })
//!     .unwrap();
//! ```

use std::ops::Range;
use std::time::Duration;

use muster::clock::Timestamp;
use muster::facts::{Collection, Dot, Entry, Scratch, Writer};
use muster::identity::Tier;
use muster::merge::{Author, Field, Refusal, Rule, Update};
use muster::runtime::Rng;
use muster::{NodeId, Priority};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

const NODES: usize = 3;
const STEPS: usize = 24;
/// The orders tried on each set of entries, half of them with compaction.
const ORDERS: usize = 4;

/// Makes a random history for each seed, and reads its entries in many ways.
///
/// Three nodes write what `draw` gives them, delete, restart, and hear some of each other's
/// entries. Their clocks differ. Then the entries, all of them and a random half, are applied in
/// random orders, with repeats, with and without compaction. Every way must give the same value.
pub fn check<R: Rule>(
    rule: R,
    seeds: Range<u64>,
    mut draw: impl FnMut(&mut Rng, &Author) -> R::Update,
) -> Result<(), Divergence> {
    let field = Field::new("field", rule);
    for seed in seeds {
        let mut rng = Rng::seed_from_u64(seed);
        let mut bench = Bench::new(NODES);
        for _ in 0..STEPS {
            let node = rng.random_range(1..=NODES);
            bench.now = Bench::START + Duration::from_secs(rng.random_range(0..20));
            // A refusal writes nothing, which is a history like any other.
            match rng.random_range(0..12) {
                0 => bench.restart(node),
                1 => drop(bench.write(node, field.deletion())),
                2..6 => bench.hear_some(node, |_| rng.random()),
                _ => drop(bench.write(node, field.update(draw(&mut rng, &bench.author(node))))),
            }
        }
        let half = bench.entries.iter().filter(|_| rng.random()).cloned().collect();
        for entries in [bench.entries.clone(), half] {
            let read = |scratch: &Scratch| {
                json!(scratch.record().and_then(|record| field.read(&record, bench.now)))
            };
            let mut values =
                (0..ORDERS).map(|order| replay(&entries, order % 2 == 1, &mut rng, read));
            let first = values.next().unwrap_or_default();
            if let Some(second) = values.find(|value| *value != first) {
                let (first, second) = (first.to_string(), second.to_string());
                return Err(Divergence { rule: R::NAME, seed, first, second });
            }
        }
    }
    Ok(())
}

/// Two values that a rule made of the same entries.
#[derive(Debug, thiserror::Error)]
#[error("with seed {seed}, {rule} read the same entries as {first} and as {second}")]
pub struct Divergence {
    rule: &'static str,
    seed: u64,
    first: String,
    second: String,
}

/// One record on several nodes, with no network or disk: for examples of what a rule means.
///
/// Nodes are numbered from 1 and named `n1` and so on. A higher number has a higher tier.
#[derive(Debug, Clone)]
pub struct Bench {
    /// The mesh time on every node.
    pub now: Duration,
    replicas: Vec<(Writer, Scratch)>,
    /// Every entry that was written.
    entries: Vec<Entry>,
}

impl Bench {
    const START: Duration = Duration::from_secs(1_800_000_000);
    const COLLECTION: Collection = Collection::new("Bench", Priority::Mission);

    /// Nodes that hold nothing.
    pub fn new(nodes: usize) -> Self {
        let writer = |number| Writer { node: NodeId(number as u16), incarnation: 0 };
        let replicas = (1..=nodes).map(|number| (writer(number), Scratch::default())).collect();
        Self { now: Self::START, replicas, entries: Vec::new() }
    }

    /// Makes an update on one node.
    ///
    /// # Panics
    /// If the rule writes more than an entry can hold.
    pub fn write(&mut self, node: usize, update: Update) -> Result<(), Refusal> {
        let author = self.author(node);
        let (writer, scratch) = &mut self.replicas[node - 1];
        let change =
            update.add_to(Self::COLLECTION.change("key"), scratch.record().as_ref(), &author)?;
        if !change.is_empty() {
            let dot = Dot { writer: *writer, counter: self.entries.len() as u64 + 1 };
            let entry = scratch.write(&change, dot, Timestamp::from_unix(self.now));
            self.entries.push(entry.expect("the rule's writes should fit an entry"));
        }
        Ok(())
    }

    /// A field's value on one node.
    pub fn read<R: Rule>(&self, node: usize, field: &Field<R>) -> Option<R::Value> {
        field.read(&self.replicas[node - 1].1.record()?, self.now)
    }

    /// How many entries a node keeps.
    pub fn entries_held(&self, node: usize) -> usize {
        self.replicas[node - 1].1.record().map_or(0, |record| record.entries().len())
    }

    /// Gives one node those of all entries that `arrives` picks.
    pub fn hear_some(&mut self, node: usize, mut arrives: impl FnMut(&Entry) -> bool) {
        let scratch = &mut self.replicas[node - 1].1;
        self.entries.iter().filter(|entry| arrives(entry)).for_each(|entry| scratch.apply(entry));
    }

    /// Gives every node every entry.
    pub fn merge(&mut self) {
        (1..=self.replicas.len()).for_each(|node| self.hear_some(node, |_| true));
    }

    /// Starts a node again, with what it held.
    pub fn restart(&mut self, node: usize) {
        self.replicas[node - 1].0.incarnation += 1;
    }

    /// Starts a node again, with nothing.
    pub fn wipe(&mut self, node: usize) {
        self.restart(node);
        self.replicas[node - 1].1 = Scratch::default();
    }

    fn author(&self, node: usize) -> Author {
        let mut author = Author::new(self.replicas[node - 1].0, format!("n{node}"), self.now);
        author.tier = [Tier::Node, Tier::Cluster, Tier::Fleet, Tier::Command][(node - 1).min(3)];
        author.nodes = (1..=self.replicas.len()).map(|node| format!("n{node}")).collect();
        author
    }
}

/// The value after `entries` have come in a random order. It is read on the way too, as on a
/// node, which shows up a rule that remembers what it saw first.
fn replay(
    entries: &[Entry],
    compact: bool,
    rng: &mut Rng,
    read: impl Fn(&Scratch) -> Value,
) -> Value {
    let repeats = entries.iter().filter(|_| rng.random_ratio(1, 3));
    let mut arrivals: Vec<_> = repeats.chain(entries).collect();
    arrivals.shuffle(rng);
    let mut scratch = Scratch::default();
    for entry in arrivals {
        if rng.random_ratio(1, 4) {
            read(&scratch);
        }
        if compact { scratch.apply(entry) } else { scratch.apply_without_compacting(entry) }
    }
    read(&scratch)
}

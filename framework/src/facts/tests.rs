use data_encoding::HEXLOWER;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::horizon::Horizon;
use super::index::{Held, Shard};
use super::replica::Replica;
use super::*;
use crate::clock::Timestamp;
use crate::runtime::Rng;
use crate::{NodeId, Priority};

const NOTES: Collection = Collection::new("N", Priority::Operational);

/// A node's copy of one record, and its counter.
#[derive(Clone, Default)]
struct Author {
    node: u16,
    counter: u64,
    record: Scratch,
}

impl Author {
    fn new(node: u16) -> Self {
        Self { node, ..Self::default() }
    }

    fn write(&mut self, change: Change) -> Entry {
        self.counter += 1;
        let writer = Writer { node: NodeId(self.node), incarnation: 0xaabb_ccdd };
        let dot = Dot { writer, counter: self.counter };
        self.record.write(&change, dot, Timestamp(0x0102_0304_0506)).unwrap()
    }
}

fn replica_of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Replica {
    let mut replica = Replica::default();
    for (sequence, entry) in (0..).zip(entries) {
        replica.insert(Held { entry: entry.clone(), sequence }, false);
        // Cached Merkle nodes must not leak the order of arrival.
        replica.digest(Shard::all());
    }
    replica
}

fn values(record: &Scratch, slot: &str) -> Vec<Vec<u8>> {
    let record = record.record().unwrap();
    record.versions(slot).iter().map(|version| version.value().to_vec()).collect()
}

#[test]
fn the_entry_format_and_its_digest_are_pinned() {
    let (mut a, mut b) = (Author::new(1), Author::new(300));
    let key = key_from_bytes(*b"\x01\x23\x45\x67\x89\xab\xcd\xef");
    b.record.apply(&a.write(NOTES.change(&key).set("t", "red")));
    let entry = b.write(NOTES.change(&key).set("note", "ok").clear("t"));
    let expected = [
        "02",
        "ce",
        "7f0123456789abcdef",
        "ac02aabbccdd01",
        "010203040506",
        "02",
        "046e6f7465",
        "036f6b",
        "00",
        "f4",
        "00",
        "0101aabbccdd01",
    ];
    assert_eq!(HEXLOWER.encode(entry.bytes()), expected.concat());
    assert_eq!(HEXLOWER.encode(&entry.place().id().0), "f0c861a1eb38ba04d48f");
    assert_eq!(
        HEXLOWER.encode(&replica_of([&entry]).digest(Shard::all())),
        "9a1e06619ee7961ec919b80b8e28857ef79789b36ff83e2182ff4553e15b506a"
    );
}

#[test]
fn a_write_replaces_what_it_saw_and_stands_beside_what_it_did_not() {
    let (mut a, mut b, mut c) = (Author::new(1), Author::new(2), Author::new(3));
    let first = a.write(NOTES.change("k").set("t", "1"));
    b.record.apply(&first);
    let second = b.write(NOTES.change("k").set("t", "2"));
    c.record.apply(&second);
    let third = c.write(NOTES.change("k").set("t", "3"));

    // The third write overtakes the second, and still replaces the first.
    a.record.apply(&third);
    assert_eq!(values(&a.record, "t"), [b"3"]);

    a.record.apply(&b.write(NOTES.change("k").set("t", "4")));
    assert_eq!(values(&a.record, "t"), [b"4", b"3"]);
}

#[test]
fn a_record_that_outgrows_its_version_vector_brings_nothing_back() {
    let mut record = Scratch::default();
    let mut entries = Vec::new();
    for node in 0..400 {
        let mut author = Author { record, ..Author::new(node) };
        entries.push(author.write(NOTES.change("k").set("t", node.to_string())));
        record = author.record;
    }
    assert!(record.record().unwrap().entries().len() < 10);
    entries.iter().for_each(|entry| record.apply(entry));
    assert_eq!(values(&record, "t"), [b"399"]);
}

#[test]
fn the_digest_of_many_records_ignores_order_and_notices_one_entry() {
    let mut author = Author::new(1);
    let mut write = |key: u32| {
        author.record = Scratch::default();
        author.write(NOTES.change((key % 700).to_string()).set("t", key.to_string()))
    };
    let mut entries: Vec<_> = (0..1000).map(&mut write).collect();
    let digest = replica_of(&entries).digest(Shard::all());
    assert_ne!(replica_of(&entries[..999]).digest(Shard::all()), digest);
    entries.shuffle(&mut Rng::seed_from_u64(1));
    let mut shuffled = replica_of(&entries);
    assert_eq!((shuffled.count("N"), shuffled.garbage.len()), (700, 300));
    assert_eq!(shuffled.digest(Shard::all()), digest);
}

#[test]
fn a_horizon_over_a_deletion_covers_what_was_deleted() {
    let (mut a, mut b) = (Author::new(1), Author::new(2));
    let value = a.write(NOTES.change("k").set("t", "secret"));
    b.record.apply(&value);
    let mut horizon = Horizon::default();
    horizon.include(&b.write(NOTES.change("k").clear("t")));
    assert!(horizon.covers(&value));
    assert!(!horizon.covers(&a.write(NOTES.change("k").set("t", "later"))));
}

#[test]
fn a_write_that_peers_would_refuse_is_refused_here() {
    let write = |change| {
        Scratch::default().write(
            &change,
            Author::new(1).write(NOTES.change("k").clear("t")).dot(),
            Timestamp(0),
        )
    };
    let too_large = |change| matches!(write(change), Err(DecodeError::TooLarge { .. }));
    assert!(write(NOTES.change("k".repeat(NAME_BYTES_MAX)).set("t", "")).is_ok());
    assert!(too_large(NOTES.change("k".repeat(NAME_BYTES_MAX + 1)).set("t", "")));
    assert!(too_large(NOTES.change("k").set("t", vec![0; ENTRY_BYTES_MAX])));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn order_repetition_and_compaction_change_nothing(
        steps in prop::collection::vec((0..3_usize, 1..8_u8, any::<bool>(), any::<prop::sample::Index>()), 1..30),
        seed: u64,
    ) {
        let mut authors = [1, 2, 3].map(Author::new);
        let mut entries: Vec<Entry> = Vec::new();
        for (author, slots, clear, heard) in steps {
            if !entries.is_empty() {
                authors[author].record.apply(heard.get(&entries));
            }
            let slots = ["a", "b", "c"].into_iter().enumerate().filter(|(bit, _)| slots & 1 << bit != 0);
            let change = slots.fold(NOTES.change("k"), |change, (_, slot)| match clear {
                true => change.clear(slot),
                false => change.set(slot, entries.len().to_string()),
            });
            entries.push(authors[author].write(change));
        }
        let mut shuffled = [&entries[..], &entries[..]].concat();
        shuffled.shuffle(&mut Rng::seed_from_u64(seed));

        let (mut whole, mut compacted) = (Scratch::default(), Scratch::default());
        entries.iter().for_each(|entry| whole.apply_without_compacting(entry));
        shuffled.iter().for_each(|entry| compacted.apply(entry));
        for slot in ["a", "b", "c"] {
            prop_assert_eq!(values(&whole, slot), values(&compacted, slot));
        }
        let record = compacted.record().unwrap();
        prop_assert_eq!(record.is_empty(), record.slots("").is_empty());
        prop_assert_eq!(replica_of(&entries).digest(Shard::all()), replica_of(&shuffled).digest(Shard::all()));
    }

    #[test]
    fn any_name_survives_encoding(key in ".{0,100}|[0-9a-z]{13}|[a-z]{120,130}") {
        let entry = Author::new(1).write(NOTES.change(&key).set(&key, "v"));
        prop_assert_eq!((entry.key(), &*entry.slots()[0].name), (&*key, &*key));
    }

    #[test]
    fn damaged_bytes_are_refused_or_read_as_another_entry(
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        cut in 0..3_usize,
    ) {
        let (mut a, mut b) = (Author::new(1), Author::new(2));
        b.record.apply(&a.write(NOTES.change("key").set("t", "red")));
        let entry = b.write(NOTES.change("key").set("t", "green").set("note", "ok"));
        let mut bytes = entry.bytes()[..entry.bytes().len() - cut].to_vec();
        damage.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
        if let Ok(decoded) = Entry::decode_all(&bytes) {
            prop_assert_eq!(Entry::encode_all(&decoded), &bytes[..]);
            prop_assert_eq!(decoded[0] == entry, bytes == entry.bytes());
            replica_of(&decoded);
        }
    }
}

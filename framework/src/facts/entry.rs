//! The entry, and its format on the wire and on disk.
//!
//! ```text
//! entry   = flags name(collection) name(key) dot timestamp:6 count slot* [signature:64]
//! flags   = 0:1 signed:1 authority:1 bulk:1 permanent:1 history:1 priority:2
//! slot    = name(slot) (0 | length+1 value) count dot*
//! dot     = node incarnation:4 counter
//! name    = one byte from 0x80, for one ASCII character
//!         | 0x7f and 8 bytes, for a generated id
//!         | 0x7e length text | length text
//! ```
//!
//! Numbers without a size are varints. The top flag bit is reserved for a later format. This is
//! not postcard because a survivor has to fit one short radio frame, and because an entry is
//! identified by its bytes, so only one spelling of it may be accepted.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::change::Handling;
use super::codec::{self, DecodeError, Name, Reader};
use super::index::Place;
use crate::clock::Timestamp;
use crate::identity::{Credentials, Signature};
use crate::{NodeId, Priority};

/// The largest entry.
pub const ENTRY_BYTES_MAX: usize = 256 << 10;
/// The longest collection name, key or slot name.
pub const NAME_BYTES_MAX: usize = 512;

pub(super) const SIGNING_PURPOSE: &str = "muster entry v1";
const SIGNATURE_BYTES: usize = 64;
const ENTRY_BYTES_USUAL: usize = 256;

const PRIORITY: u8 = 0b11;
const HISTORY: u8 = 1 << 2;
const PERMANENT: u8 = 1 << 3;
const BULK: u8 = 1 << 4;
const AUTHORITY: u8 = 1 << 5;
const SIGNED: u8 = 1 << 6;
const LATER_FORMAT: u8 = 1 << 7;

/// One start of one node. Counters never go back within it, even after a restore from backup.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Writer {
    /// The node.
    pub node: NodeId,
    /// Which start: see [`Context::incarnation`](crate::Context::incarnation).
    pub incarnation: u32,
}

/// Names one write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Dot {
    /// Who wrote it.
    pub writer: Writer,
    /// How many writes that writer had made before, plus one.
    pub counter: u64,
}

/// The hash of an entry's bytes.
pub(crate) type EntryHash = [u8; 32];

/// One write to one record. It can be applied alone, twice and in any order. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Entry(Arc<Parsed>);

#[derive(Debug)]
struct Parsed {
    bytes: Box<[u8]>,
    hash: EntryHash,
    place: Place,
    handling: Handling,
    collection: Name,
    key: Name,
    dot: Dot,
    timestamp: Timestamp,
    slots: Box<[SlotWrite]>,
}

/// What an entry does to one slot.
#[derive(Debug)]
pub(super) struct SlotWrite {
    pub(super) name: Name,
    value: Option<Range<u32>>,
    /// For each other writer, the last write to this slot that is replaced. The entry's own
    /// writer is implied.
    pub(super) replaces: Box<[Dot]>,
}

/// An entry before it is encoded.
pub(super) struct Draft<'a> {
    pub(super) handling: Handling,
    pub(super) collection: &'a str,
    pub(super) key: &'a str,
    pub(super) dot: Dot,
    pub(super) timestamp: Timestamp,
    /// In order of name, each with its value and, in order of writer, what it replaces.
    pub(super) slots: Vec<(&'a str, Option<&'a Bytes>, Vec<Dot>)>,
}

impl Draft<'_> {
    pub(super) fn seal(self, signer: Option<&Credentials>) -> Result<Entry, DecodeError> {
        let mut out = Vec::with_capacity(ENTRY_BYTES_USUAL);
        out.push(encode_flags(self.handling, signer.is_some()));
        codec::put_name(&mut out, self.collection);
        codec::put_name(&mut out, self.key);
        put_dot(&mut out, self.dot);
        out.extend(&self.timestamp.0.to_be_bytes()[2..]);
        codec::put_varint(&mut out, self.slots.len() as u64);
        for (name, value, replaces) in self.slots {
            codec::put_name(&mut out, name);
            codec::put_varint(&mut out, value.map_or(0, |value| value.len() as u64 + 1));
            out.extend(value.map_or(&[][..], |value| value));
            codec::put_varint(&mut out, replaces.len() as u64);
            replaces.into_iter().for_each(|dot| put_dot(&mut out, dot));
        }
        if let Some(signer) = signer {
            out.extend(signer.sign(SIGNING_PURPOSE, &out).0.to_bytes());
        }
        // What peers would refuse must not be acknowledged here.
        Entry::read(&mut Reader::new(&out))
    }
}

impl Entry {
    /// Reads entries that stand back to back. It checks no signature.
    pub(crate) fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let mut reader = Reader::new(bytes);
        let mut entries = Vec::new();
        while !reader.is_empty() {
            entries.push(Self::read(&mut reader)?);
        }
        Ok(entries)
    }

    /// Writes entries back to back.
    pub(crate) fn encode_all<'a>(entries: impl IntoIterator<Item = &'a Self>) -> Bytes {
        entries.into_iter().map(Self::bytes).collect::<Vec<_>>().concat().into()
    }

    pub(super) fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(input.rest());
        let flags = reader.byte()?;
        let handling = decode_flags(flags)?;
        let (collection, key) = (reader.name()?, reader.name()?);
        let dot = read_dot(&mut reader)?;
        let [a, b, c, d, e, f] = reader.array()?;
        let timestamp = Timestamp(u64::from_be_bytes([0, 0, a, b, c, d, e, f]));
        let slots = reader.list(|reader| read_slot(reader, dot.writer))?;
        if slots.is_empty() || !slots.is_sorted_by(|a, b| a.name < b.name) {
            return Err(DecodeError::Malformed("slots are missing or out of order"));
        }
        if flags & SIGNED != 0 {
            reader.take(SIGNATURE_BYTES)?;
        }
        if reader.position() > ENTRY_BYTES_MAX {
            return Err(DecodeError::TooLarge { what: "an entry", limit: ENTRY_BYTES_MAX });
        }
        let bytes: Box<[u8]> = input.take(reader.position())?.into();
        let hash = blake3::hash(&bytes).into();
        let place = Place::new(&collection, &key, timestamp, &hash);
        let slots = slots.into();
        Ok(Self(Arc::new(Parsed {
            bytes,
            hash,
            place,
            handling,
            collection,
            key,
            dot,
            timestamp,
            slots,
        })))
    }

    /// The name of the record's collection.
    pub fn collection(&self) -> &str {
        &self.0.collection
    }

    /// The record's key.
    pub fn key(&self) -> &str {
        &self.0.key
    }

    /// Which write this is.
    pub fn dot(&self) -> Dot {
        self.0.dot
    }

    /// The entry as it is stored and sent.
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// The entry's priority.
    pub fn priority(&self) -> Priority {
        self.0.handling.priority
    }

    pub(crate) fn handling(&self) -> Handling {
        self.0.handling
    }

    pub(crate) fn hash(&self) -> &EntryHash {
        &self.0.hash
    }

    pub(crate) fn place(&self) -> Place {
        self.0.place
    }

    pub(crate) fn timestamp(&self) -> Timestamp {
        self.0.timestamp
    }

    /// The signed bytes and their signature.
    pub(super) fn signature(&self) -> Option<(&[u8], Signature)> {
        let (signed, signature) = self.bytes().split_last_chunk::<SIGNATURE_BYTES>()?;
        (self.bytes()[0] & SIGNED != 0).then(|| (signed, Signature(signature.into())))
    }

    pub(super) fn slots(&self) -> &[SlotWrite] {
        &self.0.slots
    }

    pub(super) fn slot(&self, name: &str) -> Option<&SlotWrite> {
        let index = self.slots().binary_search_by(|slot| (*slot.name).cmp(name)).ok()?;
        Some(&self.slots()[index])
    }

    pub(super) fn value(&self, slot: &SlotWrite) -> Option<&[u8]> {
        slot.value.as_ref().map(|range| &self.bytes()[range.start as usize..range.end as usize])
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.hash() == other.hash()
    }
}

impl Eq for Entry {}

fn encode_flags(handling: Handling, signed: bool) -> u8 {
    let Handling { priority, history, permanent, bulk, authority } = handling;
    let bits = [
        (history, HISTORY),
        (permanent, PERMANENT),
        (bulk, BULK),
        (authority, AUTHORITY),
        (signed, SIGNED),
    ];
    bits.into_iter().filter(|(set, _)| *set).fold(priority as u8, |flags, (_, bit)| flags | bit)
}

fn decode_flags(flags: u8) -> Result<Handling, DecodeError> {
    if flags & LATER_FORMAT != 0 {
        return Err(DecodeError::LaterFormat);
    }
    Ok(Handling {
        priority: Priority::ALL[usize::from(flags & PRIORITY)],
        history: flags & HISTORY != 0,
        permanent: flags & PERMANENT != 0,
        bulk: flags & BULK != 0,
        authority: flags & AUTHORITY != 0,
    })
}

fn put_dot(out: &mut Vec<u8>, dot: Dot) {
    codec::put_varint(out, dot.writer.node.0.into());
    out.extend(dot.writer.incarnation.to_be_bytes());
    codec::put_varint(out, dot.counter);
}

fn read_dot(reader: &mut Reader<'_>) -> Result<Dot, DecodeError> {
    let node = reader
        .varint()?
        .try_into()
        .map_err(|_| DecodeError::Malformed("a node id is too large"))?;
    let writer = Writer { node: NodeId(node), incarnation: u32::from_be_bytes(reader.array()?) };
    Ok(Dot { writer, counter: reader.varint()? })
}

fn read_slot(reader: &mut Reader<'_>, writer: Writer) -> Result<SlotWrite, DecodeError> {
    let name = reader.name()?;
    let value = match reader.length()? {
        0 => None,
        length => {
            let start = reader.position() as u32;
            reader.take(length - 1)?;
            Some(start..reader.position() as u32)
        }
    };
    let replaces = reader.list(read_dot)?;
    if !replaces.is_sorted_by(|a, b| a.writer < b.writer)
        || replaces.iter().any(|dot| dot.writer == writer)
    {
        return Err(DecodeError::Malformed("a version vector repeats a writer or is out of order"));
    }
    Ok(SlotWrite { name, value, replaces: replaces.into() })
}

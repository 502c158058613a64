//! The packets that a frame holds.
//!
//! A packet starts with a tag. With the top bit clear, it is a whole datagram for whoever gets
//! the frame: `0 L cccccc` gives the channel, and `L` says that a length follows, which the last
//! packet of a frame does without. Otherwise the tag is `1 H P W 0 lll`: whether a next hop and a
//! [`Path`] follow, whether the packet keeps off broadcast links, and its lane. Then comes the
//! [`Body`] in postcard, and a piece's bytes.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{ChannelId, MESSAGE_BYTES_MAX};
use crate::identity::{Birth, Grant};
use crate::{Lane, NodeId, Priority};

/// Every lane, most urgent first. [`lane_index`] indexes it.
pub(super) const LANES: [Lane; 5] = [
    Lane::Control,
    Lane::Data(Priority::Safety),
    Lane::Data(Priority::Mission),
    Lane::Data(Priority::Operational),
    Lane::Data(Priority::Audit),
];

/// The most gaps that one packet may ask for.
pub(super) const GAPS_MAX: usize = 64;

const GENERAL: u8 = 0x80;
const HAS_HOP: u8 = 0x40;
const HAS_PATH: u8 = 0x20;
const WIRED: u8 = 0x10;
const HAS_LENGTH: u8 = 0x40;
/// So many of the kernel's channels, and as many of the applications', fit a tag.
const SHORT_CHANNELS: u16 = 32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Packet {
    /// On a broadcast link, the one hearer that should act on the packet.
    pub hop: Option<NodeId>,
    /// Absent if the packet goes no further than one hop.
    pub path: Option<Path>,
    /// Whether it must keep off broadcast links.
    pub wired: bool,
    pub lane: Lane,
    pub body: Body,
    /// The bytes of a [`Body::Piece`].
    pub data: Bytes,
}

/// The ends of a relayed packet, and how far it had come before its last hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Path {
    pub origin: NodeId,
    pub target: NodeId,
    pub hops: u8,
    pub cost: Millis,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Body {
    Piece(Piece),
    /// Asks what became of a request that first left `age` ago.
    Poll {
        id: u64,
        age: Millis,
    },
    /// Answers the poll, or the repeated request, that bore `age`.
    Progress {
        id: u64,
        age: Millis,
        stage: Stage,
    },
    /// Asks for parts of a reply. With none, it says that the reply need not be kept.
    Fetch {
        id: u64,
        gaps: Gaps,
    },
    Seek(Seek),
    /// The target's answer to a seek. Travelling back, it lays the route.
    Found,
    /// A relay's word that it has no way on to this node.
    NoRoute(NodeId),
    Notice(Notice),
}

/// A run of a message's bytes. Any node on the way may cut it shorter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Piece {
    pub kind: Kind,
    pub id: u64,
    pub offset: u32,
    pub total: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    Datagram {
        channel: u16,
    },
    /// `age` is zero in the first transmission, and after that the time since it.
    Request {
        channel: u16,
        age: Millis,
    },
    /// `held` is how long the answer took, given only if nothing was sent twice.
    Reply {
        held: Option<Millis>,
    },
}

/// How far a request has got at its receiver.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Missing(Gaps),
    Working,
    /// The whole reply left before this packet did.
    Replied,
    /// It was not delivered, and never will be.
    Refused,
    /// It may have been delivered before a restart or long ago, so it will not be now.
    Forgotten,
}

pub(super) type Gaps = Vec<Range<u32>>;

/// A flooded search for the target of its path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seek {
    pub number: u16,
    /// A path with a longer round trip is of no use to the seeker.
    pub patience: Millis,
    /// Whether an earlier seek went unanswered.
    pub again: bool,
}

/// What neighbours tell each other about the link between them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Notice {
    Hello {
        birth: Birth,
        greeting: Greeting,
    },
    /// Frames from `node` count as replays up to `counter`.
    Stale {
        node: NodeId,
        counter: u64,
    },
    /// `node` runs twice, and this one of the two must keep quiet.
    Clash {
        node: NodeId,
        refused: Birth,
    },
    /// The link's key, for a node that still uses an earlier one. It has a frame to itself.
    Grant(Grant),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Greeting {
    /// "Is anyone there?"
    Anyone,
    /// "I no longer hear you."
    Deaf,
    /// "I hear you. Do you hear me?"
    Question,
    /// "I hear you."
    Answer,
}

/// A duration on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Millis(pub u32);

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u32::MAX))
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0.into())
    }
}

/// Bytes that are not a frame of this format.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

impl Packet {
    pub(super) fn new(lane: Lane, body: Body) -> Self {
        Self { hop: None, path: None, wired: false, lane, body, data: Bytes::new() }
    }

    /// A whole message, of at most [`MESSAGE_BYTES_MAX`].
    pub(super) fn message(lane: Lane, kind: Kind, id: u64, data: Bytes) -> Self {
        let piece = Piece { kind, id, offset: 0, total: data.len() as u32 };
        Self { data, ..Self::new(lane, Body::Piece(piece)) }
    }

    pub(super) fn grant(&self) -> Option<Grant> {
        if let Body::Notice(Notice::Grant(grant)) = self.body { Some(grant) } else { None }
    }

    /// The packet with only `range` of its bytes, or what there is of that range.
    pub(super) fn slice(&self, range: Range<usize>) -> Self {
        let end = range.end.min(self.data.len());
        let start = range.start.min(end);
        let mut part = Self { data: self.data.slice(start..end), ..self.clone() };
        if let Body::Piece(piece) = &mut part.body {
            piece.offset += start as u32;
        }
        part
    }

    /// The bytes that [`Packet::encode`] would write.
    pub(super) fn size(&self, last: bool) -> usize {
        let mut header = Vec::with_capacity(48);
        self.encode_header(last, &mut header);
        header.len() + self.data.len()
    }

    pub(super) fn encode(&self, last: bool, out: &mut Vec<u8>) {
        self.encode_header(last, out);
        out.extend_from_slice(&self.data);
    }

    /// All the packets of a frame, or none.
    pub(super) fn decode_all(mut bytes: Bytes) -> Result<Vec<Self>, Malformed> {
        let (mut packets, frame_bytes) = (Vec::new(), bytes.len());
        while !bytes.is_empty() {
            let tag = bytes.get_u8();
            let decode = if tag & GENERAL == 0 { Self::decode_short } else { Self::decode_general };
            let packet = decode(tag, &mut bytes)?;
            packets.push(Self { data: detach(packet.data, frame_bytes), ..packet });
        }
        Ok(packets)
    }

    fn encode_header(&self, last: bool, out: &mut Vec<u8>) {
        match self.short_tag() {
            Some(tag) if last => return out.push(tag),
            Some(tag) => out.push(tag | HAS_LENGTH),
            None => {
                let flags = self.hop.map_or(0, |_| HAS_HOP) | self.path.map_or(0, |_| HAS_PATH);
                let wired = if self.wired { WIRED } else { 0 };
                out.push(GENERAL | flags | wired | lane_index(self.lane) as u8);
                self.hop.iter().for_each(|hop| put(hop, out));
                self.path.iter().for_each(|path| put(path, out));
                put(&self.body, out);
            }
        }
        if matches!(self.body, Body::Piece(_)) {
            put(&(self.data.len() as u32), out);
        }
    }

    fn short_tag(&self) -> Option<u8> {
        let Body::Piece(Piece { kind: Kind::Datagram { channel }, total, .. }) = self.body else {
            return None;
        };
        if self.hop.is_some() || self.path.is_some() || total as usize != self.data.len() {
            return None;
        }
        let (number, base) = match channel.checked_sub(ChannelId::application(0).0) {
            Some(number) => (number, SHORT_CHANNELS),
            None => (channel, 0),
        };
        (number < SHORT_CHANNELS).then_some((base + number) as u8)
    }

    fn decode_short(tag: u8, bytes: &mut Bytes) -> Result<Self, Malformed> {
        let code = u16::from(tag & !HAS_LENGTH);
        let application = code.checked_sub(SHORT_CHANNELS);
        let channel = application.map_or(code, |number| ChannelId::application(number as u8).0);
        let data = if tag & HAS_LENGTH == 0 { std::mem::take(bytes) } else { take_data(bytes)? };
        Self::message(Lane::Control, Kind::Datagram { channel }, 0, data).checked()
    }

    fn decode_general(tag: u8, bytes: &mut Bytes) -> Result<Self, Malformed> {
        let lane = LANES.get(usize::from(tag & !(GENERAL | HAS_HOP | HAS_PATH | WIRED)));
        let hop = (tag & HAS_HOP != 0).then(|| take(bytes)).transpose()?;
        let path = (tag & HAS_PATH != 0).then(|| take(bytes)).transpose()?;
        let body = take(bytes)?;
        let data = if matches!(body, Body::Piece(_)) { take_data(bytes)? } else { Bytes::new() };
        Self { hop, path, wired: tag & WIRED != 0, lane: *lane.ok_or(Malformed)?, body, data }
            .checked()
    }

    fn checked(self) -> Result<Self, Malformed> {
        let valid = match &self.body {
            Body::Piece(piece) => {
                let end = u64::from(piece.offset) + self.data.len() as u64;
                piece.total as usize <= MESSAGE_BYTES_MAX && end <= piece.total.into()
            }
            Body::Fetch { gaps, .. } | Body::Progress { stage: Stage::Missing(gaps), .. } => {
                // Overlapping gaps would have the same bytes sent many times over.
                let bounds = gaps.iter().flat_map(|gap| [gap.start, gap.end]);
                gaps.len() <= GAPS_MAX && bounds.is_sorted()
            }
            Body::Seek(_) => self.path.is_some(),
            _ => true,
        };
        valid.then_some(self).ok_or(Malformed)
    }
}

impl From<Notice> for Packet {
    fn from(notice: Notice) -> Self {
        Self::new(Lane::Control, Body::Notice(notice))
    }
}

pub(super) fn lane_index(lane: Lane) -> usize {
    match lane {
        Lane::Control => 0,
        Lane::Data(priority) => 1 + priority as usize,
    }
}

pub(super) fn put(value: &impl Serialize, out: &mut Vec<u8>) {
    postcard::to_io(value, out).expect("plain data serialises");
}

pub(super) fn take<T: DeserializeOwned>(bytes: &mut Bytes) -> Result<T, Malformed> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|_| Malformed)?;
    bytes.advance(bytes.len() - rest.len());
    Ok(value)
}

/// Copies a small part out of its buffer, all of which it would otherwise keep alive unweighed.
pub(super) fn detach(part: Bytes, buffer_bytes: usize) -> Bytes {
    if 2 * part.len() < buffer_bytes { Bytes::copy_from_slice(&part) } else { part }
}

fn take_data(bytes: &mut Bytes) -> Result<Bytes, Malformed> {
    let length = take::<u32>(bytes)? as usize;
    (length <= bytes.len()).then(|| bytes.split_to(length)).ok_or(Malformed)
}

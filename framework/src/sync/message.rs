//! The wire format of repair: postcard. A later release adds variants and changes none.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::facts::horizon::Horizon;
use crate::facts::index::{Digest, Shard, Span};
use crate::facts::replica::Replica;
use crate::facts::sketch::{Cell, EntryId};
use crate::{NodeId, Priority};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Message {
    /// Do we agree? Answered by `Same` or `Marks`.
    Compare { digest: Digest, apart_seconds: u64 },
    /// This is what I hold.
    Announce(Vec<Mark>),
    /// Starts to look for the difference in a span. Answered by `More`, `Difference` or `Busy`.
    Open(Opening),
    /// The cells that follow those sent so far. Answered by `More` or `Difference`.
    Cells { session: Session, from: u16, cells: Vec<Cell> },
    /// Send me some of what I lack. Answered by `Entries`.
    Take { session: Session, bytes_max: u32 },
    /// Entries that the receiver lacks. Answered, unless broadcast, by `Stored`.
    Give(Bytes),
    /// Stop passing me these writers' entries.
    Prune(Vec<NodeId>),
    /// Pass me these writers' entries again.
    Graft(Vec<NodeId>),
    /// What do you hold below this line? Answered by `Digest`.
    Below(Priority, Horizon),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Answer {
    /// The entries are on my disk.
    Stored,
    /// Not now: too many sessions, a session that has lapsed, or entries that I could not store.
    Busy,
    Same,
    Marks(Vec<Mark>),
    /// I need more cells, and hold this many entries in the span.
    More {
        count: u64,
    },
    /// I have so many entries for you, and lack these. I would like all but the first `put_off`.
    Difference {
        offered: u64,
        lacking: Vec<EntryId>,
        put_off: u32,
    },
    /// On a broadcast link the entries went to everyone just before this, and `bytes` is empty.
    Entries {
        bytes: Bytes,
        remaining: u64,
    },
    Digest(Digest),
}

/// The state of one shard, in brief.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) shard: Shard,
    pub(super) count: u64,
    pub(super) digest: [u8; 12],
}

impl Mark {
    pub(super) fn of(replica: &mut Replica, shard: Shard) -> Self {
        let digest = *replica.shard_digest(shard).first_chunk().expect("12 of 32 bytes");
        Self { shard, count: replica.index(shard).len() as u64, digest }
    }
}

/// Names the search of one span, so that a late message is not taken for part of the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) shard: Shard,
    pub(super) nonce: [u8; 3],
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Opening {
    pub(super) session: Session,
    pub(super) span: Span,
    /// Whether to exchange entries that look replaced, too.
    pub(super) thorough: bool,
    /// The sender's first cells, or none if it has no entry in the span.
    pub(super) cells: Vec<Cell>,
}

pub(super) fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("plain data serialises").into()
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    #[test]
    fn the_wire_format_is_pinned() {
        let shard = Shard { priority: Priority::Mission, bulk: true };
        let session = Session { shard, nonce: [7, 8, 9] };
        let mark = Mark { shard, count: 300, digest: [0xdd; 12] };
        let cells = vec![Cell::from([0xcc; 13])];
        let span = Span::WHOLE.split(4).unwrap().nth(5).unwrap();
        let lacking = vec![postcard::from_bytes(&[0x1d; 10]).unwrap()];
        let (cell, short, long) = ("cc".repeat(13), "dd".repeat(12), "dd".repeat(32));
        let opening = Opening { session, span, thorough: true, cells: cells.clone() };
        let cases = [
            (
                encode(&Message::Compare { digest: [0xdd; 32], apart_seconds: 5 }),
                format!("00{long}05"),
            ),
            (encode(&Message::Announce(vec![mark])), format!("01010101ac02{short}")),
            (encode(&Message::Open(opening)), format!("02010107080904050101{cell}")),
            (
                encode(&Message::Cells { session, from: 8, cells }),
                format!("0301010708090801{cell}"),
            ),
            (encode(&Message::Take { session, bytes_max: 128 }), "0401010708098001".into()),
            (encode(&Message::Give("e".into())), "050165".into()),
            (encode(&Message::Prune(vec![NodeId(3)])), "060103".into()),
            (encode(&Message::Graft(vec![NodeId(3)])), "070103".into()),
            (encode(&Message::Below(Priority::Audit, Horizon::default())), "080300".into()),
            (encode(&[Answer::Stored, Answer::Busy, Answer::Same]), "000102".into()),
            (encode(&Answer::Marks(vec![mark])), format!("03010101ac02{short}")),
            (encode(&Answer::More { count: 2 }), "0402".into()),
            (
                encode(&Answer::Difference { offered: 2, lacking, put_off: 1 }),
                format!("050201{}01", "1d".repeat(10)),
            ),
            (encode(&Answer::Entries { bytes: "e".into(), remaining: 2 }), "06016502".into()),
            (encode(&Answer::Digest([0xdd; 32])), format!("07{long}")),
        ];
        for (bytes, expected) in cases {
            assert_eq!(HEXLOWER.encode(&bytes), expected);
        }
    }
}

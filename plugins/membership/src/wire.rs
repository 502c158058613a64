//! What the detectors send. A first byte names the format, and postcard encodes the rest.

use bytes::Bytes;
use muster::NodeId;
use muster::plugin::MemberState;
use serde::{Deserialize, Serialize};

const SWIM_V1: u8 = 1;

/// One message between two `swim` nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Packet {
    pub(crate) kind: Kind,
    pub(crate) route: Route,
    /// The author's incarnation.
    pub(crate) incarnation: u64,
    /// The author's clock.
    pub(crate) stamp: Stamp,
    /// The last stamp that the author had from the recipient. It proves that the author was
    /// alive after that moment, however long the packet then took.
    pub(crate) echo: Option<Stamp>,
    /// A hash of the author's table.
    #[serde(with = "postcard::fixint::le")]
    pub(crate) digest: u32,
    pub(crate) claims: Vec<Claim>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// The regular heartbeat, which also asks the recipient to notice when it stops.
    Beat,
    BeatAck,
    Ping,
    Ack,
    /// Claims that need no answer.
    News,
    /// The author's whole table, which asks for the recipient's if that differs.
    Table,
}

/// The legs of an indirect probe. The helper in the middle keeps no state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Route {
    Direct,
    /// To be passed on to this node.
    For(NodeId),
    /// Passed on from this node.
    From(NodeId),
}

/// Milliseconds since a random moment, which differs at each start. It wraps around.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp(#[serde(with = "postcard::fixint::le")] pub(crate) u32);

/// A belief about one incarnation of a node. Only the node itself starts a new incarnation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) node: NodeId,
    pub(crate) incarnation: u64,
    pub(crate) state: MemberState,
}

impl Packet {
    pub(crate) fn encode(&self) -> Bytes {
        postcard::to_extend(self, vec![SWIM_V1]).expect("plain data serialises").into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        match bytes {
            [SWIM_V1, body @ ..] => postcard::from_bytes(body).map_err(|_| "it is malformed"),
            _ => Err("it is in a format that this release does not know"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_swim_format_is_pinned() {
        use MemberState::*;
        let claim = |(node, state)| Claim { node: NodeId(node), incarnation: 2, state };
        let packet = Packet {
            kind: Kind::Ping,
            route: Route::For(NodeId(300)),
            incarnation: 7,
            stamp: Stamp(0x0403_0201),
            echo: Some(Stamp(9)),
            digest: 0xddcc_bbaa,
            claims: [(1, Alive), (2, Suspect), (3, Dead), (4, Left)].map(claim).into(),
        };
        let golden = b"\x01\x02\x01\xac\x02\x07\x01\x02\x03\x04\x01\x09\0\0\0\xaa\xbb\xcc\xdd\
                       \x04\x01\x02\0\x02\x02\x01\x03\x02\x02\x04\x02\x03";
        assert_eq!(packet.encode(), golden[..]);
        assert_eq!(Packet::decode(golden), Ok(packet));
        for length in 0..golden.len() {
            assert!(Packet::decode(&golden[..length]).is_err());
        }
    }
}

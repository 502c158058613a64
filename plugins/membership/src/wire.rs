//! What the detectors send. A first byte names the format, and postcard encodes the rest.

use bytes::Bytes;
use muster::NodeId;
use muster::plugin::MemberState;
use serde::{Deserialize, Serialize};

const SWIM_V1: u8 = 1;
const BEACON_V1: u8 = 2;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Wire {
    Swim(Packet),
    Beacon(Roll),
}

/// Where a message goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recipient {
    Directly(NodeId),
    /// Over relays if need be, although finding a route costs a flood.
    ByAnyWay(NodeId),
    Neighbours,
}

/// A beacon: the nodes for which its author vouches, itself included.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roll {
    /// The author's time between beacons, in tenths of a second.
    pub(crate) interval_tenths: u32,
    /// A first id, and a byte for it and each id after it: 0 for nothing, or else the age of the
    /// last sign of life on a logarithmic scale, with the top bit set if that was a goodbye.
    pub(crate) runs: Vec<(NodeId, Vec<u8>)>,
}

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

impl Wire {
    pub(crate) fn encode(&self) -> Bytes {
        let bytes = match self {
            Self::Swim(packet) => postcard::to_extend(packet, vec![SWIM_V1]),
            Self::Beacon(roll) => postcard::to_extend(roll, vec![BEACON_V1]),
        };
        bytes.expect("plain data serialises").into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        let decoded = match bytes {
            [SWIM_V1, body @ ..] => postcard::from_bytes(body).map(Self::Swim),
            [BEACON_V1, body @ ..] => postcard::from_bytes(body).map(Self::Beacon),
            _ => return Err("it is in a format that this release does not know"),
        };
        decoded.map_err(|_| "it is malformed")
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
        assert_pinned(&Wire::Swim(packet), golden);
    }

    #[test]
    fn the_beacon_format_is_pinned() {
        let roll = Roll { interval_tenths: 1750, runs: vec![(NodeId(1), vec![1, 0, 0x85])] };
        assert_pinned(&Wire::Beacon(roll), b"\x02\xd6\x0d\x01\x01\x03\x01\0\x85");
    }

    fn assert_pinned(message: &Wire, golden: &[u8]) {
        assert_eq!(message.encode(), golden);
        assert_eq!(Wire::decode(golden).as_ref(), Ok(message));
        assert!((0..golden.len()).all(|length| Wire::decode(&golden[..length]).is_err()));
    }
}

//! The plugin's messages and its one stored value: a version byte, then postcard.

use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::election::Token;
use crate::log::{Position, Update};
use crate::verdict::{Announcement, Generation};

const VERSION: u8 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Request {
    Token(Token),
    Announce(Announcement),
    /// Asks the ring's leader for a verdict later than this one.
    Demand(Option<Generation>),
    /// Asks the host to order a command within a time.
    Propose(Bytes, Duration),
    /// The host brings a member up to date.
    Push(Generation, Update),
    /// A member asks the host, or a new host its source, for what comes after a position.
    Fetch(Generation, Position),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Response {
    Done,
    Verdict(Announcement),
    /// Nothing was done, because this node goes by other roles: those of this generation.
    Disagree(Option<Generation>),
    Answer(Bytes),
    OutcomeUnknown,
    /// Where a member stands after a push.
    At(Position),
    /// The start of what was missing, and where it all ends.
    Update(Update, Position),
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![VERSION]).expect("plain data serialises").into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
}

#[cfg(test)]
mod tests {
    use muster::NodeId;

    use super::*;
    use crate::log::Change;
    use crate::verdict::Verdict;
    use crate::verdict::tests::example;

    #[track_caller]
    fn assert_spelt<T: Serialize + DeserializeOwned + PartialEq>(value: T, hex: &str) {
        let bytes = encode(&value);
        assert_eq!(format!("{bytes:x}"), hex);
        assert!(decode(&bytes) == Some(value));
        assert!((0..bytes.len()).all(|length| decode::<T>(&bytes[..length]).is_none()));
    }

    #[test]
    fn messages_keep_their_format() {
        let (generation, reports) =
            (Generation { number: 2, leader: NodeId(1) }, example()[..1].to_vec());
        let token =
            Token { generation, attempt: 3, ahead: vec![NodeId(4)], reports: reports.clone() };
        assert_spelt(Request::Token(token), "0100020103010401010201d086031e5f0000");
        assert_spelt(
            Verdict::reach(generation, reports).unwrap(),
            "01020101010201d086031e5f00000100",
        );

        let after = Position { index: 5, chain: [7; 8] };
        let update =
            Update { after, change: Change::Commands(vec![(6, Bytes::from_static(b"c"))]) };
        assert_spelt(after, "01050707070707070707");
        assert_spelt(Request::Push(generation, update), "010402010507070707070707070001060163");
        assert_spelt(Response::At(after), "0105050707070707070707");
    }
}

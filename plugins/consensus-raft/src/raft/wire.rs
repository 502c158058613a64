//! What members say to each other, and the encoding of that and of their records.

use bytes::Bytes;
use muster::plugin::StoreError;
use muster::{Lane, Priority};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::past::Greeting;
use super::types::{Life, Proposal, SnapshotMeta, Types, Vote};

/// The first byte of every message and record.
const FORMAT: u8 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered with a `Welcome`.
    Greet(Greeting),
    /// For one life alone. Answered with `None` if it is declined.
    Call(Life, Call),
    /// The sender has lost the quorum that it had in this term. Not answered.
    Resign(u64),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Call {
    Heartbeat(Append),
    Append(Append),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// Answered with whether the proposal may have been appended.
    Propose(Proposal),
    ReadIndex,
    /// Answered by a member that can store entries.
    Ping,
    /// Part of a snapshot.
    Chunk {
        transfer: u64,
        offset: u64,
        bytes: Bytes,
    },
    /// Ends a transfer.
    Install {
        transfer: u64,
        len: u64,
        vote: Vote,
        meta: SnapshotMeta,
        commands: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Append {
    pub(super) request: AppendEntriesRequest<Types>,
    /// For how long the receiver may name the sender as leader. Zero while it has no quorum.
    pub(super) trust_millis: u32,
}

/// The answer to an [`Append`].
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Appended {
    Answered(AppendEntriesResponse<Types>),
    /// The receiver's state is of no known position, so entries are of no use to it.
    NeedsSnapshot,
}

impl Call {
    pub(super) fn lane(&self) -> Lane {
        match self {
            Self::Append(_) | Self::Propose(_) => Priority::Safety.into(),
            Self::Chunk { .. } | Self::Install { .. } => Priority::Mission.into(),
            _ => Lane::Control,
        }
    }
}

pub(super) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![FORMAT]).expect("plain data always encodes").into()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match bytes.split_first() {
        Some((&FORMAT, body)) => postcard::from_bytes(body).map_err(|error| error.to_string()),
        Some((other, _)) => Err(format!("it has format {other}, and this version reads {FORMAT}")),
        None => Err("it is empty".into()),
    }
}

/// Decodes a row of `table`.
pub(super) fn decode_row<T: DeserializeOwned>(table: &str, row: &[u8]) -> Result<T, StoreError> {
    decode(row).map_err(|why| StoreError::Damaged(format!("cannot read a row of {table}: {why}")))
}

#[cfg(test)]
mod tests {
    use muster::NodeId;
    use openraft::EntryPayload;

    use super::*;
    use crate::raft::past::{Past, Reach, Welcome};
    use crate::raft::types::{Entry, Membership, StoredMembership, log_id};

    fn hex(value: &impl Serialize) -> String {
        encode(value).iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// openraft's types are part of these bytes, so an upgrade of it can change them.
    #[test]
    fn messages_and_records_keep_their_format() {
        let life = Life { node: NodeId(2), generation: 1, nonce: 9 };
        let (vote, id) = (Vote::new_committed(3, life), log_id(3, 7));
        let members = Membership::new_with_defaults(vec![[life].into()], [Life::from(4)]);
        let proposal = Proposal { term: 3, ticket: 5, commands: vec!["hi".into()] };
        let entries = [EntryPayload::Normal(proposal), EntryPayload::Membership(members.clone())];
        let entries = entries.map(|payload| Entry { log_id: id, payload }).into();
        let request =
            AppendEntriesRequest { vote, prev_log_id: Some(id), entries, leader_commit: None };
        let last_membership = StoredMembership::new(Some(id), members);
        let meta = SnapshotMeta { last_log_id: Some(id), last_membership };
        let mut past = Past::blank(NodeId(2), [life].into());
        past.start(6);
        let sighting = past.sighting();
        let greeting = Greeting { past, reach: Reach { term: 3, log_len: 8 }, established: true };

        let call = |call| hex(&Request::Call(life, call));
        let found = [
            call(Call::Append(Append { request, trust_millis: 500 })),
            call(Call::Vote(VoteRequest::new(vote, Some(id)))),
            call(Call::TransferLeader(TransferLeaderRequest::new(vote, life, Some(id)))),
            call(Call::Chunk { transfer: 1, offset: 2, bytes: "hi".into() }),
            call(Call::Install { transfer: 1, len: 2, vote, meta, commands: 4 }),
            hex(&Some(Appended::Answered(AppendEntriesResponse::HigherVote(vote)))),
            hex(&Some(openraft::raft::VoteResponse::<Types>::new(vote, Some(id), true))),
            hex(&Welcome { greeting, lost: Some(1) }),
            hex(&sighting),
        ];
        let golden = [
            "0101020109010301020109010103070203070103050102686903070201010201090202010904000000f403",
            "01010201090303010201090101030700",
            "010102010904030102010901020109010307",
            "0101020109080102026869",
            "01010201090901020301020109010103070103070101020109020201090400000004",
            "01010003030102010901",
            "010103010201090101010307",
            "0102000000010201090101060308010101",
            "010200000106",
        ];
        assert_eq!(found, golden);
    }

    #[test]
    fn bad_bytes_are_errors() {
        assert!(decode::<Request>(&[2, 0]).unwrap_err().contains("format 2"));
        let whole = encode(&Request::Call(1.into(), Call::ReadIndex));
        assert!((0..whole.len()).all(|len| decode::<Request>(&whole[..len]).is_err()));
    }
}

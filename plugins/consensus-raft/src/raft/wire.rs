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

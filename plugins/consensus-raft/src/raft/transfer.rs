//! Snapshots, in chunks.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use openraft::raft::SnapshotResponse;
use openraft::type_config::alias;
use rand::Rng as _;

use super::peers::{CallError, Peers};
use super::storage::{Image, SnapshotData};
use super::types::{Life, Types, Vote};
use super::wire::Call;

const SNAPSHOT_BYTES_MAX: usize = 1 << 30;
/// After this many tries of one chunk, the transfer starts over.
const CHUNK_TRIES_MAX: usize = 3;
/// How long a follower may take to load and store a snapshot.
const INSTALL_TIME_MAX: Duration = Duration::from_secs(120);

/// Builds the snapshot if `to` is there to take it, and sends it.
///
/// What is built may be later than the position that openraft asked for. The follower then
/// already has the entries that come next, which does no harm.
pub(super) async fn send(
    peers: &Peers,
    to: Life,
    vote: Vote,
    snapshot: alias::SnapshotOf<Types, SnapshotData>,
) -> io::Result<SnapshotResponse<Types>> {
    let member = &peers.member;
    if !member.state_of(to.node).is_present() {
        return Err(CallError::NotSent.into());
    }
    peers.call::<()>(to, Call::Ping, None).await?;
    let image = snapshot.snapshot.image(snapshot.meta.last_log_id).await?;
    let Image { meta, commands, bytes } = &*image;
    if meta.last_log_id.is_some_and(|last| last.leader_id.term > vote.leader_id.term) {
        return Err(io::Error::other("another node leads by now"));
    }

    let transfer = member.context.rng().next_u64();
    let step = member.timing.message_bytes;
    for (offset, chunk) in (0..).step_by(step).zip(bytes.chunks(step)) {
        let call = || Call::Chunk { transfer, offset, bytes: bytes.slice_ref(chunk) };
        let mut tries = 1;
        while let Err(error) = peers.call::<()>(to, call(), None).await {
            if tries == CHUNK_TRIES_MAX {
                return Err(error.into());
            }
            tries += 1;
        }
    }
    let (len, meta, commands) = (bytes.len() as u64, meta.clone(), *commands);
    let install = Call::Install { transfer, len, vote, meta, commands };
    let response = peers.call(to, install, Some(INSTALL_TIME_MAX)).await?;
    member.context.health().counter("raft_snapshots_sent").add(1);
    Ok(response)
}

/// The chunks that have arrived of the latest transfer.
#[derive(Default)]
pub(super) struct Assembly {
    transfer: u64,
    bytes: Vec<u8>,
}

impl Assembly {
    /// Takes the next chunk, or one that it already has.
    pub(super) fn add(&mut self, transfer: u64, offset: u64, chunk: &[u8]) -> Option<()> {
        if offset == 0 && transfer != self.transfer {
            *self = Self { transfer, bytes: Vec::new() };
        }
        let held = self.bytes.len();
        if transfer != self.transfer || offset > held as u64 {
            return None;
        }
        if offset == held as u64 {
            (held + chunk.len() <= SNAPSHOT_BYTES_MAX).then_some(())?;
            self.bytes.extend_from_slice(chunk);
        }
        Some(())
    }

    pub(super) fn finish(&mut self, transfer: u64, len: u64) -> Option<Bytes> {
        if len == 0 {
            return Some(Bytes::new());
        }
        let whole = transfer == self.transfer && len == self.bytes.len() as u64;
        whole.then(|| std::mem::take(self).bytes.into())
    }
}

impl From<CallError> for io::Error {
    fn from(error: CallError) -> Self {
        Self::other(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_harmless_and_gaps_or_strays_are_declined() {
        let mut assembly = Assembly::default();
        assert_eq!(assembly.add(7, 0, b"ab"), Some(()));
        assert_eq!(assembly.add(7, 2, b"cd"), Some(()));
        assert_eq!(assembly.add(7, 0, b"ab"), Some(()));
        assert_eq!(assembly.add(7, 6, b"gh"), None);
        assert_eq!(assembly.add(8, 4, b"xx"), None);
        assert_eq!(assembly.finish(7, 6), None);
        assert_eq!(assembly.finish(7, 4), Some("abcd".into()));
    }
}

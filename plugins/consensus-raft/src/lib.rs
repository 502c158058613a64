//! Raft and single-node consensus for Muster.

mod journal;
mod raft;
mod solo;

pub use raft::{RaftConfig, recovery, suite};
pub use solo::SoloConfig;

use bytes::Bytes;
use muster::plugin::{Batch, Command, ConsensusError, StateMachine};

use self::journal::{Journal, RETRY_INTERVAL};

/// With this many commands waiting on one node, further ones are refused.
const WAITING_COMMANDS_MAX: usize = 4096;

/// Refuses a command that could not be stored.
fn admit(command: &Bytes, journal: &Journal) -> Result<(), ConsensusError> {
    if command.len() > Command::BYTES_MAX {
        let (bytes, limit) = (command.len(), Command::BYTES_MAX);
        let reason = format!("a command of {bytes} bytes is over the limit of {limit}");
        return Err(ConsensusError::Refused(reason));
    }
    journal.fault().map_or(Ok(()), |fault| Err(ConsensusError::Refused(fault.to_string())))
}

fn refusal<T>(error: tokio::sync::mpsc::error::TrySendError<T>) -> ConsensusError {
    use tokio::sync::mpsc::error::TrySendError::*;
    match error {
        Full(_) => ConsensusError::Refused("too many commands are waiting".into()),
        Closed(_) => ConsensusError::NoQuorum,
    }
}

/// Applies committed commands, however long the machine takes to accept them.
async fn apply(machine: &dyn StateMachine, commands: &[Command]) -> (Vec<Bytes>, Batch) {
    loop {
        let mut batch = Batch::relaxed();
        match machine.apply(commands, &mut batch).await {
            Ok(answers) => return (answers, batch),
            Err(error) => tracing::debug!(%error, "committed commands must wait"),
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

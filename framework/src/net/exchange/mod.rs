//! End to end: whole messages from pieces, and requests that are answered despite loss.
//!
//! The requester drives every retry. It repeats a small request. About a larger one it only
//! polls, and as the poll and its answer queue behind the pieces that they ask about, what they
//! report as missing is lost and not merely late.

mod assembly;
mod incoming;
mod outgoing;

pub(super) use incoming::Incoming;
pub(super) use outgoing::{Outgoing, Request};

use super::link::{Parcel, Ticket};
use super::wire::{Gaps, Packet};

/// Sending a message of up to this size again costs less than asking whether it is needed.
const SMALL_BYTES_MAX: usize = 160;

/// The parts of a message that `gaps` name.
fn parts(whole: &Packet, gaps: &Gaps, ticket: &Ticket) -> Vec<Parcel> {
    let parts = gaps.iter().map(|gap| whole.slice(gap.start as usize..gap.end as usize));
    let wanted = parts.filter(|part| !part.data.is_empty() || whole.data.is_empty());
    wanted.map(|part| ticket.attach(part)).collect()
}

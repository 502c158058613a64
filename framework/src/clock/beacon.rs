//! The clock protocol's one message.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::timestamp::{MICROS_MAX, Micros};
use crate::NodeId;

const FORMAT: u8 = 0;
/// The most echoes in a beacon, which keeps it within a short radio frame.
pub(super) const ECHOES_MAX: usize = 6;

/// A node's clocks at one moment. A *base* is a time of day less the node's uptime.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Beacon {
    /// Changes whenever the sender's uptime starts anew or may have stood still.
    pub(super) epoch: u16,
    pub(super) uptime: Micros,
    /// The base of the sender's mesh time.
    pub(super) base: Micros,
    /// How far that may be from its root's.
    pub(super) error: Micros,
    /// The sender's wall clock less its mesh time.
    pub(super) skew: Micros,
    pub(super) claim: Claim,
    /// Whether the sender wants an answer now.
    pub(super) asks: bool,
    pub(super) echoes: Vec<Echo>,
}

/// Why a time should be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claim {
    /// The heavier claim wins.
    pub(super) weight: u8,
    /// The node that makes it.
    pub(super) root: NodeId,
    /// How many nodes have passed it on.
    pub(super) hops: u8,
}

/// What the sender learnt from another node's beacon, which closes that node's round trip.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Echo {
    pub(super) node: NodeId,
    pub(super) epoch: u16,
    /// That node's uptime exceeds the sender's by at least this.
    pub(super) lead_min: Micros,
}

impl Beacon {
    pub(super) fn encode(&self) -> Bytes {
        postcard::to_extend(self, vec![FORMAT]).expect("a vector takes any beacon").into()
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let beacon: Self = postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()?;
        let leads = beacon.echoes.iter().map(|echo| echo.lead_min);
        let valid = beacon.echoes.len() <= ECHOES_MAX
            && [beacon.uptime, beacon.error].iter().all(|span| (0..=MICROS_MAX).contains(span))
            && (leads.chain([beacon.base, beacon.skew]))
                .all(|time| (-MICROS_MAX..=MICROS_MAX).contains(&time));
        valid.then_some(beacon)
    }
}

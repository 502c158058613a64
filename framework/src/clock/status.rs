//! The clock as an operator sees it.

use schemars::JsonSchema;
use serde::Serialize;

use super::peer::Estimate;
use super::timestamp::Micros;
use crate::{Context, NodeId};

/// A node's mesh time, and how clocks stand to it.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClockStatus {
    /// Mesh time, in milliseconds since the Unix epoch.
    pub time_ms: u64,
    /// How far that may be from the clock that the mesh follows.
    pub error_ms: f64,
    /// The name of the node whose clock that is.
    pub source: String,
    /// Whether mesh time is a real date. It is not until some node's clock has been set.
    pub dated: bool,
    /// This node's wall clock less mesh time.
    pub offset_ms: f64,
    /// How long ago mesh time was last compared with another node's.
    pub partition_age_seconds: u64,
    /// How long a clock left alone stays within the skew bound.
    pub trust_window_seconds: u64,
    /// Whether the partition age is within the trust window.
    pub trusted: bool,
    /// The neighbours whose clocks have been measured.
    pub peers: Vec<PeerClock>,
}

/// How a neighbour's wall clock stands to this node's mesh time.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct PeerClock {
    /// The neighbour's name.
    pub name: String,
    /// Its wall clock less mesh time.
    pub offset_ms: f64,
    /// How far the true offset may be from that.
    pub error_ms: f64,
}

impl ClockStatus {
    /// The status of the clock of `context`'s node.
    pub fn of(context: &Context) -> Self {
        let (mut mesh, roster) = (context.clock().mesh(), context.roster());
        let (milliseconds, seconds) = (|span| span as f64 / 1e3, |span| span as u64 / 1_000_000);
        let peers = mesh.offsets().map(|(node, offset)| PeerClock {
            name: roster.name(node),
            offset_ms: milliseconds(offset.base),
            error_ms: milliseconds(offset.error),
        });
        Self {
            peers: peers.collect(),
            time_ms: mesh.show_time() as u64 / 1000,
            error_ms: milliseconds(mesh.error()),
            source: roster.name(mesh.claim.root),
            dated: mesh.is_dated(),
            offset_ms: milliseconds(mesh.wall_skew()),
            partition_age_seconds: seconds(mesh.partition_age()),
            trust_window_seconds: seconds(mesh.limits.trust_window()),
            trusted: mesh.partition_age() <= mesh.limits.trust_window(),
        }
    }
}

/// Warns of each wall clock that is off mesh time, and withdraws the warnings on the rest of `flagged`.
pub(super) fn warn(context: &Context, flagged: &mut Vec<NodeId>) {
    let mesh = context.clock().mesh();
    let neighbours =
        mesh.offsets().filter(|(_, offset)| !offset.agrees(Estimate::exact(0), &mesh.limits));
    let own = (!mesh.wall_agrees()).then(|| (context.id(), Estimate::exact(mesh.wall_skew())));
    // Where no clock has been set, none is more wrong than another.
    let skewed: Vec<_> = neighbours.chain(own).filter(|_| mesh.is_dated()).collect();
    drop(mesh);

    let (health, roster) = (context.health(), context.roster());
    for node in flagged.drain(..).filter(|node| skewed.iter().all(|(still, _)| still != node)) {
        health.clear("clock-skew", &roster.name(node));
    }
    for (node, offset) in skewed {
        let (name, way) = (roster.name(node), if offset.base > 0 { "ahead of" } else { "behind" });
        let message = format!(
            "the clock of {name} is {} {way} mesh time, which its writes use instead; set that clock",
            roughly(offset.base.abs())
        );
        health.warn("clock-skew", &name, message);
        flagged.push(node);
    }
}

/// A span in the largest unit of which it has at least two.
fn roughly(span: Micros) -> String {
    const UNITS: [(&str, f64); 4] =
        [("years", 31_557_600.0), ("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0)];
    let seconds = span as f64 / 1e6;
    match UNITS.iter().find(|(_, length)| seconds >= 2.0 * length) {
        Some((unit, length)) => format!("{:.0} {unit}", seconds / length),
        None => format!("{seconds:.1} seconds"),
    }
}

//! Tells a node that was cut off which of its zones went to others meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::assigner::{KIND, holders, resource};
use crate::Rescue;

/// How long after a reunion the decisions of the other side may still arrive.
const CATCH_UP: Duration = Duration::from_secs(60);
const SHOWN_FOR: Duration = Duration::from_secs(3600);

/// When this node last had each zone with no quorum in reach.
#[derive(Default)]
pub(super) struct HeldApart(BTreeMap<String, Instant>);

impl HeldApart {
    pub(super) fn review(&mut self, rescue: &Rescue) {
        let (decisions, context) = (rescue.node().decisions(), rescue.context());
        let own = context.credentials().certificate().name();
        self.0.retain(|_, held| held.elapsed() < CATCH_UP);
        for (zone, claim) in decisions.local_claims(KIND) {
            if holders(&claim).iter().any(|name| name == own) {
                context.health().clear("zone-reassigned", &zone);
                if !decisions.has_quorum(&resource(&zone)) {
                    self.0.insert(zone, Instant::now());
                }
            } else if self.0.remove(&zone).is_some() {
                let message =
                    format!("zone {zone} went to {} while {own} was cut off", claim.holder);
                context.health().warn_for("zone-reassigned", &zone, message, SHOWN_FOR);
            }
        }
    }
}

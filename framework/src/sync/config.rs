use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::facts::index::Shard;
use crate::plugin::{Link, Registration};
use crate::profile::{Review, Section};

const COMPARE_INTERVAL_MIN: Duration = Duration::from_millis(50);
const COMPARE_INTERVAL_MAX: Duration = Duration::from_secs(24 * 3600);
const BUDGET_BYTES_MIN: u64 = 4096;

/// How facts spread, and how many are kept.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SyncConfig {
    /// How often a node compares digests with one of its neighbours on a point-to-point link.
    /// Longer saves idle traffic, but a lost push is missed for longer. Slow links stretch it.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String", extend("format" = "duration", "default" = "1s"))]
    pub compare_interval: Duration,
    /// Whether models and documents may use broadcast links, where they can take hours.
    pub bulk_on_broadcast: bool,
    /// The size of all entries above which the oldest are pruned on every node: `audit` first,
    /// `safety` never. Entries also stay in memory, where they take about five times as much.
    pub storage_budget_bytes: u64,
}

impl Default for SyncConfig {
    fn default() -> Self {
        Self {
            compare_interval: Duration::from_secs(1),
            bulk_on_broadcast: false,
            storage_budget_bytes: 128 << 20,
        }
    }
}

impl SyncConfig {
    pub(super) fn carries(&self, link: &Link, shard: Shard) -> bool {
        !shard.bulk || !link.broadcast || self.bulk_on_broadcast
    }
}

impl Section for SyncConfig {
    fn check(&self, review: &mut Review) {
        if !(COMPARE_INTERVAL_MIN..=COMPARE_INTERVAL_MAX).contains(&self.compare_interval) {
            review.problem("compare_interval", "it must be from 50ms to 24h", "try \"1s\"");
        }
        if self.storage_budget_bytes < BUDGET_BYTES_MIN {
            let what =
                format!("a budget under {BUDGET_BYTES_MIN} bytes would prune nearly everything");
            review.problem(
                "storage_budget_bytes",
                what,
                "give it in bytes, such as 134217728 for 128 MiB",
            );
        }
    }
}

crate::register!(Registration::section::<SyncConfig>("sync"));

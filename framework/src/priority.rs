use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How much a collection's data matters. The most urgent sorts first.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    /// Lives depend on it. It is never pruned.
    Safety,
    /// The work depends on it.
    Mission,
    /// Routine state, such as positions.
    Operational,
    /// Needed only afterwards.
    Audit,
}

impl Priority {
    /// Every priority, most urgent first. `priority as usize` indexes it.
    pub const ALL: [Self; 4] = [Self::Safety, Self::Mission, Self::Operational, Self::Audit];

    /// The name that profiles and the status use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Safety => "safety",
            Self::Mission => "mission",
            Self::Operational => "operational",
            Self::Audit => "audit",
        }
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The queue in which a message waits for a link. The most urgent sorts first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Small messages that keep the cluster together: probes, votes, heartbeats.
    Control,
    /// Data of one priority.
    Data(Priority),
}

impl From<Priority> for Lane {
    fn from(priority: Priority) -> Self {
        Self::Data(priority)
    }
}

use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::invalid;
use crate::slots::Value;
use crate::words::words;
use crate::{Fraction, Geometry, Invalid, text};

words! {
    /// Whether a zone is to be searched. The one that needs it most sorts first.
    #[derive(Default)]
    pub enum ZoneStatus ("a zone's status") {
        /// It is to be searched.
        #[default]
        Open = 0, "open" | "active" | "draft" | "prepared" | "in progress";
        /// It cannot be searched for now.
        Suspended = 1, "suspended" | "paused" | "inaccessible";
        /// It has been searched.
        Cleared = 2, "cleared" | "complete" | "completed";
    }
}

/// How soon a zone is searched: a higher number first. `low`, `medium` and `high` are 1, 2 and 3.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
pub struct ZonePriority(pub u8);

impl Default for ZonePriority {
    fn default() -> Self {
        Self(2)
    }
}

impl FromStr for ZonePriority {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let named =
            (1..).zip(["low", "medium", "high"]).find(|(_, word)| text::fold(typed) == *word);
        named
            .map(|(number, _)| number)
            .or(typed.trim().trim_end_matches(".0").parse().ok())
            .map(Self)
            .ok_or_else(|| {
                invalid!(
                    "{} is not a priority: use 0 to 255, low, medium or high",
                    text::quote(typed)
                )
            })
    }
}

impl<'de> Deserialize<'de> for ZonePriority {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let typed = match serde_json::Value::deserialize(input)? {
            serde_json::Value::String(word) => word,
            other => other.to_string(),
        };
        typed.parse().map_err(serde::de::Error::custom)
    }
}

impl Value for ZonePriority {
    fn encode(&self) -> Vec<u8> {
        vec![self.0]
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        bytes.first().copied().map(Self)
    }
}

/// A zone to add.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewZone {
    /// The writer's own id for it, which makes adding it safe to repeat.
    pub id: Option<String>,
    /// What people call it.
    #[serde(default)]
    pub name: String,
    /// Its area.
    pub geometry: Geometry,
    /// How soon to search it.
    pub priority: Option<ZonePriority>,
    /// Whether to search it.
    #[serde(default)]
    pub status: ZoneStatus,
    /// How much of it has been searched.
    pub coverage: Option<Fraction>,
    /// The names of the nodes that are to search it. With none, the leader chooses.
    #[serde(default)]
    pub assigned: Vec<String>,
    /// Anything else.
    #[serde(default)]
    pub note: String,
}

impl NewZone {
    /// An open zone of medium priority, for which an id will be generated.
    pub fn new(name: impl Into<String>, geometry: Geometry) -> Self {
        let (id, priority, status, coverage, assigned, note) = Default::default();
        Self { id, name: name.into(), geometry, priority, status, coverage, assigned, note }
    }

    /// Sets the id.
    #[must_use]
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Sets the priority.
    #[must_use]
    pub fn with_priority(self, priority: u8) -> Self {
        Self { priority: Some(ZonePriority(priority)), ..self }
    }
}

/// Changes what it names of a zone, and leaves the rest.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ZoneAmendment {
    /// A new name.
    pub name: Option<String>,
    /// A new area.
    pub geometry: Option<Geometry>,
    /// A new priority.
    pub priority: Option<ZonePriority>,
    /// A new status. Opening a zone that was searched in full starts its coverage again.
    pub status: Option<ZoneStatus>,
    /// How much of it has been searched. 1 clears it.
    pub coverage: Option<Fraction>,
    /// The names of the nodes that are to search it. An empty list lets the leader choose again.
    pub assigned: Option<Vec<String>>,
    /// A note in place of those that this node has seen.
    pub note: Option<String>,
}

impl ZoneAmendment {
    /// A change of status.
    pub fn status(status: ZoneStatus) -> Self {
        Self { status: Some(status), ..Self::default() }
    }
}

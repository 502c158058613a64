//! What callers ask for, and what they get.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Priority;
use crate::plugin::ConsensusError;

/// Something that has one holder at a time.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Resource {
    /// The sort of decision, such as `claim` or `zone`. Each kind has names of its own.
    pub kind: String,
    /// Which one.
    pub name: String,
}

impl Resource {
    /// The longest kind.
    pub const KIND_BYTES_MAX: usize = 32;
    /// The longest name of a resource or of its holder.
    pub const NAME_BYTES_MAX: usize = 400;

    /// Gathers the parts.
    pub fn new(kind: impl Into<String>, name: impl Into<String>) -> Self {
        Self { kind: kind.into(), name: name.into() }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_name("a resource's kind", &self.kind, Self::KIND_BYTES_MAX)?;
        if self.kind.contains('/') {
            return Err(Refusal::Invalid("a resource's kind may not contain a slash".into()));
        }
        check_name("a resource's name", &self.name, Self::NAME_BYTES_MAX)
    }

    /// The key of the records about this resource.
    pub(super) fn key(&self) -> String {
        self.to_string()
    }

    pub(super) fn from_key(key: &str) -> Option<Self> {
        key.split_once('/').map(|(kind, name)| Self::new(kind, name))
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind, self.name)
    }
}

/// A request for a resource.
#[derive(Debug, Clone)]
pub struct Request {
    pub(super) resource: Resource,
    pub(super) holder: String,
    pub(super) replacing: Option<u64>,
    pub(super) provisional: bool,
    pub(super) priority: Priority,
}

impl Request {
    /// Asks that `holder` gets `resource`.
    pub fn new(resource: Resource, holder: impl Into<String>) -> Self {
        let priority = Priority::Mission;
        Self { resource, holder: holder.into(), replacing: None, provisional: false, priority }
    }

    /// Takes the resource from the claim with this token, in one step.
    #[must_use]
    pub fn replacing(self, token: u64) -> Self {
        Self { replacing: Some(token), ..self }
    }

    /// Accepts a provisional grant when no quorum can be reached.
    #[must_use]
    pub fn provisional(self, accept: bool) -> Self {
        Self { provisional: accept, ..self }
    }

    /// Ranks a provisional grant against one made elsewhere. The default is `mission`.
    #[must_use]
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }
}

/// A resource's holder.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Claim {
    /// Who has the resource.
    pub holder: String,
    /// A fencing number that only grows.
    pub token: u64,
    /// Whether the claim can be overturned.
    pub standing: Standing,
}

/// Whether a decision can be overturned.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// A linearizable plugin committed it.
    Final,
    /// It may lose to one made elsewhere.
    Provisional,
}

/// Why a decision was not made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum DecisionError {
    #[error("{} holds it", .0.holder)]
    Held(Claim),
    #[error("the token is not that of the current claim")]
    StaleToken,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
}

/// The claim that stands after a request, or why the request was refused.
pub(super) type Outcome = Result<Option<Claim>, Refusal>;

/// A [`DecisionError`] as it travels between nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Refusal {
    Held(Claim),
    StaleToken,
    Invalid(String),
    NoQuorum,
    OutcomeUnknown,
    Refused(String),
    /// Nothing was done, because the request is now for another node or group to decide.
    Elsewhere,
}

impl From<ConsensusError> for Refusal {
    fn from(error: ConsensusError) -> Self {
        match error {
            ConsensusError::NoQuorum => Self::NoQuorum,
            ConsensusError::OutcomeUnknown => Self::OutcomeUnknown,
            ConsensusError::Refused(reason) => Self::Refused(reason),
        }
    }
}

impl From<Refusal> for DecisionError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Held(claim) => Self::Held(claim),
            Refusal::StaleToken => Self::StaleToken,
            Refusal::Invalid(reason) => Self::Invalid(reason),
            Refusal::NoQuorum | Refusal::Elsewhere => ConsensusError::NoQuorum.into(),
            Refusal::OutcomeUnknown => ConsensusError::OutcomeUnknown.into(),
            Refusal::Refused(reason) => ConsensusError::Refused(reason).into(),
        }
    }
}

pub(super) fn check_name(what: &str, name: &str, bytes_max: usize) -> Result<(), Refusal> {
    let problem = if name.trim().is_empty() {
        "may not be empty".into()
    } else if name.len() > bytes_max {
        format!("may have at most {bytes_max} bytes")
    } else if name.contains(char::is_control) {
        "may not contain control characters".into()
    } else {
        return Ok(());
    };
    Err(Refusal::Invalid(format!("{what} {problem}")))
}

use super::{Source, Status, Triage};
use crate::{Fraction, Metres, Position};

/// Says that someone was found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The reporter's own id for the survivor, which makes the report safe to repeat.
    pub id: Option<String>,
    /// Where the survivor is.
    pub position: Position,
    /// How urgent they are.
    pub triage: Triage,
    /// Who says so.
    pub source: Source,
    /// Whether they still need the team.
    pub status: Status,
    /// How sure it is that someone is there.
    pub confidence: Option<Fraction>,
    /// How far off the position may be.
    pub uncertainty: Option<Metres>,
    /// Anything else.
    pub note: String,
}

impl Report {
    /// A person's report, for which an id will be generated.
    pub fn new(position: Position, triage: Triage) -> Self {
        let (source, status, note) = Default::default();
        Self {
            id: None,
            position,
            triage,
            source,
            status,
            confidence: None,
            uncertainty: None,
            note,
        }
    }

    /// Sets the id.
    #[must_use]
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }
}

/// Changes what it names of a survivor, and leaves the rest.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Amendment {
    /// A new position.
    pub position: Option<Position>,
    /// A new assessment.
    pub triage: Option<Triage>,
    /// Who makes the amendment.
    pub source: Source,
    /// A new status, which only a person can give.
    pub status: Option<Status>,
    /// A new confidence.
    pub confidence: Option<Fraction>,
    /// A new uncertainty of the position.
    pub uncertainty: Option<Metres>,
    /// A note in place of those that this node has seen.
    pub note: Option<String>,
}

impl Amendment {
    /// A person's reassessment.
    pub fn triage(triage: Triage) -> Self {
        Self { triage: Some(triage), ..Self::default() }
    }

    /// A change of status.
    pub fn status(status: Status) -> Self {
        Self { status: Some(status), ..Self::default() }
    }
}

use muster::facts::WriteError;

use crate::Kind;

/// Why a request was not carried out. Nothing of it was stored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("this node knows no {kind} with the id {id:?}")]
    NotFound { kind: Kind, id: String },
    #[error("only {here} of the model's {all} chunks have arrived; try again later")]
    Incomplete { here: usize, all: usize },
    #[error("the model does not match its hash; store it again")]
    Damaged,
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl Error {
    /// Says that there is no such thing.
    pub fn not_found(kind: Kind, id: &str) -> Self {
        Self::NotFound { kind, id: id.to_owned() }
    }
}

/// What is wrong with a value, in words for the person who gave it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

/// An [`Invalid`] with a formatted message.
macro_rules! invalid {
    ($($message:tt)*) => { $crate::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;

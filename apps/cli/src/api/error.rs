use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use muster::decisions::DecisionError;
use muster::facts::WriteError;
use muster::plugin::{ConsensusError, StoreError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};

use super::{Json, StatusCode};

pub(crate) type ApiResult<T> = Result<T, ApiError>;

/// Why a request was not carried out.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(crate) struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    error: Box<Reason>,
    /// Facts that go with some codes, such as `holder` with `held`.
    #[serde(flatten)]
    details: Map<String, Value>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(inline)]
struct Reason {
    /// A stable name for scripts, such as `no-quorum`.
    code: &'static str,
    /// The cause, for people.
    message: String,
}

impl ApiError {
    pub(crate) fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        let error = Box::new(Reason { code, message: message.to_string() });
        Self { status, error, details: Map::new() }
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found", message)
    }

    /// Adds a field beside `error`.
    pub(crate) fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.details.insert(name.to_owned(), serde_json::to_value(value).unwrap_or_default());
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        let (status, code) = match error {
            StoreError::Full => (StatusCode::INSUFFICIENT_STORAGE, "disk-full"),
            StoreError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            StoreError::Closed => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            StoreError::Damaged(_) => (StatusCode::INTERNAL_SERVER_ERROR, "store-damaged"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "store-failed"),
        };
        Self::new(status, code, error)
    }
}

impl From<WriteError> for ApiError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Store(error) => error.into(),
            error => Self::invalid(error),
        }
    }
}

impl From<ConsensusError> for ApiError {
    fn from(error: ConsensusError) -> Self {
        let code = match error {
            ConsensusError::NoQuorum => "no-quorum",
            ConsensusError::Refused(_) => "refused",
            _ => "outcome-unknown",
        };
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, error)
    }
}

impl From<DecisionError> for ApiError {
    fn from(error: DecisionError) -> Self {
        let conflict = |code| Self::new(StatusCode::CONFLICT, code, &error);
        match &error {
            DecisionError::Held(claim) => {
                conflict("held").with("holder", &claim.holder).with("standing", claim.standing)
            }
            DecisionError::StaleToken => conflict("stale-token"),
            DecisionError::Invalid(_) => Self::invalid(error),
            DecisionError::Consensus(error) => error.clone().into(),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, "refused", error),
        }
    }
}

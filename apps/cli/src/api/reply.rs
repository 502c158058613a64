//! What handlers return.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use muster::node::Ack;
use schemars::JsonSchema;
use serde::Serialize;

use super::openapi::{Operation, Output};
use super::{ApiResult, Json, StatusCode};

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

impl<T: JsonSchema> Output for Json<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.json_reply::<T>(StatusCode::OK, "Done.");
    }
}

impl<T: Output> Output for ApiResult<T> {
    fn describe(operation: &mut Operation<'_>) {
        T::describe(operation);
    }
}

/// One page of a list.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "{T}List")]
pub(crate) struct List<T> {
    /// The page's items, in a stable order.
    pub(crate) items: Vec<T>,
    /// How many items all pages hold together.
    pub(crate) total: usize,
    /// The `after` that gives the next page, or null on the last.
    pub(crate) next: Option<String>,
}

impl<T: Serialize> IntoResponse for List<T> {
    fn into_response(self) -> Response {
        Json(self).into_response()
    }
}

impl<T: JsonSchema> Output for List<T> {
    fn describe(operation: &mut Operation<'_>) {
        Json::<Self>::describe(operation);
    }
}

/// The reply to a write.
#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(crate) struct Acked<T> {
    #[serde(flatten)]
    body: T,
    /// How far the write has got.
    ack: Ack,
    #[serde(skip)]
    wanted: Ack,
}

impl<T> Acked<T> {
    pub(super) fn new(body: T, ack: Ack, wanted: Ack) -> Self {
        Self { body, ack, wanted }
    }
}

impl<T: Serialize> IntoResponse for Acked<T> {
    fn into_response(self) -> Response {
        let status = if self.ack < self.wanted { StatusCode::ACCEPTED } else { StatusCode::OK };
        (status, Json(self)).into_response()
    }
}

impl<T: JsonSchema> Output for Acked<T> {
    fn describe(operation: &mut Operation<'_>) {
        Json::<Self>::describe(operation);
        let meaning = "Stored, but the wait timed out: `ack` says how far the write has got.";
        operation.json_reply::<Self>(StatusCode::ACCEPTED, meaning);
    }
}

/// A reply with 201 in place of 200.
pub(crate) struct Created<R>(pub(crate) R);

impl<R: IntoResponse> IntoResponse for Created<R> {
    fn into_response(self) -> Response {
        let mut response = self.0.into_response();
        if response.status() == StatusCode::OK {
            *response.status_mut() = StatusCode::CREATED;
        }
        response
    }
}

impl<R: Output> Output for Created<R> {
    fn describe(operation: &mut Operation<'_>) {
        R::describe(operation);
        operation.renumber(StatusCode::OK, StatusCode::CREATED);
    }
}

/// A reply that is not JSON.
pub(crate) struct Download {
    pub(crate) content_type: &'static str,
    pub(crate) bytes: Bytes,
}

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, self.content_type), (CONTENT_DISPOSITION, "attachment")], self.bytes)
            .into_response()
    }
}

impl Output for Download {
    fn describe(operation: &mut Operation<'_>) {
        operation.raw_reply("*/*", "The bytes.");
    }
}

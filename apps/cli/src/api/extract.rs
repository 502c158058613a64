//! The parts of a request. Each is refused with an [`ApiError`] that names the cause.

use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use bytes::Bytes;
use futures::StreamExt;
use muster::facts::Receipt;
use muster::node::Ack;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::openapi::{Input, Operation};
use super::{Acked, ApiError, ApiResult, App, List, StatusCode};

pub(crate) const PAGE_ITEMS_MAX: usize = 10_000;
const PAGE_ITEMS_DEFAULT: usize = 1000;
const JSON_BYTES_MAX: usize = 1 << 20;
/// How much of a body that is too large is read anyway. A client that is still sending when the
/// connection closes never sees the answer.
const DISCARD_BYTES_MAX: usize = 64 << 20;
/// What the bodies of all requests in flight may take together, counted in shares.
const BODIES_BYTES_MAX: usize = 192 << 20;
const SHARE_BYTES: usize = 64 << 10;
const BODY_SILENCE_MAX: Duration = Duration::from_secs(30);

/// A JSON body, in a request or a reply. A request's content type does not matter.
pub(crate) struct Json<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<App> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> ApiResult<Self> {
        let Raw(bytes) = Raw::<JSON_BYTES_MAX>::from_request(request, app).await?;
        let invalid = |cause: String| ApiError::invalid(format!("the body is not valid: {cause}"));
        let text =
            muster::text::decode(&bytes, None).map_err(|error| invalid(error.to_string()))?;
        let mut reader = serde_json::Deserializer::from_str(&text);
        let value = serde_path_to_error::deserialize(&mut reader);
        let value = value.map_err(|error| invalid(error.to_string()))?;
        reader.end().map_err(|error| invalid(error.to_string()))?;
        Ok(Self(value))
    }
}

impl<T: JsonSchema> Input for Json<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.json_body::<T>(JSON_BYTES_MAX);
    }
}

/// A body of any bytes.
pub(crate) struct Raw<const BYTES_MAX: usize>(pub(crate) Bytes);

impl<const BYTES_MAX: usize> FromRequest<App> for Raw<BYTES_MAX> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &App) -> ApiResult<Self> {
        // Room is taken for all that is announced, or many uploads could each get a part of it.
        let announced = usize::try_from(request.body().size_hint().lower()).ok();
        let mut body = announced.filter(|it| *it <= BYTES_MAX).and_then(Buffer::with_room);
        let (mut chunks, mut length) = (request.into_body().into_data_stream(), 0);
        let stalled = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body stalled");
        while length <= BYTES_MAX + DISCARD_BYTES_MAX
            && let Some(chunk) =
                tokio::time::timeout(BODY_SILENCE_MAX, chunks.next()).await.map_err(stalled)?
        {
            let chunk = chunk.map_err(|_| ApiError::invalid("the body was cut short"))?;
            length += chunk.len();
            body = body.filter(|_| length <= BYTES_MAX).and_then(|body| body.with(&chunk));
        }
        if length > BYTES_MAX {
            let message = format!("the body is larger than this route's {BYTES_MAX} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", message));
        }
        body.map(|body| Self(Bytes::from_owner(body))).ok_or_else(|| {
            let message = "other large requests take all the room for them; send this one again";
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "busy", message)
        })
    }
}

/// A body, and its share of [`BODIES_BYTES_MAX`] for as long as it is in memory.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    shares: Option<SemaphorePermit<'static>>,
}

impl Buffer {
    fn with_room(length: usize) -> Option<Self> {
        let mut buffer = Self::default();
        buffer.take_room(length)?;
        buffer.bytes.reserve_exact(length);
        Some(buffer)
    }

    fn with(mut self, chunk: &[u8]) -> Option<Self> {
        self.take_room(self.bytes.len() + chunk.len())?;
        self.bytes.extend_from_slice(chunk);
        Some(self)
    }

    /// The first share is free, so that uploads never keep a report out.
    fn take_room(&mut self, length: usize) -> Option<()> {
        static ROOM: Semaphore = Semaphore::const_new(BODIES_BYTES_MAX / SHARE_BYTES);
        let held = 1 + self.shares.as_ref().map_or(0, SemaphorePermit::num_permits);
        let more = length.div_ceil(SHARE_BYTES).saturating_sub(held);
        let more = ROOM.try_acquire_many(more.try_into().ok()?).ok()?;
        match &mut self.shares {
            Some(shares) => shares.merge(more),
            None => self.shares = Some(more),
        }
        Some(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<const BYTES_MAX: usize> Input for Raw<BYTES_MAX> {
    fn describe(operation: &mut Operation<'_>) {
        operation.raw_body(BYTES_MAX);
    }
}

/// The `{segments}` of the path.
pub(crate) struct Path<T>(pub(crate) T);

impl<T: DeserializeOwned + Send> FromRequestParts<App> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let path = axum::extract::Path::from_request_parts(parts, app).await;
        path.map(|path| Self(path.0)).map_err(|refusal| ApiError::invalid(refusal.body_text()))
    }
}

impl<T> Input for Path<T> {}

/// Query parameters. A handler can take several; the route refuses what none of them knows.
pub(crate) struct Query<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> ApiResult<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|refusal| {
            let text = refusal.body_text();
            let cause = text.split_once(": ").map_or(&*text, |(_, cause)| cause);
            ApiError::invalid(format!("the query is not valid: {cause}"))
        })
    }
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.query::<T>();
    }
}

/// The query of a write.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub(crate) struct Wanted {
    /// How far the write should get before the reply.
    #[serde(default)]
    pub(super) ack: Ack,
}

impl Wanted {
    /// Waits for the write to get that far, and adds how far it got to `body`.
    pub(crate) async fn reach<T>(self, app: &App, receipt: &Receipt, body: T) -> Acked<T> {
        Acked::new(body, app.node.acknowledge(receipt, self.ack).await, self.ack)
    }
}

/// The query of a list.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct Paging {
    /// The most items to return.
    #[serde(default = "default_limit", deserialize_with = "limit")]
    #[schemars(with = "usize", range(min = 1, max = PAGE_ITEMS_MAX))]
    limit: usize,
    /// The `next` of the page before.
    after: Option<String>,
}

impl Paging {
    pub(crate) fn after(&self) -> Option<&str> {
        self.after.as_deref()
    }

    /// How many items to fetch: one more than the page holds, to learn whether it is the last.
    pub(crate) fn fetch(&self) -> usize {
        self.limit + 1
    }

    /// One page of `items`, which are in the order of `key`. They may start at the beginning, or
    /// just after [`Paging::after`].
    pub(crate) fn page<T>(
        &self,
        total: usize,
        items: impl IntoIterator<Item = T>,
        key: impl Fn(&T) -> String,
    ) -> List<T> {
        let seen = |item: &T| self.after().is_some_and(|after| *key(item) <= *after);
        let mut items: Vec<_> = items.into_iter().skip_while(seen).take(self.fetch()).collect();
        let is_last = items.len() <= self.limit;
        items.truncate(self.limit);
        List { next: items.last().filter(|_| !is_last).map(key), items, total }
    }
}

fn default_limit() -> usize {
    PAGE_ITEMS_DEFAULT
}

fn limit<'de, D: serde::Deserializer<'de>>(reader: D) -> Result<usize, D::Error> {
    let limit = usize::deserialize(reader).ok().filter(|it| (1..=PAGE_ITEMS_MAX).contains(it));
    limit.ok_or_else(|| serde::de::Error::custom(format!("use 1 to {PAGE_ITEMS_MAX}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_cover_a_list_once() {
        let page = |after: Option<&str>| {
            let paging = Paging { limit: 2, after: after.map(String::from) };
            let list = paging.page(4, ["a", "b", "c", "d"], ToString::to_string);
            (list.items, list.next)
        };
        assert_eq!(page(None), (vec!["a", "b"], Some("b".into())));
        assert_eq!(page(Some("b")), (vec!["c", "d"], None));
        assert_eq!(page(Some("z")), (vec![], None));
    }
}

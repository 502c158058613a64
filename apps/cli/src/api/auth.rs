use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::callers::Credit;
use super::{ApiError, StatusCode};

/// The tokens that a node accepts, as hashes, which compare in constant time.
#[derive(Clone)]
pub(crate) struct Tokens {
    operator: blake3::Hash,
    read_only: Option<blake3::Hash>,
}

impl Tokens {
    pub(crate) fn new(operator: &str, read_only: Option<&str>) -> Self {
        Self { operator: hash(operator), read_only: read_only.map(hash) }
    }
}

pub(super) async fn require_token(
    State(tokens): State<Tokens>,
    request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let offered = (header.and_then(|header| header.split_once(' ')))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| hash(token.trim()));
    let message = match offered {
        Some(token) if token == tokens.operator => return serve(request, next).await,
        Some(token) if Some(token) == tokens.read_only => {
            if request.method().is_safe() {
                return serve(request, next).await;
            }
            let message = "this token can only read; use the one in api.token";
            return ApiError::new(StatusCode::FORBIDDEN, "read-only", message).into_response();
        }
        Some(_) => "the token is not this node's; each node has its own api.token",
        None => "send the header `Authorization: Bearer TOKEN`, with the token in api.token",
    };
    let error = ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
    ([(WWW_AUTHENTICATE, "Bearer")], error).into_response()
}

/// Replies hold users' text and a moment's truth: no browser may run them or keep them.
async fn serve(request: Request, next: Next) -> Response {
    request.extensions().get::<Credit>().inspect(|credit| credit.grant());
    let headers = [(X_CONTENT_TYPE_OPTIONS, "nosniff"), (CACHE_CONTROL, "no-store")];
    (headers, next.run(request).await).into_response()
}

fn hash(token: &str) -> blake3::Hash {
    blake3::hash(token.as_bytes())
}

//! The HTTP API.
//!
//! A handler takes this module's extractors and returns its replies. Those describe themselves,
//! so the handler's signature is also its entry in `/openapi.json`.

mod auth;
mod backup;
mod callers;
pub(crate) mod collections;
mod config;
pub(crate) mod decisions;
pub(crate) mod documents;
mod drill;
mod error;
mod events;
mod extract;
mod listener;
mod metrics;
pub(crate) mod motions;
mod openapi;
mod reply;
pub(crate) mod rescue;
pub(crate) mod roster;
mod routes;
mod status;

use std::sync::Arc;

pub(crate) use auth::Tokens;
pub(crate) use axum::extract::State;
pub(crate) use axum::http::StatusCode;
pub(crate) use config::ApiConfig;
pub(crate) use error::{ApiError, ApiResult};
pub(crate) use events::{Cause, Event};
pub(crate) use extract::{Json, PAGE_ITEMS_MAX, Paging, Path, Query, Raw, Wanted};
pub(crate) use listener::{Listener, acceptor};
use muster::Node;
use muster::collections::Records;
use muster_rescue::Rescue;
use muster_storage::documents::Documents;
pub(crate) use reply::{Acked, Created, Download, List};
pub(crate) use routes::Routes;
use tokio_util::sync::CancellationToken;

use crate::drill::Cuts;

/// What handlers share. Clones are cheap.
#[derive(Clone)]
pub(crate) struct App {
    pub(crate) node: Node,
    pub(crate) rescue: Rescue,
    pub(crate) collections: Arc<[Records]>,
    pub(crate) documents: Documents,
    pub(crate) cuts: Option<Cuts>,
    /// Cancelled when the server stops, which ends the replies that would never end.
    pub(crate) closing: CancellationToken,
    journal: events::Journal,
}

impl App {
    /// Starts the applications on a running node.
    pub(crate) fn start(node: Node, cuts: Option<Cuts>) -> Self {
        let journal = events::Journal::start(&node);
        let rescue = Rescue::start(&node);
        let (collections, documents) = (Records::declared(&node).into(), Documents::new(&node));
        let closing = CancellationToken::new();
        Self { node, rescue, collections, documents, cuts, closing, journal }
    }
}

pub(crate) fn router(app: App, tokens: Tokens, extra: Routes) -> axum::Router {
    let guard = axum::middleware::from_fn_with_state(tokens, auth::require_token);
    let guarded = routes().merge(extra).into_router().layer(guard);
    let open = axum::Router::new().route(status::HEALTH_PATH, axum::routing::get(status::health));
    open.merge(crate::web::router()).merge(guarded).with_state(app)
}

fn routes() -> Routes {
    status::routes()
        .merge(rescue::routes())
        .merge(decisions::routes())
        .merge(collections::routes())
        .merge(documents::routes())
        .merge(motions::routes())
        .merge(roster::routes())
        .merge(backup::routes())
        .merge(events::routes())
        .merge(metrics::routes())
        .merge(drill::routes())
        .merge(crate::web::routes())
}

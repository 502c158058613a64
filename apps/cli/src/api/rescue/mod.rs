//! Survivors, zones, markers, models, import and export.

mod files;
mod models;
mod places;
mod survivors;
mod zones;

use muster_rescue::{Error, Invalid, Kind, Page, Written, Zone};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Acked, ApiError, ApiResult, App, Cause, Event, List, Paging, Routes, StatusCode, Wanted,
};

pub(super) fn routes() -> Routes {
    (survivors::routes().merge(zones::routes()).merge(places::routes()))
        .merge(files::routes())
        .merge(models::routes())
}

/// What `/v1/events` says about `cause`, if it concerns these routes.
pub(super) fn event(app: &App, cause: &Cause) -> Option<Event> {
    let (kind, id) = match cause {
        Cause::Fact { collection, key } => (Kind::of(collection)?, key.as_str()),
        Cause::Decision(resource) => (Kind::Zone, Zone::id_in(resource)?),
        _ => return None,
    };
    let (rescue, name) = (&app.rescue, kind.name());
    let shown = match kind {
        Kind::Survivor => Some(Event::new(name, &rescue.survivor(id)?)),
        Kind::Zone => rescue.zone(id).map(|zone| Event::new(name, &zone)),
        Kind::Marker => rescue.marker(id).map(|marker| Event::new(name, &marker)),
        Kind::Node => rescue.node_position(id).map(|node| Event::new(name, &node)),
        Kind::Model => rescue.model(id).map(|model| Event::new(name, &model)),
        _ => return None,
    };
    shown.or_else(|| Some(Event::new(name, &serde_json::json!({"id": id, "removed": true}))))
}

/// What was written.
#[derive(Serialize, JsonSchema)]
struct Id {
    /// Its id.
    id: String,
}

/// The query of a read.
#[derive(Deserialize, JsonSchema)]
struct Freshness {
    /// Waits first for all that is committed. It needs a quorum.
    #[serde(default)]
    consistent: bool,
}

impl Freshness {
    async fn reach(self, app: &App) -> ApiResult<()> {
        if self.consistent {
            app.node.decisions().barrier().await?;
        }
        Ok(())
    }
}

async fn acked(app: &App, wanted: Wanted, written: Written) -> Acked<Id> {
    wanted.reach(app, &written.receipt, Id { id: written.id }).await
}

fn list<T>(paging: &Paging, page: impl FnOnce(Option<&str>, usize) -> Page<T>) -> List<T> {
    let Page { items, total, next, .. } = page(paging.after(), paging.fetch() - 1);
    List { items, total, next }
}

fn found<T>(thing: Option<T>, kind: Kind, id: &str) -> ApiResult<T> {
    Ok(thing.ok_or_else(|| Error::not_found(kind, id))?)
}

/// Runs work that can take seconds at 100,000 survivors away from the threads that serve the node.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> ApiResult<T> {
    let failed = |error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error);
    tokio::task::spawn_blocking(work).await.map_err(failed)
}

impl From<Invalid> for ApiError {
    fn from(error: Invalid) -> Self {
        Self::invalid(error)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Write(error) => error.into(),
            Error::NotFound { .. } => Self::not_found(error),
            Error::Incomplete { .. } => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "incomplete", error)
            }
            Error::Damaged => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "damaged", error),
            _ => Self::invalid(error),
        }
    }
}

//! Claims and the audit log.

use super::{App, Cause, Event, Routes};

pub(super) fn routes() -> Routes {
    Routes::default()
}

/// What `/v1/events` says about `cause`, if it concerns these routes.
pub(super) fn event(_app: &App, _cause: &Cause) -> Option<Event> {
    None
}

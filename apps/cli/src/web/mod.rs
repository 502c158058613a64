//! The web page. Its files need no token, so they hold no data.

use axum::Router;

use crate::api::App;

pub(crate) fn router() -> Router<App> {
    Router::new()
}

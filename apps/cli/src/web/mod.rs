//! The web page. Its files need no token, so they hold no data.

mod basemap;

use axum::Router;
use axum::http::HeaderName;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;
pub(crate) use basemap::routes;

use crate::api::App;

/// The page runs only its own files, and can ask nothing of any server but its node.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! assets {
    ($($name:literal)*) => {
        [$((concat!("/assets/", $name), include_str!(concat!("assets/", $name)))),*]
    };
}

pub(crate) fn router() -> Router<App> {
    let own = assets!(
        "api.js" "basemap.js" "claims.js" "crowding.js" "dom.js" "icon.svg" "layers.js" "main.js"
        "map.css" "map.js" "network.js" "notices.js" "page.css" "position.js" "review.js"
        "sheet.js" "state.js" "survivors.js" "triage.js" "vector-tile.js" "zones.js"
    );
    // This crate is used only because it ships Leaflet, so that the build needs no Node.js.
    let others = [
        ("/", include_str!("assets/index.html")),
        ("/assets/leaflet.js", ferro_json_ui::LEAFLET_JS),
        ("/assets/leaflet.css", ferro_json_ui::LEAFLET_CSS),
    ];
    own.into_iter().chain(others).fold(Router::new(), |router, (path, content)| {
        router.route(path, get(async move || (headers(path), content)))
    })
}

fn headers(path: &str) -> [(HeaderName, &'static str); 5] {
    let content_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        // After an upgrade, old scripts must not meet new ones.
        (CACHE_CONTROL, "no-cache"),
    ]
}

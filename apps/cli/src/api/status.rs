use muster::node::Status;
use serde_json::{Value, json};

use super::{App, Json, Routes, State};

pub(super) const HEALTH_PATH: &str = "/healthz";

pub(super) fn routes() -> Routes {
    Routes::default().get("/v1/status", "This node's view of itself and the others.", status)
}

pub(super) async fn health() -> Json<Value> {
    Json(json!({"ok": true}))
}

async fn status(State(app): State<App>) -> Json<Status> {
    Json(app.node.status())
}

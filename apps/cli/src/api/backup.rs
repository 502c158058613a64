//! A copy of a running node's store.

use super::{ApiResult, App, Download, Routes, State};
use crate::backup::Backup;

pub(super) fn routes() -> Routes {
    // A POST, so that the read-only token cannot take the keys that the store holds.
    Routes::default().post("/v1/backup", "The whole store, as `muster backup` saves it.", backup)
}

async fn backup(State(app): State<App>) -> ApiResult<Download> {
    let backup = Backup::take(app.node.context(), &**app.node.store()).await?;
    let bytes = tokio::task::block_in_place(|| backup.encode()).into();
    Ok(Download { content_type: "application/octet-stream", bytes })
}

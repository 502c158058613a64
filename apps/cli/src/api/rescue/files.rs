use muster_rescue::{
    Format, IMPORT_BYTES_MAX, ImportError, ImportOptions, Imported, Notation, Progress,
};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Freshness, aside};
use crate::api::*;

pub(super) fn routes() -> Routes {
    Routes::default()
        .post("/v1/import", "Imports the file in the body: all of it or nothing.", import)
        .get("/v1/import", "Shows how far the running import has got, or null.", progress)
        .get(
            "/v1/export",
            "Exports the survivors, zones and markers; CSV holds the survivors.",
            export,
        )
}

#[derive(Deserialize, JsonSchema)]
struct Reading {
    /// The file's format. Without it, the content decides.
    format: Option<Format>,
    /// The code page of a file that is not in Unicode, such as `windows-1252`.
    encoding: Option<String>,
    /// Whether a known id at a distant place is the same survivor, who has been moved.
    #[serde(default)]
    allow_moves: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Writing {
    /// The file's format.
    format: Format,
    /// Adds to a CSV file a column of positions spelled this way.
    notation: Option<Notation>,
}

async fn import(
    State(app): State<App>,
    Query(wanted): Query<Wanted>,
    Query(reading): Query<Reading>,
    Raw(file): Raw<IMPORT_BYTES_MAX>,
) -> ApiResult<Acked<Imported>> {
    let mut options = ImportOptions::default();
    options.format = reading.format;
    options.allow_moves = reading.allow_moves;
    options.encoding =
        reading.encoding.map(|name| name.parse()).transpose().map_err(ApiError::invalid)?;
    let mut imported = app.rescue.import(file, options).await?;
    let receipt = std::mem::take(&mut imported.receipt);
    Ok(wanted.reach(&app, &receipt, imported).await)
}

async fn progress(State(app): State<App>) -> Json<Option<Progress>> {
    Json(app.rescue.import_progress())
}

async fn export(
    State(app): State<App>,
    Query(Writing { format, notation }): Query<Writing>,
    Query(freshness): Query<Freshness>,
) -> ApiResult<Download> {
    freshness.reach(&app).await?;
    let file = aside(move || app.rescue.export(format, notation)).await?;
    Ok(Download { content_type: format.media_type(), bytes: file.into() })
}

impl From<ImportError> for ApiError {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Write(error) => error.into(),
            ImportError::Problems(ref problems) => Self::invalid(&error).with("problems", problems),
            _ => Self::invalid(error),
        }
    }
}

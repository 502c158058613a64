//! Automerge documents.

use muster_storage::documents::{Document, DocumentError, Documents, Edit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{
    Acked, ApiError, ApiResult, App, Cause, Download, Event, Json, List, Paging, Path, Query,
    Routes, State, StatusCode, Wanted,
};

const DOCUMENT: &str = "/v1/documents/{id}";

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/documents", "Lists the documents.", list)
        .get(DOCUMENT, "Shows a document's merged content.", show)
        .put(DOCUMENT, "Gives a document this content, changing only what differs.", replace)
        .patch(DOCUMENT, "Makes a list of edits: all of them or none.", edit)
        .get(
            "/v1/documents/{id}/saved",
            "Gives a document as Automerge's libraries load it.",
            saved,
        )
}

/// What `/v1/events` says about `cause`, if it concerns these routes.
pub(super) fn event(_app: &App, cause: &Cause) -> Option<Event> {
    let Cause::Fact { collection, key } = cause else { return None };
    Some(Event::new("document", &DocumentName { id: Documents::changed(collection, key)?.into() }))
}

#[derive(Serialize, JsonSchema)]
struct DocumentName {
    id: String,
}

#[derive(Serialize, JsonSchema)]
struct NamedDocument {
    id: String,
    #[serde(flatten)]
    document: Document,
}

#[derive(Deserialize, JsonSchema)]
struct Base {
    /// The `heads` that the editor saw, with commas between. What has arrived since is then merged
    /// with the write, and not undone by it.
    heads: Option<String>,
}

async fn list(State(app): State<App>, Query(paging): Query<Paging>) -> List<DocumentName> {
    let ids = app.documents.ids();
    paging.page(ids.len(), ids.into_iter().map(|id| DocumentName { id }), |it| it.id.clone())
}

async fn show(State(app): State<App>, Path(id): Path<String>) -> ApiResult<Json<NamedDocument>> {
    Ok(Json(read(&app, id).await?))
}

async fn saved(State(app): State<App>, Path(id): Path<String>) -> ApiResult<Download> {
    let bytes = app.documents.save(&id).await?.ok_or_else(|| missing(&id))?;
    Ok(Download { content_type: "application/octet-stream", bytes: bytes.into() })
}

async fn replace(
    app: State<App>,
    id: Path<String>,
    base: Query<Base>,
    wanted: Query<Wanted>,
    Json(content): Json<Map<String, Value>>,
) -> ApiResult<Acked<NamedDocument>> {
    edit(
        app,
        id,
        base,
        wanted,
        Json(vec![Edit::Set { path: String::new(), value: content.into() }]),
    )
    .await
}

async fn edit(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(base): Query<Base>,
    Query(wanted): Query<Wanted>,
    Json(edits): Json<Vec<Edit>>,
) -> ApiResult<Acked<NamedDocument>> {
    let base = base.heads.map(|heads| heads.split_terminator(',').map(String::from).collect());
    let receipt = app.documents.edit(&id, base, edits).await?;
    Ok(wanted.reach(&app, &receipt, read(&app, id).await?).await)
}

async fn read(app: &App, id: String) -> ApiResult<NamedDocument> {
    Ok(NamedDocument { document: app.documents.get(&id).await?.ok_or_else(|| missing(&id))?, id })
}

fn missing(id: &str) -> ApiError {
    ApiError::not_found(format!("there is no document {id:?}"))
}

impl From<DocumentError> for ApiError {
    fn from(error: DocumentError) -> Self {
        match error {
            DocumentError::Write(error) => error.into(),
            DocumentError::UnknownHead(_) => Self::new(StatusCode::CONFLICT, "unknown-head", error),
            DocumentError::Failed(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error)
            }
            _ => Self::invalid(error),
        }
    }
}

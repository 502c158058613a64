use muster_rescue::{Kind, MODEL_BYTES_MAX, Model, Provenance};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{found, list};
use crate::api::*;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/models", "Lists the model deltas, and how much of each has arrived.", all)
        .put("/v1/models/{name}", "Stores the body as a model delta.", store)
        .get("/v1/models/{name}", "Returns a model delta's bytes, checked against its hash.", fetch)
}

#[derive(Deserialize, JsonSchema)]
struct About {
    /// A hash of the surroundings to which the model was adapted.
    #[serde(default)]
    environment: String,
    /// How well it did, as in `loss:0.12,f1:0.9`.
    #[serde(default)]
    metrics: String,
}

async fn store(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(wanted): Query<Wanted>,
    Query(about): Query<About>,
    Raw(bytes): Raw<MODEL_BYTES_MAX>,
) -> ApiResult<Acked<Model>> {
    let metric = |pair: &str| {
        let (name, value) = pair.split_once(':')?;
        Some((name.trim().to_owned(), value.trim().parse().ok()?))
    };
    let metrics: Option<_> = about.metrics.split_terminator(',').map(metric).collect();
    let mut provenance = Provenance::default();
    provenance.metrics =
        metrics.ok_or_else(|| ApiError::invalid("write `metrics` as in loss:0.12,f1:0.9"))?;
    provenance.environment = about.environment;
    let written = app.rescue.put_model(&name, &bytes, provenance).await?;
    let model = found(app.rescue.model(&name), Kind::Model, &name)?;
    Ok(wanted.reach(&app, &written.receipt, model).await)
}

async fn fetch(State(app): State<App>, Path(name): Path<String>) -> ApiResult<Download> {
    Ok(Download {
        content_type: "application/octet-stream",
        bytes: app.rescue.model_bytes(&name)?.into(),
    })
}

async fn all(State(app): State<App>, Query(paging): Query<Paging>) -> List<Model> {
    list(&paging, |after, limit| app.rescue.models(after, limit))
}

//! The routes behind the page's buttons. They exist only in a demo.

use std::sync::{Arc, Weak};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::stage::Stage;
use crate::api::{ApiError, ApiResult, Json, Path, Routes, StatusCode};

pub(super) fn routes(stage: Weak<Stage>) -> Routes {
    let [for_show, for_split, for_power] = [stage.clone(), stage.clone(), stage];
    Routes::default()
        .get("/v1/demo", "The demo's nodes. Its data is simulated.", move || show(for_show))
        .put("/v1/demo/split", "Splits or heals the demo's network.", move |body: Json<Split>| {
            split(for_split, body.0)
        })
        .put(
            "/v1/demo/nodes/{name}",
            "Crashes or restarts one of the demo's nodes.",
            move |name: Path<String>, body: Json<Power>| power(for_power, name.0, body.0),
        )
}

#[derive(Serialize, JsonSchema)]
struct Demo {
    nodes: Vec<DemoNode>,
}

#[derive(Serialize, JsonSchema)]
struct DemoNode {
    name: String,
    running: bool,
    /// Whether it is on the side that was cut off.
    cut_off: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Split {
    /// The nodes to cut off from the rest. An empty list heals the network.
    side: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Power {
    running: bool,
}

async fn show(stage: Weak<Stage>) -> ApiResult<Json<Demo>> {
    let stage = open(&stage)?;
    let node = |node| DemoNode {
        name: stage.name(node).to_owned(),
        running: stage.app(node).is_some(),
        cut_off: stage.is_cut_off(node),
    };
    Ok(Json(Demo { nodes: stage.nodes().map(node).collect() }))
}

async fn split(weak: Weak<Stage>, split: Split) -> ApiResult<Json<Demo>> {
    let stage = open(&weak)?;
    stage.split(split.side.iter().map(|name| find(&stage, name)).collect::<ApiResult<Vec<_>>>()?);
    show(weak).await
}

async fn power(weak: Weak<Stage>, name: String, power: Power) -> ApiResult<Json<Demo>> {
    let stage = open(&weak)?;
    let node = find(&stage, &name)?;
    // A task of its own, so that a browser which gives up leaves no node half started.
    let change = tokio::spawn(async move {
        if power.running {
            return stage.start(node).await;
        }
        stage.crash(node).await;
        Ok(())
    });
    change.await.unwrap_or_else(|panic| Err(panic.into())).map_err(|error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "not-started", format!("{error:#}"))
    })?;
    show(weak).await
}

fn open(stage: &Weak<Stage>) -> ApiResult<Arc<Stage>> {
    stage.upgrade().ok_or_else(|| ApiError::not_found("the demo has ended"))
}

fn find(stage: &Stage, name: &str) -> ApiResult<usize> {
    stage.find(name).ok_or_else(|| ApiError::not_found(format!("there is no node {name:?}")))
}

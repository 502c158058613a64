//! Who belongs to the deployment. A token alone changes nothing here: that takes the issuer's key.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use muster::identity::{CertificateError, Decree};
use muster::trust::ProclaimError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Acked, ApiError, ApiResult, App, Json, Path, Query, Routes, State, Wanted};

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/roster", "Gives the members, the revoked, and the decrees that say so.", roster)
        .post("/v1/roster", "Carries out and spreads decrees that the issuer signed.", proclaim)
        .get("/v1/roster/{node}/line", "Says where revoking a node would end its writes.", line)
}

/// The deployment's nodes, as far as this one knows.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Roster {
    /// The members' names.
    members: Vec<String>,
    /// The names of the nodes that have been revoked.
    revoked: Vec<String>,
    #[serde(flatten)]
    pub(crate) decrees: Decrees,
}

/// Changes to the roster.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Decrees {
    /// Each decree, in Base64.
    decrees: Vec<String>,
}

impl Decrees {
    pub(crate) fn encode(decrees: &[Decree]) -> Self {
        Self { decrees: decrees.iter().map(|decree| BASE64.encode(&decree.to_bytes())).collect() }
    }

    pub(crate) fn decode(&self) -> Result<Vec<Decree>, CertificateError> {
        let bytes = |text: &String| BASE64.decode(text.as_bytes()).unwrap_or_default();
        self.decrees.iter().map(|text| Decree::from_bytes(&bytes(text))).collect()
    }
}

/// Where a node's writes end.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Line {
    /// For each start of the node, the counter of its last write.
    pub(crate) last_writes: BTreeMap<u32, u64>,
}

#[derive(Deserialize, JsonSchema)]
struct Late {
    /// Whether to include the writes that are withheld here, of a node that is already revoked.
    #[serde(default)]
    keep_late: bool,
}

async fn roster(State(app): State<App>) -> Json<Roster> {
    Json(view(&app))
}

async fn proclaim(
    State(app): State<App>,
    Query(wanted): Query<Wanted>,
    Json(decrees): Json<Decrees>,
) -> ApiResult<Acked<Roster>> {
    let decrees = decrees.decode().map_err(ApiError::invalid)?;
    let receipt = app.node.trust().proclaim(&decrees).await.map_err(|error| match error {
        ProclaimError::Write(error) => error.into(),
        error => ApiError::invalid(error),
    })?;
    Ok(wanted.reach(&app, &receipt, view(&app)).await)
}

async fn line(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(late): Query<Late>,
) -> ApiResult<Json<Line>> {
    let node = app.node.context().roster().id(&name);
    let node = node.ok_or_else(|| ApiError::not_found(format!("there is no node {name:?}")))?;
    Ok(Json(Line {
        last_writes: app.node.trust().line(node, late.keep_late).last_writes().collect(),
    }))
}

fn view(app: &App) -> Roster {
    let roster = app.node.context().roster();
    let [members, revoked] = [roster.ids(), roster.revoked()]
        .map(|nodes| nodes.into_iter().map(|node| roster.name(node)).collect());
    Roster { members, revoked, decrees: Decrees::encode(&roster.decrees()) }
}

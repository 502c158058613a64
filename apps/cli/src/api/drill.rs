use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ApiError, ApiResult, App, Json, Routes, State, StatusCode};

pub(super) fn routes() -> Routes {
    Routes::default().put("/v1/drill", "Cuts links for an exercise, under `api.drill`.", cut)
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Drill {
    /// The nodes whose links to this one are cut. An empty list heals them all.
    cut: Vec<String>,
}

impl App {
    /// Cuts this node's links to the named nodes, and heals the rest.
    pub(crate) fn cut(&self, names: &[String]) -> ApiResult<()> {
        let off = || ApiError::new(StatusCode::FORBIDDEN, "no-drill", "api.drill is off");
        let cuts = self.cuts.as_ref().ok_or_else(off)?;
        let context = self.node.context();
        let id = |name: &String| match context.roster().find(name) {
            Some(node) => Ok(node.id()),
            None => Err(ApiError::invalid(format!("there is no node {name:?}"))),
        };
        cuts.send_replace(names.iter().map(id).collect::<ApiResult<_>>()?);
        if names.is_empty() {
            context.health().clear("drill", "");
        } else {
            let message = format!("a drill has cut the links to {}", names.join(", "));
            context.health().warn("drill", "", message);
        }
        Ok(())
    }
}

async fn cut(State(app): State<App>, Json(drill): Json<Drill>) -> ApiResult<Json<Drill>> {
    app.cut(&drill.cut)?;
    Ok(Json(drill))
}

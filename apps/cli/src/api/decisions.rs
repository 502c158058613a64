//! Claims and the audit log.

use muster::Priority;
use muster::decisions::{AuditItem, Claim, Conflict, Request, Resource, Stakes, Standing, Weights};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    ApiError, ApiResult, App, Cause, Event, Json, List, Paging, Path, Query, Routes, State,
};

/// The kind of resource that people claim by name.
const KIND: &str = "claim";

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/claims", "Lists the claims that this node knows. It needs no quorum.", list)
        .post("/v1/claims/{resource}", "Takes a resource that is free.", claim)
        .get("/v1/claims/{resource}", "Says who holds a resource.", holder)
        .delete("/v1/claims/{resource}", "Frees a resource.", release)
        .post("/v1/claims/{resource}/lot", "Claims by lot where no quorum is.", claim_by_lot)
        .get("/v1/audit", "Lists decisions and conflicts, oldest first.", audit)
        .post("/v1/audit/{id}/review", "Marks a conflict as dealt with.", review)
}

/// What `/v1/events` says about `cause`, if it concerns these routes.
pub(super) fn event(app: &App, cause: &Cause) -> Option<Event> {
    let Cause::Decision(resource) = cause else { return None };
    (resource.kind == KIND).then(|| match app.node.decisions().local_holder(resource) {
        Some(claim) => Event::new("claim", &Held { resource: resource.name.clone(), claim }),
        None => Event::new("claim", &json!({"resource": resource.name, "holder": null})),
    })
}

/// A resource and its holder.
#[derive(Serialize, JsonSchema)]
struct Held {
    /// The resource's name.
    resource: String,
    #[serde(flatten)]
    claim: Claim,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Claimant {
    /// Who is to have the resource.
    holder: String,
    /// Ranks a provisional grant against one made elsewhere. The default is `mission`.
    priority: Option<Priority>,
}

impl Claimant {
    fn request(self, resource: &str) -> Request {
        let request = Request::new(Resource::new(KIND, resource), self.holder);
        request.priority(self.priority.unwrap_or(Priority::Mission))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Fallback {
    /// Accepts a provisional grant when no quorum can be reached.
    #[serde(default)]
    provisional: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Freshness {
    /// Reads this node's view, which needs no quorum and may be out of date.
    #[serde(default)]
    local: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Proof {
    /// The token of the claim.
    token: u64,
}

/// A resource that has been freed.
#[derive(Serialize, JsonSchema)]
struct Released {
    /// The resource's name.
    resource: String,
    /// The token that is now void.
    token: u64,
    /// Whether the release can be overturned.
    standing: Standing,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Lot {
    /// Who is to have the resource.
    holder: String,
    /// Ranks the grant against one made elsewhere. The default is `mission`.
    priority: Option<Priority>,
    /// What doing the task is worth, and what it costs.
    stakes: Stakes,
}

/// The outcome of a lot.
#[derive(Serialize, JsonSchema)]
struct Drawn {
    /// The claim, or null if this node leaves the resource to others.
    claim: Option<Claim>,
    /// The chance of acting that these stakes give.
    probability: f64,
    /// What earlier lots have taught.
    weights: Weights,
}

#[derive(Deserialize, JsonSchema)]
struct Selection {
    /// Only what concerns resources of this name.
    resource: Option<String>,
    /// Only conflicts.
    #[serde(default)]
    conflicts: bool,
}

async fn list(State(app): State<App>, Query(paging): Query<Paging>) -> List<Held> {
    let claims = app.node.decisions().local_claims(KIND);
    let total = claims.len();
    let items = claims.into_iter().map(|(resource, claim)| Held { resource, claim });
    paging.page(total, items, |held| held.resource.clone())
}

async fn claim(
    State(app): State<App>,
    Path(resource): Path<String>,
    Query(fallback): Query<Fallback>,
    Json(claimant): Json<Claimant>,
) -> ApiResult<Json<Held>> {
    let request = claimant.request(&resource).provisional(fallback.provisional);
    Ok(Json(Held { claim: app.node.decisions().claim(request).await?, resource }))
}

async fn holder(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(freshness): Query<Freshness>,
) -> ApiResult<Json<Held>> {
    let (decisions, resource) = (app.node.decisions(), Resource::new(KIND, &name));
    let claim = if freshness.local {
        decisions.local_holder(&resource)
    } else {
        decisions.holder(&resource).await?
    };
    let claim = claim.ok_or_else(|| ApiError::not_found(format!("nobody holds {name}")))?;
    Ok(Json(Held { resource: name, claim }))
}

async fn release(
    State(app): State<App>,
    Path(resource): Path<String>,
    Query(Proof { token }): Query<Proof>,
) -> ApiResult<Json<Released>> {
    let standing = app.node.decisions().release(&Resource::new(KIND, &resource), token).await?;
    Ok(Json(Released { resource, token, standing }))
}

async fn claim_by_lot(
    State(app): State<App>,
    Path(resource): Path<String>,
    Json(Lot { holder, priority, stakes }): Json<Lot>,
) -> ApiResult<Json<Drawn>> {
    let (decisions, request) =
        (app.node.decisions(), Claimant { holder, priority }.request(&resource));
    let weights = decisions.weights();
    let claim = decisions.claim_by_lot(request, stakes).await?;
    Ok(Json(Drawn { claim, probability: stakes.probability(weights), weights }))
}

async fn audit(
    State(app): State<App>,
    Query(selection): Query<Selection>,
    Query(paging): Query<Paging>,
) -> List<AuditItem> {
    let mut items = app.node.decisions().audit();
    items.retain(|item| {
        selection.resource.as_ref().is_none_or(|name| name == item.resource())
            && (!selection.conflicts || matches!(item, AuditItem::Conflict(_)))
    });
    paging.page(items.len(), items, |item| format!("{}{}", item.at(), item.id()))
}

async fn review(State(app): State<App>, Path(id): Path<String>) -> ApiResult<Json<Conflict>> {
    let conflict = app.node.decisions().review(&id).await?;
    conflict.map(Json).ok_or_else(|| ApiError::not_found(format!("no conflict has the id {id}")))
}

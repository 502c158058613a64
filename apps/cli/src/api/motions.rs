//! Motions that the fleet votes on.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use muster::trust::{QuorumCertificate, VoteError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Acked, ApiError, ApiResult, App, Json, List, Paging, Path, Query, Routes, State, StatusCode,
    Wanted,
};

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/motions", "Lists the high-stakes decisions that have been voted on.", list)
        .get(
            "/v1/motions/{motion}",
            "Gives the votes, and their certificate if they make one.",
            one,
        )
        .post(
            "/v1/motions/{motion}/votes",
            "Casts this node's vote, which cannot be changed.",
            vote,
        )
}

/// The state of a vote, as far as this node knows.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Motion {
    /// What is voted on.
    pub(crate) motion: String,
    /// The names of the voters, for each choice.
    pub(crate) votes: BTreeMap<String, Vec<String>>,
    /// How many must vote alike.
    pub(crate) needed: usize,
    /// The choice that has a certificate, if one has.
    pub(crate) decided: Option<String>,
    /// That certificate in Base64, which `muster verify` checks offline.
    pub(crate) certificate: Option<String>,
    /// Otherwise, why the choice with the most votes has none.
    pub(crate) lacking: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Ballot {
    /// What this node chooses, such as `yes`. Votes count together only if spelt alike.
    choice: String,
}

async fn list(State(app): State<App>, Query(paging): Query<Paging>) -> List<Motion> {
    let (names, total) = app.node.trust().motions(paging.after(), paging.fetch());
    let motions = names.iter().filter_map(|name| view(&app, name).ok());
    paging.page(total, motions, |motion| motion.motion.clone())
}

async fn one(State(app): State<App>, Path(motion): Path<String>) -> ApiResult<Json<Motion>> {
    view(&app, &motion).map(Json)
}

async fn vote(
    State(app): State<App>,
    Path(motion): Path<String>,
    Query(wanted): Query<Wanted>,
    Json(ballot): Json<Ballot>,
) -> ApiResult<Acked<Motion>> {
    let receipt =
        app.node.trust().vote(&motion, &ballot.choice).await.map_err(|error| match error {
            VoteError::Write(error) => error.into(),
            VoteError::AlreadyVoted(_) => {
                ApiError::new(StatusCode::CONFLICT, "already-voted", error)
            }
            error => ApiError::invalid(error),
        })?;
    Ok(wanted.reach(&app, &receipt, view(&app, &motion)?).await)
}

fn view(app: &App, name: &str) -> ApiResult<Motion> {
    let motion = app.node.trust().motion(name);
    let motion =
        motion.ok_or_else(|| ApiError::not_found(format!("nobody has voted on {name:?}")))?;
    let roster = app.node.context().roster();
    let votes = motion.voters.into_iter();
    let votes = votes
        .map(|(choice, voters)| (choice, voters.into_iter().map(|id| roster.name(id)).collect()));
    let certificate = motion.outcome.as_ref().ok();
    Ok(Motion {
        motion: name.to_owned(),
        votes: votes.collect(),
        needed: QuorumCertificate::size(roster.ids().len()),
        decided: certificate.map(|certificate| certificate.choice().to_owned()),
        certificate: certificate.map(|certificate| BASE64.encode(&certificate.to_bytes())),
        lacking: motion.outcome.as_ref().err().map(ToString::to_string),
    })
}

use muster_rescue::{
    Amendment, Assessment, Fraction, Kind, Metres, Notation, Report, Source, Status, Suggestion,
    Survivor, Triage,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::places::{Angle, Place};
use super::{Freshness, Id, acked, aside, found, list};
use crate::api::*;

pub(super) fn routes() -> Routes {
    const DUPLICATE: &str = "/v1/survivors/{id}/duplicates/{duplicate}";
    Routes::default()
        .post("/v1/survivors", "Reports a survivor.", report)
        .get("/v1/survivors", "Lists the survivors, each person once.", all)
        .get("/v1/survivors/{id}", "Shows a survivor.", one)
        .patch("/v1/survivors/{id}", "Reassesses or corrects a survivor.", amend)
        .get("/v1/survivors/{id}/history", "Lists a survivor's assessments, oldest first.", history)
        .get("/v1/duplicates", "Lists pairs of survivors who may be one person.", suggestions)
        .put(DUPLICATE, "Confirms that two survivors are one person.", confirm)
        .delete(DUPLICATE, "Says that they are two people, and undoes a confirmation.", reject)
}

/// What someone says about a survivor. A report needs a position and a triage.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SurvivorFields {
    /// 1 to 64 characters. Repeating it makes no second survivor.
    id: Option<String>,
    /// The latitude.
    lat: Option<Angle>,
    /// The longitude.
    lon: Option<Angle>,
    /// In place of `lat` and `lon`: both in any notation, such as `18SUJ2347806483`.
    position: Option<String>,
    /// How urgent they are.
    triage: Option<Triage>,
    /// Who says so. A person, unless given.
    source: Option<Source>,
    /// Whether they still need the team.
    status: Option<Status>,
    /// How sure it is that someone is there, from 0 to 1.
    confidence: Option<Fraction>,
    /// How far off the position may be.
    uncertainty_m: Option<Metres>,
    /// Anything else.
    note: Option<String>,
}

impl SurvivorFields {
    fn place(&mut self) -> Place {
        Place { lat: self.lat.take(), lon: self.lon.take(), position: self.position.take() }
    }
}

/// The query that picks a notation.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
struct Spelling {
    /// Adds `position`, spelled this way.
    notation: Option<Notation>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Survivor")]
struct Shown {
    #[serde(flatten)]
    survivor: Survivor,
    /// The position in the notation that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<String>,
}

impl Spelling {
    fn show(self, survivor: Survivor) -> Shown {
        Shown {
            position: self.notation.map(|notation| survivor.position.spell(notation)),
            survivor,
        }
    }
}

async fn report(
    State(app): State<App>,
    Query(wanted): Query<Wanted>,
    Json(mut fields): Json<SurvivorFields>,
) -> ApiResult<Created<Acked<Id>>> {
    let position = fields.place().required()?;
    let no_triage = || ApiError::invalid("a report needs a `triage`; it may be `unknown`");
    let mut report = Report::new(position, fields.triage.ok_or_else(no_triage)?);
    report.id = fields.id;
    report.source = fields.source.unwrap_or_default();
    report.status = fields.status.unwrap_or_default();
    report.confidence = fields.confidence;
    report.uncertainty = fields.uncertainty_m;
    report.note = fields.note.unwrap_or_default();
    let (written, reached) = app.rescue.report_until(report, wanted.ack).await?;
    Ok(Created(Acked::new(Id { id: written.id }, reached, wanted.ack)))
}

async fn amend(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(wanted): Query<Wanted>,
    Query(spelling): Query<Spelling>,
    Json(mut fields): Json<SurvivorFields>,
) -> ApiResult<Acked<Shown>> {
    if fields.id.as_ref().is_some_and(|given| *given != id) {
        return Err(ApiError::invalid("a survivor's id cannot change"));
    }
    let current = || found(app.rescue.survivor(&id), Kind::Survivor, &id);
    let mut amendment = Amendment::default();
    amendment.position = fields.place().resolve(Some(current()?.position))?;
    amendment.triage = fields.triage;
    amendment.source = fields.source.unwrap_or_default();
    amendment.status = fields.status;
    amendment.confidence = fields.confidence;
    amendment.uncertainty = fields.uncertainty_m;
    amendment.note = fields.note;
    let written = app.rescue.amend(&id, amendment).await?;
    Ok(wanted.reach(&app, &written.receipt, spelling.show(current()?)).await)
}

async fn all(
    State(app): State<App>,
    Query(paging): Query<Paging>,
    Query(freshness): Query<Freshness>,
    Query(spelling): Query<Spelling>,
) -> ApiResult<List<Shown>> {
    freshness.reach(&app).await?;
    let List { items, total, next } =
        aside(move || list(&paging, |after, limit| app.rescue.survivors(after, limit))).await?;
    Ok(List {
        items: items.into_iter().map(|survivor| spelling.show(survivor)).collect(),
        total,
        next,
    })
}

async fn one(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(freshness): Query<Freshness>,
    Query(spelling): Query<Spelling>,
) -> ApiResult<Json<Shown>> {
    freshness.reach(&app).await?;
    Ok(Json(spelling.show(found(app.rescue.survivor(&id), Kind::Survivor, &id)?)))
}

async fn history(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> ApiResult<List<Assessment>> {
    let assessments = found(app.rescue.assessments(&id), Kind::Survivor, &id)?;
    let numbered = assessments.len();
    let List { items, total, next } =
        paging.page(numbered, assessments.into_iter().enumerate(), |(index, _)| {
            format!("{index:09}")
        });
    Ok(List { items: items.into_iter().map(|(_, assessment)| assessment).collect(), total, next })
}

async fn suggestions(
    State(app): State<App>,
    Query(paging): Query<Paging>,
) -> ApiResult<List<Suggestion>> {
    aside(move || list(&paging, |after, limit| app.rescue.likely_duplicates(after, limit))).await
}

async fn confirm(
    State(app): State<App>,
    Path((id, duplicate)): Path<(String, String)>,
    Query(wanted): Query<Wanted>,
) -> ApiResult<Acked<Id>> {
    Ok(acked(&app, wanted, app.rescue.confirm_duplicate(&id, &duplicate).await?).await)
}

async fn reject(
    State(app): State<App>,
    Path((id, duplicate)): Path<(String, String)>,
    Query(wanted): Query<Wanted>,
) -> ApiResult<Acked<Id>> {
    Ok(acked(&app, wanted, app.rescue.reject_duplicate(&id, &duplicate).await?).await)
}

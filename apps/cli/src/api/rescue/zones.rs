use muster_rescue::{Kind, Marker, NewMarker, NewZone, Written, Zone, ZoneAmendment};

use super::{Freshness, Id, acked, found, list};
use crate::api::*;

pub(super) fn routes() -> Routes {
    Routes::default()
        .post("/v1/zones", "Adds a zone, which the leader then assigns.", add_zone)
        .get("/v1/zones", "Lists the zones.", zones)
        .get("/v1/zones/{id}", "Shows a zone.", zone)
        .patch("/v1/zones/{id}", "Changes, clears or assigns a zone.", amend_zone)
        .delete("/v1/zones/{id}", "Takes a zone off the map.", remove_zone)
        .post("/v1/markers", "Adds a marker.", add_marker)
        .get(
            "/v1/markers",
            "Lists the points and lines that are neither survivors nor zones.",
            markers,
        )
        .get("/v1/markers/{id}", "Shows a marker.", marker)
        .delete("/v1/markers/{id}", "Takes a marker off the map.", remove_marker)
}

async fn add_zone(
    State(app): State<App>,
    Query(wanted): Query<Wanted>,
    Json(zone): Json<NewZone>,
) -> ApiResult<Created<Acked<Zone>>> {
    acked_zone(&app, wanted, app.rescue.add_zone(zone).await?).await.map(Created)
}

async fn amend_zone(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(wanted): Query<Wanted>,
    Json(amendment): Json<ZoneAmendment>,
) -> ApiResult<Acked<Zone>> {
    acked_zone(&app, wanted, app.rescue.amend_zone(&id, amendment).await?).await
}

async fn acked_zone(app: &App, wanted: Wanted, written: Written) -> ApiResult<Acked<Zone>> {
    let zone = found(app.rescue.zone(&written.id), Kind::Zone, &written.id)?;
    Ok(wanted.reach(app, &written.receipt, zone).await)
}

async fn remove_zone(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(wanted): Query<Wanted>,
) -> ApiResult<Acked<Id>> {
    Ok(acked(&app, wanted, app.rescue.remove_zone(&id).await?).await)
}

async fn zones(
    State(app): State<App>,
    Query(paging): Query<Paging>,
    Query(freshness): Query<Freshness>,
) -> ApiResult<List<Zone>> {
    freshness.reach(&app).await?;
    Ok(list(&paging, |after, limit| app.rescue.zones(after, limit)))
}

async fn zone(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(freshness): Query<Freshness>,
) -> ApiResult<Json<Zone>> {
    freshness.reach(&app).await?;
    found(app.rescue.zone(&id), Kind::Zone, &id).map(Json)
}

async fn add_marker(
    State(app): State<App>,
    Query(wanted): Query<Wanted>,
    Json(marker): Json<NewMarker>,
) -> ApiResult<Created<Acked<Id>>> {
    Ok(Created(acked(&app, wanted, app.rescue.add_marker(marker).await?).await))
}

async fn remove_marker(
    State(app): State<App>,
    Path(id): Path<String>,
    Query(wanted): Query<Wanted>,
) -> ApiResult<Acked<Id>> {
    Ok(acked(&app, wanted, app.rescue.remove_marker(&id).await?).await)
}

async fn markers(State(app): State<App>, Query(paging): Query<Paging>) -> List<Marker> {
    list(&paging, |after, limit| app.rescue.markers(after, limit))
}

async fn marker(State(app): State<App>, Path(id): Path<String>) -> ApiResult<Json<Marker>> {
    found(app.rescue.marker(&id), Kind::Marker, &id).map(Json)
}

//! Positions as people type them, and where the nodes are.

use muster_rescue::{NodePosition, Notation, Position};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Id, acked, list};
use crate::api::*;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/coordinates", "Reads a position in any notation, and spells it in all.", spell)
        .get("/v1/positions", "Lists where the nodes are.", positions)
        .put("/v1/positions/{node}", "Says where a node is.", place)
}

/// Degrees, or text such as `38°53.37'N`.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a number of degrees, or an angle as text")]
pub(super) enum Angle {
    Degrees(f64),
    Typed(String),
}

/// A position, as `lat` and `lon` or as `position`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Place {
    /// The latitude.
    pub(super) lat: Option<Angle>,
    /// The longitude.
    pub(super) lon: Option<Angle>,
    /// Both in any notation, such as `18SUJ2347806483`.
    pub(super) position: Option<String>,
}

impl Place {
    pub(super) fn required(self) -> ApiResult<Position> {
        self.resolve(None)?.ok_or_else(|| ApiError::invalid("give `lat` and `lon`, or `position`"))
    }

    /// An angle that is given alone takes the other from `current`.
    pub(super) fn resolve(self, current: Option<Position>) -> ApiResult<Option<Position>> {
        let text = |angle: Option<Angle>, kept: fn(Position) -> f64| match angle {
            Some(Angle::Typed(text)) => text,
            Some(Angle::Degrees(degrees)) => degrees.to_string(),
            None => current.map(|current| kept(current).to_string()).unwrap_or_default(),
        };
        match (self.position, self.lat, self.lon) {
            (typed, None, None) => Ok(typed.map(|typed| typed.parse()).transpose()?),
            (None, lat, lon) => Ok(Some(Position::from_angles(
                &text(lat, Position::lat),
                &text(lon, Position::lon),
            )?)),
            _ => Err(ApiError::invalid("give `lat` and `lon`, or `position`, but not both")),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
struct Typed {
    /// A position in any notation.
    q: String,
}

/// One position in every notation.
#[derive(Serialize, JsonSchema)]
struct Spellings {
    #[serde(flatten)]
    position: Position,
    /// Decimal degrees.
    dd: String,
    /// Degrees and decimal minutes.
    ddm: String,
    /// Degrees, minutes and seconds.
    dms: String,
    /// UTM, with the latitude band.
    utm: String,
    /// MGRS.
    mgrs: String,
    /// USNG.
    usng: String,
}

async fn spell(Query(typed): Query<Typed>) -> ApiResult<Json<Spellings>> {
    use Notation::*;
    let position: Position = typed.q.parse()?;
    let [dd, ddm, dms, utm, mgrs, usng] =
        [Degrees, Minutes, Seconds, Utm, Mgrs, Usng].map(|it| position.spell(it));
    Ok(Json(Spellings { position, dd, ddm, dms, utm, mgrs, usng }))
}

async fn positions(State(app): State<App>, Query(paging): Query<Paging>) -> List<NodePosition> {
    list(&paging, |after, limit| app.rescue.node_positions(after, limit))
}

async fn place(
    State(app): State<App>,
    Path(node): Path<String>,
    Query(wanted): Query<Wanted>,
    Json(place): Json<Place>,
) -> ApiResult<Acked<Id>> {
    Ok(acked(&app, wanted, app.rescue.place_node(&node, place.required()?).await?).await)
}

//! The map's background, from a PMTiles file on the node.

use std::io::SeekFrom;
use std::path::PathBuf;

use muster::plugin::Registration;
use muster::profile::Section;
use pmtiles::{
    AsyncBackend, AsyncPmTilesReader, BackendResponse, PmtError, PmtResult, TileCoord, TileType,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use crate::api::{ApiError, ApiResult, App, Download, Json, Path, Routes, State, StatusCode};

/// The most that is read at once, whatever a damaged file claims.
const READ_BYTES_MAX: usize = 16 << 20;

pub(crate) fn routes() -> Routes {
    Routes::default().get("/v1/map", "Describes the map file that `web.map` names.", describe).get(
        "/v1/map/{z}/{x}/{y}",
        "Returns one of the map file's tiles.",
        tile,
    )
}

/// The web page.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct WebConfig {
    /// A PMTiles file for the map's background, from the node's folder. Without it there is a grid.
    map: Option<PathBuf>,
}

impl Section for WebConfig {}

muster::register!(Registration::section::<WebConfig>("web"));

/// What a map file holds.
#[derive(Serialize, JsonSchema)]
struct Basemap {
    /// Whether the tiles are Mapbox Vector Tiles, and not pictures.
    vector: bool,
    zoom_min: u8,
    zoom_max: u8,
    /// The south-west and north-east corners, each as latitude and longitude.
    bounds: [[f64; 2]; 2],
    /// The credit that the file asks for, which may be HTML.
    attribution: String,
}

async fn describe(State(app): State<App>) -> ApiResult<Json<Basemap>> {
    let reader = open(&app).await?;
    let (header, metadata) = (reader.get_header(), reader.get_metadata().await.unwrap_or_default());
    let metadata: serde_json::Value = serde_json::from_str(&metadata).unwrap_or_default();
    Ok(Json(Basemap {
        vector: header.tile_type == TileType::Mvt,
        zoom_min: header.min_zoom,
        zoom_max: header.max_zoom,
        bounds: [
            [header.min_latitude, header.min_longitude],
            [header.max_latitude, header.max_longitude],
        ],
        attribution: metadata["attribution"].as_str().unwrap_or_default().into(),
    }))
}

async fn tile(
    State(app): State<App>,
    Path((z, x, y)): Path<(u8, u32, u32)>,
) -> ApiResult<Download> {
    let (place, reader) = (TileCoord::new(z, x, y).map_err(ApiError::invalid)?, open(&app).await?);
    let bytes = reader.get_tile_decompressed(place).await.map_err(unreadable)?;
    let bytes = bytes.ok_or_else(|| ApiError::not_found("the map has no such tile"))?;
    Ok(Download { content_type: reader.get_header().tile_type.content_type(), bytes })
}

/// Opening costs one small read, and lets the file be replaced while the node runs.
async fn open(app: &App) -> ApiResult<AsyncPmTilesReader<File>> {
    let path = app.node.profile().section::<WebConfig>().map;
    let path = path.ok_or_else(|| ApiError::not_found("the profile names no file in web.map"))?;
    let folder = app.node.context().data_dir().and_then(std::path::Path::parent);
    let file = File(folder.map_or(path.clone(), |folder| folder.join(&path)));
    let reader = AsyncPmTilesReader::try_from_source(file).await.map_err(unreadable)?;
    match reader.get_header().tile_type {
        TileType::Unknown | TileType::Mlt => {
            Err(unusable("its tiles are neither pictures nor MVT"))
        }
        _ => Ok(reader),
    }
}

fn unreadable(error: PmtError) -> ApiError {
    match error {
        PmtError::Reading(error) => unusable(error),
        error => unusable(format!("it is not sound PMTiles 3: {error}")),
    }
}

fn unusable(cause: impl std::fmt::Display) -> ApiError {
    let message = format!("the file that web.map names cannot be shown: {cause}");
    ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "map-unreadable", message)
}

struct File(PathBuf);

impl AsyncBackend for File {
    async fn read(&self, offset: u64, length: usize) -> PmtResult<BackendResponse> {
        let (mut file, mut bytes) = (tokio::fs::File::open(&self.0).await?, Vec::new());
        file.seek(SeekFrom::Start(offset)).await?;
        file.take(length.min(READ_BYTES_MAX) as u64).read_to_end(&mut bytes).await?;
        Ok(BackendResponse::new(bytes.into()))
    }
}

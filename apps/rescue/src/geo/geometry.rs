use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Position;
use crate::Invalid;
use crate::error::invalid;
use crate::slots::{Value, pack};

/// A point, some lines or an area. In JSON it is a GeoJSON geometry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "GeoJson", into = "GeoJson")]
#[non_exhaustive]
pub enum Geometry {
    /// One place.
    Point(Position),
    /// One or more paths.
    Lines(Vec<Vec<Position>>),
    /// One or more polygons. Each is a closed outer ring, and then its holes.
    Area(Vec<Vec<Vec<Position>>>),
}

impl Geometry {
    /// The most positions in a stored geometry. At ten bytes each they still fit one entry.
    pub(crate) const POSITIONS_MAX: usize = 20_000;

    /// The area between a south-west and a north-east corner.
    pub fn rectangle(from: Position, to: Position) -> Self {
        let (south_east, north_west) =
            (Position { lon: to.lon, ..from }, Position { lon: from.lon, ..to });
        Self::Area(vec![vec![vec![from, south_east, to, north_west, from]]])
    }

    /// The area of some polygons, whose rings it closes.
    pub(crate) fn area(mut polygons: Vec<Vec<Vec<Position>>>) -> Self {
        for ring in polygons.iter_mut().flatten() {
            if ring.first() != ring.last() {
                ring.push(ring[0]);
            }
        }
        Self::Area(polygons)
    }

    /// What some recorded paths show, if anything. A receiver can log a path of one position.
    pub(crate) fn of_paths(mut paths: Vec<Vec<Position>>) -> Option<Self> {
        paths.retain(|path| !path.is_empty());
        if let [path] = &paths[..]
            && let [position] = path[..]
        {
            return Some(Self::Point(position));
        }
        paths.iter_mut().filter(|path| path.len() == 1).for_each(|path| path.push(path[0]));
        (!paths.is_empty()).then_some(Self::Lines(paths))
    }

    /// Lines that are too long to store, in pieces that join up. Anything else stays whole.
    pub(crate) fn split(self) -> Vec<Self> {
        match self {
            Self::Lines(lines)
                if lines.iter().map(Vec::len).sum::<usize>() > Self::POSITIONS_MAX =>
            {
                let pieces = lines.iter().flat_map(|line| {
                    let starts = (0..line.len().saturating_sub(1)).step_by(Self::POSITIONS_MAX - 1);
                    starts.map(|start| {
                        line[start..].iter().take(Self::POSITIONS_MAX).copied().collect()
                    })
                });
                pieces.map(|piece| Self::Lines(vec![piece])).collect()
            }
            whole => vec![whole],
        }
    }

    /// The mean of the positions, which is near enough to the middle for comparing distances.
    pub(crate) fn centre(&self) -> Position {
        let repeated = usize::from(matches!(self, Self::Area(_)));
        let positions = self.paths().into_iter().flat_map(|path| path.iter().skip(repeated));
        Position::mean(positions.map(|position| (*position, 1.0)))
    }

    /// Every line and ring.
    pub(crate) fn paths(&self) -> Vec<&[Position]> {
        match self {
            Self::Point(position) => vec![std::slice::from_ref(position)],
            Self::Lines(lines) => lines.iter().map(Vec::as_slice).collect(),
            Self::Area(polygons) => polygons.iter().flatten().map(Vec::as_slice).collect(),
        }
    }

    /// Refuses what could not be drawn or stored.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let paths = self.paths();
        let positions: usize = paths.iter().map(|path| path.len()).sum();
        let is_ring = |path: &&[Position]| path.len() >= 4 && path.first() == path.last();
        match self {
            _ if positions == 0 => Err(invalid!("the geometry has no positions")),
            _ if positions > Self::POSITIONS_MAX => Err(invalid!(
                "the geometry has {positions} positions; simplify it to {}",
                Self::POSITIONS_MAX
            )),
            Self::Lines(_) if paths.iter().any(|path| path.len() < 2) => {
                Err(invalid!("a line needs at least two positions"))
            }
            Self::Area(polygons)
                if polygons.iter().any(Vec::is_empty) || !paths.iter().all(is_ring) =>
            {
                Err(invalid!("a polygon needs a closed ring of at least three corners"))
            }
            _ => Ok(()),
        }
    }
}

/// Longitude and latitude. An elevation and CalTopo's time may follow, and are not kept.
type Coordinates = Vec<Option<f64>>;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", content = "coordinates")]
enum GeoJson {
    Point(Coordinates),
    LineString(Vec<Coordinates>),
    MultiLineString(Vec<Vec<Coordinates>>),
    Polygon(Vec<Vec<Coordinates>>),
    MultiPolygon(Vec<Vec<Vec<Coordinates>>>),
}

impl TryFrom<GeoJson> for Geometry {
    type Error = Invalid;

    fn try_from(geometry: GeoJson) -> Result<Self, Invalid> {
        let point = |numbers: Coordinates| match numbers[..] {
            [Some(lon), Some(lat), ..] => Position::new(lat, lon)
                .map_err(|error| invalid!("{error} (GeoJSON puts the longitude first)")),
            _ => Err(invalid!("a position needs a longitude and a latitude")),
        };
        let path = |points: Vec<_>| points.into_iter().map(point).collect::<Result<Vec<_>, _>>();
        let paths = |paths: Vec<_>| paths.into_iter().map(path).collect::<Result<Vec<_>, _>>();
        Ok(match geometry {
            GeoJson::Point(numbers) => Self::Point(point(numbers)?),
            GeoJson::LineString(line) => Self::Lines(vec![path(line)?]),
            GeoJson::MultiLineString(lines) => Self::Lines(paths(lines)?),
            GeoJson::Polygon(rings) => Self::area(vec![paths(rings)?]),
            GeoJson::MultiPolygon(polygons) => {
                Self::area(polygons.into_iter().map(paths).collect::<Result<_, _>>()?)
            }
        })
    }
}

impl From<Geometry> for GeoJson {
    fn from(geometry: Geometry) -> Self {
        let point = |position: &Position| vec![Some(position.lon()), Some(position.lat())];
        let path = |points: &Vec<Position>| points.iter().map(point).collect::<Vec<_>>();
        let paths = |paths: &Vec<Vec<Position>>| paths.iter().map(path).collect::<Vec<_>>();
        match &geometry {
            Geometry::Point(position) => Self::Point(point(position)),
            Geometry::Lines(lines) if lines.len() == 1 => Self::LineString(path(&lines[0])),
            Geometry::Lines(lines) => Self::MultiLineString(paths(lines)),
            Geometry::Area(polygons) if polygons.len() == 1 => Self::Polygon(paths(&polygons[0])),
            Geometry::Area(polygons) => Self::MultiPolygon(polygons.iter().map(paths).collect()),
        }
    }
}

/// Each position as its difference from the one before, which makes for short varints.
type Steps = Vec<(i32, i32)>;

#[derive(Serialize, Deserialize)]
enum Stored {
    Point(i32, i32),
    Lines(Vec<Steps>),
    Area(Vec<Vec<Steps>>),
}

impl Value for Geometry {
    fn encode(&self) -> Vec<u8> {
        let paths = |paths: &Vec<Vec<Position>>| paths.iter().map(|path| to_steps(path)).collect();
        pack(&match self {
            Self::Point(position) => Stored::Point(position.lat, position.lon),
            Self::Lines(lines) => Stored::Lines(paths(lines)),
            Self::Area(polygons) => Stored::Area(polygons.iter().map(paths).collect()),
        })
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let paths =
            |paths: Vec<Steps>| paths.into_iter().map(from_steps).collect::<Option<Vec<_>>>();
        let geometry = match postcard::from_bytes(bytes).ok()? {
            Stored::Point(lat, lon) => Self::Point(Position::from_steps(lat, lon)?),
            Stored::Lines(lines) => Self::Lines(paths(lines)?),
            Stored::Area(polygons) => {
                Self::Area(polygons.into_iter().map(paths).collect::<Option<_>>()?)
            }
        };
        geometry.check().ok().map(|()| geometry)
    }
}

fn to_steps(path: &[Position]) -> Steps {
    let before = [&Position { lat: 0, lon: 0 }].into_iter().chain(path);
    let step = |(to, from): (&Position, &Position)| {
        (to.lat.wrapping_sub(from.lat), to.lon.wrapping_sub(from.lon))
    };
    path.iter().zip(before).map(step).collect()
}

fn from_steps(steps: Steps) -> Option<Vec<Position>> {
    let (mut lat, mut lon) = (0_i32, 0_i32);
    let position = |(north, east)| {
        (lat, lon) = (lat.wrapping_add(north), lon.wrapping_add(east));
        Position::from_steps(lat, lon)
    };
    steps.into_iter().map(position).collect()
}

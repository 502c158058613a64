//! Places on the Earth (WGS 84), and the ways in which people spell them.

mod angle;
mod geometry;
mod grid;
mod notation;
mod position;

pub use geometry::Geometry;
pub use notation::Notation;
pub use position::Position;

//! Real `muster` processes on loopback.

mod cli;
mod collections;
mod decisions;
mod harness;
mod limits;
mod motions;
mod net;
mod radio;
mod recovery;
mod rescue;
mod sim;
mod trust;

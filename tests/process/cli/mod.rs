//! The command and its API, as a user meets them.

mod api;
mod cluster;
mod demo;
mod reference;
mod restore;
mod setup;

//! Muster's transport for IP networks: libp2p over TCP, with Noise and Yamux.
//!
//! A node's libp2p key is the key in its certificate. Each connection carries one stream for as
//! long as it lasts, which begins with both certificates and then carries the kernel's frames.

mod config;
mod dialler;
mod hub;
mod overlay;
mod pipe;
mod record;
mod roll;
mod session;
mod swarm;
mod transport;

pub use config::Libp2pConfig;
use muster::plugin::Registration;

muster::register!(Registration::transport::<Libp2pConfig>("libp2p"));

//! Muster's transport for LoRa radios: an RNode or a Meshtastic node on a serial port.
//!
//! The drivers have been tested against the emulators in this crate, never against hardware.

#[cfg(feature = "emulator")]
pub mod emulator;
#[cfg(any(test, fuzzing))]
pub mod fuzz;

mod airtime;
mod budget;
mod check;
mod config;
mod ledger;
mod meshtastic;
mod modem;
mod port;
mod region;
mod rnode;
mod session;
mod transport;

pub use config::{LoraConfig, ModemKind};
pub use region::Region;

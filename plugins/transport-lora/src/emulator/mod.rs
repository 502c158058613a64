//! Emulated modems, which let the real drivers run on the testkit's radio channel.
//!
//! They follow what is published about each firmware, and have not been compared with hardware.
//! In a simulation, [`Radios`] puts one under each node that has a `lora` transport. In real
//! time, [`Modem::connect`] gives the bytes to put on a pseudo-terminal or a socket.

mod board;
mod meshtastic;
mod radios;
mod rnode;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use board::{Board, Command};
use bytes::Bytes;
use muster::plugin::{BuildError, Link, Transport, TransportPlugin, TransportSetup};
use muster::runtime::Rng;
use muster_testkit::radio::Air;
pub use radios::Radios;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;

use crate::port::{Port, Stream};
use crate::{LoraConfig, ModemKind, transport};

/// What a host that is not reading can be behind by.
const SERIAL_BUFFER_BYTES: usize = 8192;
const COMMANDS_MAX: usize = 16;

/// An emulated modem. Clones share it, and it runs until the last is dropped.
#[derive(Clone)]
pub struct Modem {
    commands: mpsc::Sender<Command>,
    plugged: Arc<AtomicBool>,
}

impl Modem {
    /// Starts the modem that `config` asks for, as `station` in `air`. A Meshtastic node comes
    /// set up to match `config`; an RNode waits to be told.
    pub fn start(config: &LoraConfig, air: &Air, station: usize, rng: Rng) -> Self {
        let (commands, inbox) = mpsc::channel(COMMANDS_MAX);
        let firmware: Box<dyn board::Firmware> = match config.modem {
            ModemKind::Rnode => Box::<rnode::Firmware>::default(),
            ModemKind::Meshtastic => Box::new(meshtastic::Firmware::new(config, station)),
        };
        tokio::spawn(Board::new(air.antenna(station), rng).run(firmware, inbox));
        Self { commands, plugged: Arc::new(true.into()) }
    }

    /// Opens the modem's port, which displaces whoever had it open.
    pub async fn connect(&self) -> io::Result<DuplexStream> {
        if !self.plugged.load(Ordering::SeqCst) {
            return Err(io::ErrorKind::NotFound.into());
        }
        let (host, modem) = tokio::io::duplex(SERIAL_BUFFER_BYTES);
        self.command(Command::Connect(modem)).await;
        Ok(host)
    }

    /// The real transport with `config`, on this modem in place of a serial port.
    pub fn transport(&self, config: &LoraConfig) -> impl TransportPlugin + use<> {
        Wired { config: config.clone(), modem: self.clone() }
    }

    /// Cuts the modem's cable and power.
    pub async fn unplug(&self) {
        self.plugged.store(false, Ordering::SeqCst);
        self.command(Command::PowerOff).await;
    }

    /// Undoes [`Modem::unplug`].
    pub fn plug_in(&self) {
        self.plugged.store(true, Ordering::SeqCst);
    }

    /// Reboots the modem under an open port.
    pub async fn reset(&self) {
        self.command(Command::Reset).await;
    }

    /// Makes the open port go dead without closing, as after a laptop's suspend.
    pub async fn wedge(&self) {
        self.command(Command::Wedge).await;
    }

    /// Puts bytes on the air as they are, behind the host's back: noise, or a recorded frame.
    pub async fn transmit(&self, frame: Bytes) {
        self.command(Command::Transmit(frame)).await;
    }

    async fn command(&self, command: Command) {
        // The board stops early only if its station was given another modem.
        let _ = self.commands.send(command).await;
    }
}

#[async_trait]
impl Port for Modem {
    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        Ok(Box::new(self.connect().await?))
    }
}

struct Wired {
    config: LoraConfig,
    modem: Modem,
}

#[async_trait]
impl TransportPlugin for Wired {
    fn link(&self) -> Link {
        self.config.link()
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        transport::start(&self.config, Box::new(self.modem.clone()), setup).await
    }
}

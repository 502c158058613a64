//! The byte stream to a modem.

use std::io;

use async_trait::async_trait;
use serial2_tokio::{SerialPort, Settings};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::LoraConfig;

const BAUD: u32 = 115_200;
const MESHTASTIC_TCP_PORT: u16 = 4403;

/// A way to reach a modem, again and again.
#[async_trait]
pub(crate) trait Port: Send + Sync + 'static {
    async fn open(&self) -> io::Result<Box<dyn Stream>>;
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(crate) fn configured(config: &LoraConfig) -> Box<dyn Port> {
    match tcp_address(&config.port) {
        Some(address) => Box::new(Tcp(address)),
        None => Box::new(Serial { path: config.port.clone(), dtr: config.dtr, rts: config.rts }),
    }
}

pub(crate) fn tcp_address(port: &str) -> Option<String> {
    let address = port.strip_prefix("tcp://")?;
    let complete = address.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
    Some(if complete { address.into() } else { format!("{address}:{MESHTASTIC_TCP_PORT}") })
}

struct Tcp(String);

#[async_trait]
impl Port for Tcp {
    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect(&self.0).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }
}

struct Serial {
    path: String,
    dtr: bool,
    rts: bool,
}

#[async_trait]
impl Port for Serial {
    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        let port = SerialPort::open(&self.path, |mut settings: Settings| {
            settings.set_raw();
            settings.set_baud_rate(BAUD)?;
            // Hanging up on close would reset many boards.
            #[cfg(unix)]
            {
                settings.as_termios_mut().c_cflag &= !nix::libc::HUPCL;
            }
            Ok(settings)
        })?;
        // Pseudo-terminals and some adapters have no control lines.
        let _ = (port.set_dtr(self.dtr), port.set_rts(self.rts));
        port.discard_input_buffer()?;
        Ok(Box::new(port))
    }
}

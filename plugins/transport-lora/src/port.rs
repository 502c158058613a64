//! The byte stream to a modem.

use std::fs::File;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use async_trait::async_trait;
use serial2_tokio::{SerialPort, Settings};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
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
        let lock = lock(&self.path)?;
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
        Ok(Box::new(Locked { port, _lock: lock }))
    }
}

/// Two programs on one port would each get half of what the modem says. This is the lock that
/// Meshtastic's own client takes.
#[cfg(unix)]
fn lock(path: &str) -> io::Result<Option<File>> {
    use std::os::unix::fs::OpenOptionsExt;

    let flags = nix::libc::O_NONBLOCK | nix::libc::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    match file.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        locked => Ok(locked.ok().map(|()| file)),
    }
}

/// Elsewhere a serial port opens only once.
#[cfg(not(unix))]
fn lock(_path: &str) -> io::Result<Option<File>> {
    Ok(None)
}

struct Locked {
    port: SerialPort,
    _lock: Option<File>,
}

impl AsyncRead for Locked {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.port).poll_read(context, buffer)
    }
}

impl AsyncWrite for Locked {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.port).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.port).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.port).poll_shutdown(context)
    }
}

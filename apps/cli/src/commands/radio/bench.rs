//! Emulated modems on pseudo-terminals and sockets.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use muster::runtime::{Environment, Rng};
use muster_testkit::radio::Air;
use muster_transport_lora::LoraConfig;
use muster_transport_lora::emulator::Modem;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use rand::SeedableRng;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, copy};
use tokio::net::TcpListener;
use tokio::net::unix::pipe;
use tokio::task::JoinSet;

/// Modems that share the air. Each one's station is its index.
pub(crate) struct Bench {
    air: Air,
    radios: Vec<Radio>,
}

/// One modem. Dropping it closes its port.
pub(crate) struct Radio {
    modem: Modem,
    port: Port,
    tasks: parking_lot::Mutex<JoinSet<()>>,
}

enum Port {
    /// A link that keeps its name while the terminal behind it comes and goes.
    Terminal(PathBuf),
    Tcp(SocketAddr),
}

impl Bench {
    /// Modems at `folder/radio1` and so on or, with no folder, on loopback sockets.
    pub(crate) async fn open(
        config: &LoraConfig,
        count: usize,
        folder: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let mut rng = Rng::from_seed(Environment::system()?.seed);
        let (air, mut radios) = (Air::new(Rng::from_rng(&mut rng)), Vec::new());
        for station in 0..count {
            let modem = Modem::start(config, &air, station, Rng::from_rng(&mut rng));
            let mut tasks = JoinSet::new();
            let port = match folder {
                Some(folder) => Port::Terminal(folder.join(format!("radio{}", station + 1))),
                None => {
                    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
                    let address = listener.local_addr()?;
                    tasks.spawn(serve_sockets(listener, modem.clone()));
                    Port::Tcp(address)
                }
            };
            let radio = Radio { modem, port, tasks: tasks.into() };
            radio.plug_in().await.with_context(|| format!("cannot make {}", radio.port()))?;
            radios.push(radio);
        }
        Ok(Self { air, radios })
    }

    pub(crate) fn air(&self) -> &Air {
        &self.air
    }

    pub(crate) fn radios(&self) -> &[Radio] {
        &self.radios
    }
}

impl Radio {
    /// The value for `transport.lora.port`.
    pub(crate) fn port(&self) -> String {
        match &self.port {
            Port::Terminal(link) => link.display().to_string(),
            Port::Tcp(address) => format!("tcp://{address}"),
        }
    }

    pub(crate) async fn plug_in(&self) -> io::Result<()> {
        self.modem.plug_in();
        let Port::Terminal(link) = &self.port else { return Ok(()) };
        let (ours, theirs) = open_terminal()?;
        remove_link(link);
        std::os::unix::fs::symlink(nix::unistd::ttyname(&theirs)?, link)?;
        let reader = pipe::Receiver::from_owned_fd_unchecked(ours.try_clone()?)?;
        let writer = pipe::Sender::from_owned_fd_unchecked(ours)?;
        let cable = self.modem.connect().await?;
        let mut tasks = self.tasks.lock();
        *tasks = JoinSet::new();
        tasks.spawn(async move {
            // Reads fail while nobody has the other end open.
            let _held = theirs;
            splice(reader, writer, cable).await;
        });
        Ok(())
    }

    pub(crate) async fn unplug(&self) {
        if let Port::Terminal(link) = &self.port {
            remove_link(link);
        }
        self.modem.unplug().await;
    }

    pub(crate) async fn reset(&self) {
        self.modem.reset().await;
    }
}

impl Drop for Radio {
    fn drop(&mut self) {
        if let Port::Terminal(link) = &self.port {
            remove_link(link);
        }
    }
}

/// Leaves anything else of that name alone.
fn remove_link(link: &Path) {
    if link.is_symlink() {
        let _ = std::fs::remove_file(link);
    }
}

fn open_terminal() -> io::Result<(OwnedFd, OwnedFd)> {
    let terminal = nix::pty::openpty(None, None)?;
    let mut settings = tcgetattr(&terminal.slave)?;
    cfmakeraw(&mut settings);
    tcsetattr(&terminal.slave, SetArg::TCSANOW, &settings)?;
    fcntl(&terminal.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok((terminal.master, terminal.slave))
}

/// A new client displaces the old one, as on a real node.
async fn serve_sockets(listener: TcpListener, modem: Modem) {
    let mut _client;
    while let Ok((socket, _)) = listener.accept().await {
        if let Ok(cable) = modem.connect().await {
            let (reader, writer) = socket.into_split();
            _client = JoinSet::new();
            _client.spawn(splice(reader, writer, cable));
        }
    }
}

/// Carries bytes both ways until either side closes.
async fn splice(
    mut from_host: impl AsyncRead + Unpin,
    mut to_host: impl AsyncWrite + Unpin,
    cable: DuplexStream,
) {
    let (mut from_modem, mut to_modem) = tokio::io::split(cable);
    tokio::select! {
        _ = copy(&mut from_host, &mut to_modem) => {}
        _ = copy(&mut from_modem, &mut to_host) => {}
    }
}

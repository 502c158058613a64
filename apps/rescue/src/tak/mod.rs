//! The TAK endpoint: clients see survivors, zones, markers and nodes, and report casualties.

mod config;
mod framing;
mod session;

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use config::TakConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::Rescue;

const CLIENTS_MAX: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(5);
const WARNING_LIFETIME: Duration = Duration::from_secs(600);

/// Serves clients, if the profile asks for it. What goes wrong is a warning in the status.
pub(crate) async fn serve(rescue: Rescue) {
    let config = rescue.node().profile().section::<TakConfig>();
    let Some(address) = config.listen else { return };
    loop {
        let Err(error) = listen(&rescue, &config, address).await;
        let message = format!("the TAK endpoint at {address} is not serving: {error}");
        rescue.context().health().warn("tak-down", "", message);
        sleep(RETRY).await;
    }
}

async fn listen(
    rescue: &Rescue,
    config: &TakConfig,
    address: SocketAddr,
) -> Result<Infallible, Box<dyn Error + Send + Sync>> {
    let tls = config.tls(rescue)?;
    let listener = TcpListener::bind(address).await?;
    rescue.context().health().clear("tak-down", "");
    let seats = Arc::new(Semaphore::new(CLIENTS_MAX));
    loop {
        let (stream, client) = listener.accept().await?;
        let Ok(seat) = seats.clone().try_acquire_owned() else {
            warn(rescue, client, format!("was refused: {CLIENTS_MAX} clients are connected"));
            continue;
        };
        let (shared, tls) = (rescue.clone(), tls.clone());
        rescue.context().spawn(async move {
            match connect(&shared, stream, client, tls).await {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    warn(&shared, client, format!("was disconnected: {error}"));
                }
                outcome => tracing::debug!(%client, ?outcome, "a TAK client left"),
            }
            drop(seat);
        });
    }
}

async fn connect(
    rescue: &Rescue,
    stream: TcpStream,
    client: SocketAddr,
    tls: Option<TlsAcceptor>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    match tls {
        Some(tls) => {
            session::run(rescue, timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await??, client)
                .await
        }
        None => session::run(rescue, stream, client).await,
    }
}

/// The protocol has no way to tell a client, so the operator is told.
fn warn(rescue: &Rescue, client: SocketAddr, what: String) {
    let (health, client) = (rescue.context().health(), client.ip().to_string());
    health.warn_for(
        "tak-client",
        &client,
        format!("the TAK client at {client} {what}"),
        WARNING_LIFETIME,
    );
}

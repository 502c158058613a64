//! Accepts connections. `axum::serve` has no TLS, and no limits for clients that say nothing.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use axum::Router;
use axum::http::Request;
use axum::http::header::{CONNECTION, RETRY_AFTER};
use axum::response::IntoResponse;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_util::sync::CancellationToken;

use super::callers::{CONNECTIONS_MAX, Callers, Credit};
use super::config::TlsConfig;
use super::{ApiError, StatusCode};

/// How long a connection may take over its TLS handshake, or over the head of its next request.
const SILENCE_MAX: Duration = Duration::from_secs(30);
const HEAD_BYTES_MAX: usize = 64 << 10;
/// The pause after a failed accept, as when the process is out of files.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long requests in flight get to finish when the node stops.
const DRAIN_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    pub(crate) async fn plain(address: SocketAddr) -> anyhow::Result<Self> {
        Ok(Self { socket: bind(address, "api.listen").await?, tls: None })
    }

    pub(crate) async fn encrypted(config: &TlsConfig, folder: &Path) -> anyhow::Result<Self> {
        let tls = Some(acceptor(config, folder)?);
        Ok(Self { socket: bind(config.listen, "api.tls.listen").await?, tls })
    }

    pub(crate) fn address(&self) -> std::io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `closing`, and then until the requests in flight have had their time.
    pub(crate) async fn serve(self, router: Router, closing: CancellationToken) {
        let (mut callers, refusal) = (Callers::new(), Router::new().fallback(refuse));
        loop {
            let Some(accepted) = closing.run_until_cancelled(self.socket.accept()).await else {
                break;
            };
            match accepted {
                Ok((stream, from)) => {
                    let (tls, closing) = (self.tls.clone(), closing.clone());
                    if callers.make_room().await {
                        callers
                            .admit(from.ip(), |it| greet(stream, tls, router.clone(), it, closing));
                    } else {
                        callers.refuse(|it| greet(stream, tls, refusal.clone(), it, closing));
                    }
                }
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
        }
        drop(self.socket);
        let _ = tokio::time::timeout(DRAIN_WAIT, callers.drain()).await;
    }
}

/// Reads the certificate and key, and checks that they belong together.
pub(crate) fn acceptor(config: &TlsConfig, folder: &Path) -> anyhow::Result<TlsAcceptor> {
    let (chain_path, key_path) = (folder.join(&config.certificate), folder.join(&config.key));
    let chain: Vec<_> = CertificateDer::pem_file_iter(&chain_path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read api.tls.certificate, {}", chain_path.display()))?;
    ensure!(!chain.is_empty(), "{} holds no PEM certificate", chain_path.display());
    let key = PrivateKeyDer::from_pem_file(&key_path)
        .with_context(|| format!("cannot read api.tls.key, {}", key_path.display()))?;
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is the lighter build")]
    let provider = crypto::ring::default_provider();
    let server = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("api.tls.key and api.tls.certificate cannot be used together")?;
    Ok(Arc::new(server).into())
}

async fn bind(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    let socket = TcpListener::bind(address).await;
    socket.with_context(|| format!("cannot serve the API on {address} (the setting is {setting})"))
}

async fn refuse() -> impl IntoResponse {
    let message = format!("this node serves {CONNECTIONS_MAX} connections, and all are in use");
    let error = ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "too-many-connections", message);
    ([(CONNECTION, "close"), (RETRY_AFTER, "1")], error)
}

async fn greet(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    credit: Credit,
    closing: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return converse(stream, router, credit, closing).await };
    if let Ok(Ok(stream)) = tokio::time::timeout(SILENCE_MAX, tls.accept(stream)).await {
        converse(stream, router, credit, closing).await;
    }
}

/// A connection's errors are its client's to report.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    credit: Credit,
    closing: CancellationToken,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<_>| {
        request.extensions_mut().insert(credit.clone());
        router.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(SILENCE_MAX)
        .max_buf_size(HEAD_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

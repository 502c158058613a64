//! A node and its API, started from a folder.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context as _;
use axum::serve::ListenerExt;
use muster::runtime::Environment;
use muster::{Node, Profile};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use crate::api::{self, ApiConfig, App, Routes, Tokens};
use crate::client::{escape, reachable};
use crate::drill::{Cuts, Cuttable};
use crate::folder::{FolderLock, NodeFolder};

/// How long requests in flight get to finish when the node stops.
const DRAIN_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    pub(crate) app: App,
    address: SocketAddr,
    token: String,
    serving: JoinHandle<()>,
    _lock: FolderLock,
}

impl Server {
    /// Starts the node, and serves the API with any `extra` routes.
    pub(crate) async fn start(
        folder: &NodeFolder,
        profile: Profile,
        extra: Routes,
    ) -> anyhow::Result<Self> {
        let config: ApiConfig = profile.section();
        let (credentials, token) = (folder.credentials()?, folder.token()?);
        let tokens = Tokens::new(&token, folder.read_only_token()?.as_deref());
        let mut lock = folder.lock()?;
        let listener = TcpListener::bind(config.listen).await.with_context(|| {
            format!("cannot serve the API on {} (the setting is api.listen)", config.listen)
        })?;
        let address = listener.local_addr()?;

        let environment = Environment::system()?.with_data_dir(folder.data_dir());
        let mut builder = Node::builder(credentials, profile.clone()).environment(environment);
        let cuts = config.drill.then(Cuts::default);
        if let Some(cuts) = &cuts {
            for (name, plugin) in profile.transports() {
                builder = builder.transport(&name, Cuttable { plugin, cuts: cuts.clone() });
            }
        }
        let app = App::start(builder.start().await?, cuts);
        if !address.ip().is_loopback() {
            let message = format!(
                "the API on {address} is open to the network without TLS, so others can read its \
                 token; keep api.listen on 127.0.0.1 unless the network is trusted"
            );
            app.node.context().health().warn("api-unencrypted", "", message);
        }

        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let serve = axum::serve(listener, api::router(app.clone(), tokens, extra))
            .with_graceful_shutdown(app.closing.clone().cancelled_owned());
        let serving = tokio::spawn(async move { drop(serve.await) });
        lock.announce(address);
        Ok(Self { app, address, token, serving, _lock: lock })
    }

    /// The page's URL, which signs its user in. Browsers do not send the part after `#`.
    pub(crate) fn url(&self) -> String {
        format!("http://{}/#token={}", reachable(self.address), escape(&self.token))
    }

    /// Finishes requests, hands over what the node leads, and says goodbye.
    pub(crate) async fn stop(mut self) {
        self.stop_serving().await;
        self.app.node.shutdown().await;
    }

    /// Stops without a word to the other nodes, as a power cut would.
    pub(crate) async fn crash(mut self) {
        self.app.node.context().tasks().stop();
        self.stop_serving().await;
        self.app.node.store().close().await;
    }

    async fn stop_serving(&mut self) {
        self.app.closing.cancel();
        if tokio::time::timeout(DRAIN_WAIT, &mut self.serving).await.is_err() {
            self.serving.abort();
        }
    }
}

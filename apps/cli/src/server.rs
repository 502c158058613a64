//! A node and its API, started from a folder.

use std::net::SocketAddr;

use muster::runtime::Environment;
use muster::{Node, Profile};
use tokio::task::JoinSet;

use crate::api::{self, ApiConfig, App, Listener, Routes, Tokens};
use crate::client::{escape, reachable};
use crate::drill::{Cuts, Cuttable};
use crate::folder::{FolderLock, NodeFolder};

pub(crate) struct Server {
    pub(crate) app: App,
    address: SocketAddr,
    token: String,
    serving: JoinSet<()>,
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
        let mut listeners = vec![Listener::plain(config.listen).await?];
        let address = listeners[0].address()?;
        if let Some(tls) = &config.tls {
            listeners.push(Listener::encrypted(tls, folder.path()).await?);
        }

        let environment = Environment::system()?.with_data_dir(folder.data_dir());
        let mut builder = Node::builder(credentials, profile.clone()).environment(environment);
        let cuts = config.drill.then(Cuts::default);
        if let Some(cuts) = &cuts {
            for (name, plugin) in profile.transports() {
                builder = builder.transport(&name, Cuttable { plugin, cuts: cuts.clone() });
            }
        }
        let app = App::start(builder.start().await?, cuts);
        if let Some(exposure) = config.exposure() {
            app.node.context().health().warn("api-unencrypted", "", exposure);
        }

        app.node.context().spawn(folder.clone().keep_roster(app.node.context().roster().clone()));
        let router = api::router(app.clone(), tokens, extra);
        let serve = |listener: Listener| listener.serve(router.clone(), app.closing.clone());
        let serving = listeners.into_iter().map(serve).collect();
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
        while self.serving.join_next().await.is_some() {}
    }
}

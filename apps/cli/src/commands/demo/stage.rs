use std::collections::BTreeSet;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use muster::Profile;
use parking_lot::Mutex;

use super::controls;
use crate::api::App;
#[cfg(feature = "lora")]
use crate::commands::radio::Bench;
use crate::folder::NodeFolder;
use crate::server::Server;

/// The demo's nodes, by index, and the state of the network between them.
pub(super) struct Stage {
    seats: Vec<Seat>,
    /// A modem for each node, where the profile has radios.
    #[cfg(feature = "lora")]
    bench: Option<Bench>,
    /// The nodes that are cut off from the rest.
    side: Mutex<BTreeSet<usize>>,
    /// Held while a node starts or stops.
    changing: tokio::sync::Mutex<()>,
}

struct Seat {
    name: String,
    folder: NodeFolder,
    profile: Profile,
    server: Mutex<Option<Server>>,
}

impl Stage {
    pub(super) fn new(
        folders: Vec<NodeFolder>,
        settings: &[String],
        #[cfg(feature = "lora")] bench: Option<Bench>,
    ) -> anyhow::Result<Arc<Self>> {
        #[cfg_attr(not(feature = "lora"), allow(unused_variables))]
        let seat = |(node, folder): (usize, NodeFolder)| {
            let loader = settings.iter().fold(folder.loader(), |loader, it| loader.set(it));
            #[cfg(feature = "lora")]
            let ports = bench.iter().map(|bench| bench.radios()[node].port());
            #[cfg(feature = "lora")]
            let loader =
                ports.fold(loader, |it, port| it.set(&format!("transport.lora.port={port}")));
            let profile = loader.set("api.drill=true").load()?;
            let name = folder.credentials()?.certificate().name().to_owned();
            Ok(Seat { name, folder, profile, server: Mutex::default() })
        };
        let seats = folders.into_iter().enumerate().map(seat).collect::<anyhow::Result<_>>()?;
        Ok(Arc::new(Self {
            seats,
            #[cfg(feature = "lora")]
            bench,
            side: Mutex::default(),
            changing: Default::default(),
        }))
    }

    pub(super) fn nodes(&self) -> std::ops::Range<usize> {
        0..self.seats.len()
    }

    pub(super) fn name(&self, node: usize) -> &str {
        &self.seats[node].name
    }

    pub(super) fn find(&self, name: &str) -> Option<usize> {
        self.seats.iter().position(|seat| seat.name == name)
    }

    pub(super) fn folder(&self, node: usize) -> &NodeFolder {
        &self.seats[node].folder
    }

    #[cfg(feature = "lora")]
    pub(super) fn bench(&self) -> Option<&Bench> {
        self.bench.as_ref()
    }

    pub(super) fn profile(&self) -> &Profile {
        &self.seats[0].profile
    }

    /// The node, while it runs.
    pub(super) fn app(&self, node: usize) -> Option<App> {
        self.seats[node].server.lock().as_ref().map(|server| server.app.clone())
    }

    pub(super) fn url(&self, node: usize) -> Option<String> {
        self.seats[node].server.lock().as_ref().map(Server::url)
    }

    pub(super) fn is_cut_off(&self, node: usize) -> bool {
        self.side.lock().contains(&node)
    }

    /// Starts a node unless it runs. The future is boxed because the node's routes call this.
    pub(super) fn start(self: &Arc<Self>, node: usize) -> BoxFuture<'_, anyhow::Result<()>> {
        async move {
            let _changing = self.changing.lock().await;
            let seat = &self.seats[node];
            if self.app(node).is_none() {
                let routes = controls::routes(Arc::downgrade(self));
                let server = Server::start(&seat.folder, seat.profile.clone(), routes).await?;
                *seat.server.lock() = Some(server);
                self.apply_cuts();
            }
            Ok(())
        }
        .boxed()
    }

    pub(super) async fn crash(&self, node: usize) {
        let _changing = self.changing.lock().await;
        let server = self.seats[node].server.lock().take();
        if let Some(server) = server {
            server.crash().await;
        }
    }

    /// Cuts `side` off from the rest. With no side, the network is whole.
    pub(super) fn split(&self, side: impl IntoIterator<Item = usize>) {
        *self.side.lock() = side.into_iter().collect();
        self.apply_cuts();
    }

    /// Ends all nodes at once. Their files are about to go, so none needs to hand over.
    pub(super) async fn close(&self) {
        let _changing = self.changing.lock().await;
        let servers = self.seats.iter().filter_map(|seat| seat.server.lock().take());
        join_all(servers.map(Server::crash)).await;
    }

    fn apply_cuts(&self) {
        #[cfg(feature = "lora")]
        if let Some(bench) = &self.bench {
            bench.air().set_apart(self.side.lock().iter().copied());
        }
        for (node, app) in self.nodes().filter_map(|node| Some((node, self.app(node)?))) {
            let across = self.nodes().filter(|it| self.is_cut_off(*it) != self.is_cut_off(node));
            let names: Vec<_> = across.map(|other| self.name(other).to_owned()).collect();
            app.cut(&names).expect("drills are on, and the names are the roster's");
        }
    }
}

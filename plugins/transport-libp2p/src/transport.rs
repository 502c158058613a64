use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use muster::plugin::{
    BuildError, Destination, Frame, Neighbour, SendError, Transport, TransportEvent,
};
use muster::{Context, NodeId};
use parking_lot::{Mutex, RwLock};
use serde_json::{Map, Value};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use crate::hub::Hub;
use crate::pipe::Pipe;
use crate::record::RECORD_BYTES_MAX;
use crate::{Libp2pConfig, swarm};

/// Beyond this many unread frames, the streams are not read and TCP pushes back.
const EVENTS_MAX: usize = 256;

/// The running transport. Frames go straight to and from the streams, not through the hub.
pub(crate) struct Libp2p {
    context: Context,
    shared: Arc<Shared>,
    events: tokio::sync::Mutex<mpsc::Receiver<TransportEvent>>,
    hub: Mutex<Option<JoinHandle<()>>>,
}

/// What the transport and its hub share.
pub(crate) struct Shared {
    pub listen: SocketAddr,
    pub peers: RwLock<BTreeMap<NodeId, (SocketAddr, Arc<Pipe>)>>,
    pub stop: Notify,
}

impl Libp2p {
    pub(crate) async fn start(
        context: Context,
        config: &Libp2pConfig,
        listen: SocketAddr,
        seeds: Vec<SocketAddr>,
    ) -> Result<Self, BuildError> {
        let context = context.child("transport libp2p");
        let (swarm, listen) = swarm::listen(&context, listen, config.mdns).await?;
        let shared = Arc::new(Shared { listen, peers: RwLock::default(), stop: Notify::new() });
        let (sender, events) = mpsc::channel(EVENTS_MAX);
        let hub =
            Hub::new(context.clone(), swarm, shared.clone(), seeds, config.connections, sender);
        let hub = Mutex::new(Some(context.tasks().spawn(hub.run())));
        Ok(Self { context, shared, events: events.into(), hub })
    }
}

#[async_trait]
impl Transport for Libp2p {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        if frame.bytes.len() > RECORD_BYTES_MAX {
            return Err(SendError::Failed(format!("a frame is over {RECORD_BYTES_MAX} bytes")));
        }
        let pipe = match frame.to {
            Destination::One(Neighbour::Node(node)) => {
                self.shared.peers.read().get(&node).map(|(_, pipe)| pipe.clone())
            }
            Destination::One(Neighbour::Address(_)) => None,
            Destination::All => {
                // One slow neighbour must not hold up the others, so it misses the frame.
                self.shared
                    .peers
                    .read()
                    .values()
                    .for_each(|(_, pipe)| _ = pipe.try_send(&frame.bytes));
                return Ok(());
            }
        };
        let pipe = pipe.ok_or_else(|| SendError::Failed("the node is not connected".into()))?;
        pipe.send(frame.bytes).await
    }

    async fn recv(&self) -> Option<TransportEvent> {
        self.events.lock().await.recv().await
    }

    fn details(&self) -> Map<String, Value> {
        let peers = self.shared.peers.read();
        let addresses = peers.iter().map(|(node, (address, _))| {
            (self.context.roster().name(*node), address.to_string().into())
        });
        let listen = ("listen".to_owned(), self.shared.listen.to_string().into());
        Map::from_iter([listen, ("addresses".to_owned(), Value::Object(addresses.collect()))])
    }

    async fn shutdown(&self) {
        self.shared.stop.notify_one();
        let hub = self.hub.lock().take();
        if let Some(hub) = hub {
            _ = hub.await;
        }
        self.context.tasks().stop();
    }
}

//! Cuts links on purpose, for exercises and demos. It needs no rights over the network.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use muster::NodeId;
use muster::plugin::{
    BuildError, Destination, Frame, Link, Neighbour, SendError, Transport, TransportEvent,
    TransportPlugin, TransportSetup,
};
use tokio::sync::{Mutex, watch};

/// The nodes whose frames this node drops.
pub(crate) type Cuts = watch::Sender<BTreeSet<NodeId>>;

/// A transport that obeys [`Cuts`]. Only one that names its neighbours can be cut.
pub(crate) struct Cuttable {
    pub(crate) plugin: Arc<dyn TransportPlugin>,
    pub(crate) cuts: Cuts,
}

#[async_trait]
impl TransportPlugin for Cuttable {
    fn link(&self) -> Link {
        self.plugin.link()
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        let view = View {
            cuts: self.cuts.subscribe(),
            connected: BTreeSet::new(),
            shown: BTreeSet::new(),
        };
        let inner = self.plugin.build(setup).await?;
        Ok(Arc::new(Filter { inner, cuts: self.cuts.clone(), view: Mutex::new(view) }))
    }
}

struct Filter {
    inner: Arc<dyn Transport>,
    cuts: Cuts,
    view: Mutex<View>,
}

struct View {
    cuts: watch::Receiver<BTreeSet<NodeId>>,
    /// The connections that the transport has.
    connected: BTreeSet<NodeId>,
    /// The connections that the kernel has been told of.
    shown: BTreeSet<NodeId>,
}

impl View {
    /// The next event that brings the kernel's picture in line with the cuts.
    fn correction(&mut self) -> Option<TransportEvent> {
        let open = &self.connected - &*self.cuts.borrow_and_update();
        let node = *open.symmetric_difference(&self.shown).next()?;
        Some(if self.shown.remove(&node) {
            TransportEvent::Down(Neighbour::Node(node))
        } else {
            self.shown.insert(node);
            TransportEvent::Up(Neighbour::Node(node))
        })
    }
}

impl Filter {
    fn is_cut(&self, neighbour: Neighbour) -> bool {
        matches!(neighbour, Neighbour::Node(node) if self.cuts.borrow().contains(&node))
    }
}

#[async_trait]
impl Transport for Filter {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        match frame.to {
            Destination::One(neighbour) if self.is_cut(neighbour) => Ok(()),
            _ => self.inner.send(frame).await,
        }
    }

    async fn recv(&self) -> Option<TransportEvent> {
        let mut view = self.view.lock().await;
        loop {
            if let Some(correction) = view.correction() {
                return Some(correction);
            }
            let event = tokio::select! {
                biased;
                _ = view.cuts.changed() => continue,
                event = self.inner.recv() => event?,
            };
            match event {
                TransportEvent::Up(Neighbour::Node(node)) => view.connected.insert(node),
                TransportEvent::Down(Neighbour::Node(node)) => view.connected.remove(&node),
                TransportEvent::Frame(from, _) if self.is_cut(from) => continue,
                event => return Some(event),
            };
        }
    }

    fn details(&self) -> serde_json::Map<String, serde_json::Value> {
        self.inner.details()
    }

    async fn shutdown(&self) {
        self.inner.shutdown().await;
    }
}

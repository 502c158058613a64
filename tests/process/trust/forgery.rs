//! Altered, forged and replayed bytes, sent to a real node through a real transport.

use std::sync::Arc;
use std::time::Duration;

use muster::clock::Timestamp;
use muster::facts::{Collection, Dot, Scratch, Writer};
use muster::identity::Credentials;
use muster::plugin::{
    Destination, Frame, Neighbour, StorePlugin, Transport, TransportEvent, TransportSetup,
};
use muster::runtime::Environment;
use muster::{Bytes, Context, Lane, NodeId, Priority};
use muster_storage::MemoryConfig;
use tokio::runtime::Runtime;

use super::*;
use crate::radio::modems::Modems;

/// A stopped node's transport, with no kernel above it.
struct Tap {
    transport: Arc<dyn Transport>,
    context: Context,
    runtime: Runtime,
}

impl Tap {
    fn open(node: &Node) -> Self {
        let loader = muster_cli::loader().file(&node.dir.join("muster.toml"));
        let profile = node.settings.iter().fold(loader, |it, set| it.set(set)).load().unwrap();
        let (credentials, runtime) =
            (Credentials::load(&node.dir).unwrap(), Runtime::new().unwrap());
        let (context, transport) = runtime.block_on(async {
            let context = Context::new(credentials, Environment::system().unwrap()).unwrap();
            let store = MemoryConfig::default().build(context.clone()).await.unwrap();
            let setup = TransportSetup::new(context.clone(), store);
            (context, profile.transports()[0].1.build(setup).await.unwrap())
        });
        Self { transport, context, runtime }
    }

    fn next_frame(&self) -> Bytes {
        let frame = async {
            loop {
                if let Some(TransportEvent::Frame(_, frame)) = self.transport.recv().await {
                    return frame;
                }
            }
        };
        self.runtime.block_on(async { tokio::time::timeout(DEADLINE, frame).await }).unwrap()
    }

    /// Sends a frame to n1 again and again, until `arrived`.
    fn send(&self, what: &str, frame: &[u8], arrived: impl Fn() -> bool) {
        until(what, || {
            let to = Destination::One(Neighbour::Node(NodeId(1)));
            let frame = Frame::new(to, Lane::Control, frame.to_vec().into());
            _ = self.runtime.block_on(self.transport.send(frame));
            std::thread::sleep(Duration::from_millis(200));
            arrived()
        });
    }

    /// A frame with one entry in the name of `writer`, which this node has signed.
    fn entry(&self, writer: u16, key: &str) -> Vec<u8> {
        let change = Collection::new("N", Priority::Audit).change(key).set("v", "true");
        let dot = Dot { writer: Writer { node: NodeId(writer), incarnation: 1 }, counter: 1 };
        let entry = Scratch::default().write(&change, dot, Timestamp::from_unix(Duration::ZERO));
        let mut entry = entry.unwrap().bytes().to_vec();
        entry[0] |= 0x40;
        let signature =
            postcard::to_stdvec(&self.context.credentials().sign("muster entry v1", &entry));
        [&[0x20, 0], &entry[..], signature.unwrap().last_chunk::<64>().unwrap()].concat()
    }
}

#[test]
fn altered_forged_and_replayed_entries_change_nothing_and_are_counted() {
    let mut cluster = Cluster::init("building-floor", 3, &[]);
    cluster[0].start();
    let (node, tap) = (&cluster[0], Tap::open(&cluster[1]));
    tap.next_frame();
    let digest = || node.status()["digests"]["audit"].take();
    let (empty, genuine) = (digest(), tap.entry(2, "genuine"));
    tap.send("the genuine entry is taken", &genuine, || digest() != empty);
    let taken = digest();

    let mut altered = tap.entry(2, "altered");
    altered[5] ^= 1;
    for (frame, name) in [
        (altered, "entries_refused"),
        (tap.entry(3, "in another's name"), "entries_refused"),
        (tap.entry(9, "in nobody's name"), "entries_refused"),
        (genuine, "entries_repeated"),
        (vec![0x20, 0xff, 0xff], "frames_malformed"),
    ] {
        let before = counter(node, name);
        tap.send(name, &frame, || counter(node, name) > before);
    }
    assert_eq!(digest(), taken);
}

#[test]
fn altered_forged_and_replayed_radio_frames_change_nothing_and_are_counted() {
    let (modems, mut cluster) = (Modems::start(&[]), Cluster::init("radio-team", 3, &[]));
    for (node, port) in cluster.nodes.iter_mut().zip(&modems.ports) {
        node.settings.push(format!("transport.lora.port={port}"));
    }
    let tap = Tap::open(&cluster[2]);
    cluster[1].start();
    report(&cluster[1], "recorded");
    let recorded = tap.next_frame();
    cluster[1].kill();
    cluster[0].start();
    let node = &cluster[0];
    tap.send("the genuine frame is taken", &recorded, || neighbours(node) == 1);

    let mut altered = recorded.to_vec();
    *altered.last_mut().unwrap() ^= 1;
    let forged = [&[0x20, 3, 0], &[7; 30][..]].concat();
    for (frame, name) in [
        (recorded.to_vec(), "frames_replayed"),
        (altered, "frames_from_strangers"),
        (forged, "frames_from_strangers"),
    ] {
        let before = counter(node, name);
        tap.send(name, &frame, || counter(node, name) > before);
    }
    assert_eq!(node.status()["links"][0]["neighbours"], json!(["n2"]));
}

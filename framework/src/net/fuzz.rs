use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use rand::SeedableRng;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::exchange::Request;
use super::link::{PLAIN, Port, Seal};
use super::turn::{Event, Turn};
use super::{ChannelId, LinkId};
use crate::clock::SystemClock;
use crate::identity::{Birth, Issuer, Subject};
use crate::plugin::{Link, Neighbour, TransportEvent};
use crate::runtime::{Environment, Rng};
use crate::{Context, Lane, NodeId};

const FRAME_BYTES_MAX: usize = 96;
const WIRE: Link = Link { authenticates: true, ..Link::new(FRAME_BYTES_MAX, 1_000_000) };
const RADIO: Link = Link { broadcast: true, ..Link::new(FRAME_BYTES_MAX, 3000) };

static CONTEXT: LazyLock<Context> = LazyLock::new(|| {
    let credentials = Issuer::from_secret([1; 32]).issue(Subject::new(NodeId(1), "n1"), [2; 32]);
    Context::new(credentials, Environment::new([3; 32], Arc::new(SystemClock)))
        .expect("the certificate is the issuer's")
});

/// No frames make a gateway panic, or send one that is too large for its link.
///
/// The input is a series of frames, each after a byte `pppp ssbr` and a length. `r` chooses the
/// radio, `b` leaves the bytes without an envelope, `s` is the sender, and `p` the pause after it.
pub fn frames(mut input: &[u8]) {
    let mut endpoint = gateway();
    let mut seal = Seal::new(&CONTEXT.credentials().link_secrets().founding, 0);
    let mut counter = 0;
    while let Some(&[how, length]) = input.split_off(..2) {
        let body = input.split_off(..input.len().min(length.into())).unwrap_or_default();
        let (link, sender) = (LinkId(usize::from(how & 1)), NodeId(2 + u16::from(how >> 2 & 3)));
        counter += 1;
        let frame = match how & 3 {
            0 => [&[PLAIN], body].concat(),
            1 => seal.close(sender, counter, None, body),
            _ => body.to_vec(),
        };
        let from = if link.0 == 0 { Neighbour::Node(sender) } else { Neighbour::Address(0) };
        let event = TransportEvent::Frame(from, frame.into());
        endpoint.router.handle_event(link, event, &mut endpoint.turn);
        settle(&mut endpoint);
        endpoint.turn.now += Duration::from_millis(1 << (how >> 4));
        endpoint.handle_timeout();
        settle(&mut endpoint);
    }
}

/// A node with a wire and a radio, which awaits a reply from its neighbour.
fn gateway() -> Endpoint {
    let (rng, birth) = (Rng::seed_from_u64(1), Birth { unix_millis: 300, incarnation: 5 });
    let mut turn = Turn { rng, birth, ..Turn::new(&CONTEXT, Instant::now()) };
    let keys = CONTEXT.credentials().link_secrets();
    let ports = [WIRE, RADIO].into_iter().enumerate();
    let ports =
        ports.map(|(id, link)| Port::new(LinkId(id), "".into(), link, keys, None, &mut turn));
    let mut endpoint = Endpoint::new(ports.collect(), true, turn);
    let (to, channel, bytes) = (NodeId(2), ChannelId::CLOCK, Bytes::from_static(&[0; 300]));
    let up = TransportEvent::Up(Neighbour::Node(to));
    endpoint.router.handle_event(LinkId(0), up, &mut endpoint.turn);
    let timeout = Duration::from_secs(60);
    let request = Request { to, channel, lane: Lane::Control, bytes, timeout, wired: false };
    // A short id, which the fuzzer can guess.
    let Endpoint { outgoing, router, turn, .. } = &mut endpoint;
    outgoing.start(6, request, router, turn).expect("nothing else is waiting");
    endpoint
}

/// Does the driver's work: answers requests, and sends what is queued.
fn settle(endpoint: &mut Endpoint) {
    endpoint.advance();
    while let Some(event) = endpoint.turn.events.pop_front() {
        if let Event::Message { asked: Some(asked), .. } = event {
            endpoint.reply(asked, Bytes::from_static(&[0; 200]));
        }
    }
    let Endpoint { router, turn, .. } = endpoint;
    for port in &mut router.ports {
        while let Some((exit, frame)) = port.poll_transmit(turn) {
            assert!(frame.bytes.len() <= FRAME_BYTES_MAX);
            port.handle_sent(exit, Ok(frame.bytes.len()), turn);
        }
    }
}

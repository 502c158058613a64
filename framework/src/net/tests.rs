//! The wire format, and what damaged packets do to a whole endpoint.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::exchange::Request;
use super::link::Port;
use super::turn::{Event, Turn};
use super::wire::*;
use super::{ChannelId, LinkId, MESSAGE_BYTES_MAX};
use crate::clock::SystemClock;
use crate::identity::{Birth, Grant, Issuer, Subject};
use crate::plugin::{Link, Neighbour, TransportEvent};
use crate::runtime::Environment;
use crate::{Context, Lane, NodeId, Priority};

/// One packet of each kind with its bytes, when it is not the last of its frame.
fn golden(id: u64) -> Vec<(Packet, &'static str)> {
    let control = |body| Packet::new(Lane::Control, body);
    let message = |kind, id| Packet::message(Lane::Control, kind, id, "hello".into());
    let progress = |stage| control(Body::Progress { id, age: Millis(9), stage });
    let (node, birth) = (NodeId(1), Birth { unix_millis: 300, incarnation: 5 });
    let path = Some(Path { origin: NodeId(3), target: NodeId(1), hops: 2, cost: Millis(7) });
    let request = message(Kind::Request { channel: 8, age: Millis(0) }, id);
    let lane = Lane::Data(Priority::Mission);
    let seek = Seek { number: 4, patience: Millis(32), again: true };
    vec![
        (message(Kind::Datagram { channel: 2 }, 0), "420568656c6c6f"),
        (message(Kind::Datagram { channel: 513 }, 0), "610568656c6c6f"),
        (message(Kind::Datagram { channel: 40 }, id).slice(0..2), "80000028060005026865"),
        (
            Packet { hop: Some(node), path, wired: true, lane, ..request.slice(3..5) },
            "f2010301020700010800060305026c6f",
        ),
        (message(Kind::Reply { held: Some(Millis(1)) }, id).slice(0..1), "80000201010600050168"),
        (control(Body::Poll { id, age: Millis(9) }), "80010609"),
        (progress(Stage::Missing(vec![0..1, 3..4])), "80020609000200010304"),
        (progress(Stage::Working), "8002060901"),
        (progress(Stage::Replied), "8002060902"),
        (progress(Stage::Refused), "8002060903"),
        (progress(Stage::Forgotten), "8002060904"),
        (control(Body::Fetch { id, gaps: vec![1..2, 4..9] }), "8003060201020409"),
        (Packet { path, ..control(Body::Seek(seek)) }, "a00301020704042001"),
        (control(Body::Found), "8005"),
        (control(Body::NoRoute(node)), "800601"),
        (Notice::Hello { birth, greeting: Greeting::Answer }.into(), "800700ac020503"),
        (Notice::Stale { node, counter: 300 }.into(), "80070101ac02"),
        (Notice::Clash { node, refused: birth }.into(), "80070201ac0205"),
        (
            Notice::Grant(Grant { node, epoch: 2, wrapped: [0xab; 32] }).into(),
            "8007030102abababababababababababababababababababababababababababababababab",
        ),
    ]
}

fn encode(packet: &Packet, last: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.encode(last, &mut bytes);
    bytes
}

/// Node 1, on a link of small frames that authenticates, with node 2 as its neighbour.
fn endpoint() -> Endpoint {
    let credentials = Issuer::from_secret([1; 32]).issue(Subject::new(NodeId(1), "n1"), [2; 32]);
    let context = Context::new(credentials, Environment::new([3; 32], Arc::new(SystemClock)));
    let context = context.unwrap();
    let mut turn = Turn::new(&context, Instant::now());
    let link = Link { authenticates: true, ..Link::new(96, 1_000_000) };
    let port = Port::new(
        LinkId(0),
        "test".into(),
        link,
        context.credentials().link_secrets(),
        None,
        &mut turn,
    );
    let mut endpoint = Endpoint::new(vec![port], true, turn);
    let up = TransportEvent::Up(Neighbour::Node(NodeId(2)));
    endpoint.router.handle_event(LinkId(0), up, &mut endpoint.turn);
    endpoint
}

#[test]
fn the_format_is_pinned() {
    for (packet, hex) in golden(6) {
        assert_eq!(HEXLOWER.encode(&encode(&packet, false)), hex);
        for last in [false, true] {
            assert_eq!(packet.size(last), encode(&packet, last).len());
            assert_eq!(Packet::decode_all(encode(&packet, last).into()), Ok(vec![packet.clone()]));
        }
    }
}

#[test]
fn messages_that_never_end_take_bounded_memory_and_spare_a_modest_sender() {
    let mut endpoint = endpoint();
    let mut hear = |origin, id, data: &Bytes, range| {
        let path = Path { origin: NodeId(origin), target: NodeId(1), hops: 1, cost: Millis(1) };
        let whole =
            Packet::message(Lane::Control, Kind::Datagram { channel: 40 }, id, data.clone());
        let frame = [vec![0x20], encode(&Packet { path: Some(path), ..whole.slice(range) }, true)];
        let event = TransportEvent::Frame(Neighbour::Node(NodeId(2)), frame.concat().into());
        endpoint.router.handle_event(LinkId(0), event, &mut endpoint.turn);
        endpoint.advance();
        assert!(endpoint.incoming.weight() <= 64 << 20);
        endpoint.turn.events.drain(..).count()
    };
    let largest = Bytes::from(vec![7; MESSAGE_BYTES_MAX]);
    let modest = largest.slice(..1 << 20);
    assert_eq!(hear(3, 0, &modest, 0..modest.len() - 1), 0);
    for id in 0..400 {
        assert_eq!(hear(10 + id as u16 % 20, id, &largest, 0..1 << 20), 0);
    }
    assert_eq!(hear(3, 0, &modest, modest.len() - 1..modest.len()), 1);
    assert_eq!(hear(4, 0, &largest, 0..largest.len()), 1);
    assert_eq!(hear(4, 1, &vec![7; MESSAGE_BYTES_MAX + 1].into(), 0..usize::MAX), 0);
}

#[test]
fn a_small_packet_does_not_keep_its_frame_alive() {
    let packet = |bytes| Packet::message(Lane::Control, Kind::Datagram { channel: 2 }, 0, bytes);
    let frame = [encode(&packet("x".into()), false), encode(&packet(vec![0; 999].into()), true)];
    let frame = Bytes::from(frame.concat());
    let _small = Packet::decode_all(frame.clone()).unwrap().swap_remove(0);
    assert!(frame.is_unique());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn whatever_decodes_encodes_to_the_same_packets(bytes: Vec<u8>) {
        let packets = Packet::decode_all(bytes.into()).unwrap_or_default();
        let again: Vec<_> = packets.iter().flat_map(|packet| encode(packet, false)).collect();
        prop_assert_eq!(Packet::decode_all(again.into()).map(|all| all.len()), Ok(packets.len()));
    }

    #[test]
    fn damaged_packets_cause_no_panic_and_no_oversized_frame(
        damage in prop::collection::vec((0..19usize, any::<prop::sample::Index>(), 0..6usize, any::<u8>()), 60),
    ) {
        let mut endpoint = endpoint();
        let (to, channel, bytes) = (NodeId(2), ChannelId::CLOCK, Bytes::from(vec![0; 300]));
        let timeout = Duration::from_secs(9);
        let request = Request { to, channel, lane: Lane::Control, bytes, timeout, wired: false };
        let samples = golden(endpoint.request(request).unwrap());
        for (sample, at, widen, byte) in damage {
            let mut frame = encode(&samples[sample].0, false);
            let at = at.index(frame.len());
            // Continuation bytes make a number huge and leave the rest of the packet readable.
            frame.splice(at..=at, std::iter::repeat_n(0xff, widen).chain([byte % 16]));
            frame.insert(0, 0x20);
            let event = TransportEvent::Frame(Neighbour::Node(to), frame.into());
            endpoint.router.handle_event(LinkId(0), event, &mut endpoint.turn);
            endpoint.advance();
            while let Some(event) = endpoint.turn.events.pop_front() {
                if let Event::Message { asked: Some(asked), .. } = event {
                    endpoint.reply(asked, vec![0; 200].into());
                }
            }
            endpoint.turn.now += Duration::from_millis(byte.into());
            endpoint.handle_timeout();
            let Endpoint { router, turn, .. } = &mut endpoint;
            while let Some((exit, frame)) = router.ports[0].poll_transmit(turn) {
                prop_assert!(frame.bytes.len() <= 96);
                router.ports[0].handle_sent(exit, Ok(frame.bytes.len()), turn);
            }
        }
    }
}

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use muster::clock::WallClock;
use muster::plugin::{
    Batch, Destination, Frame, Link, Neighbour, StoreError, Transport, TransportEvent,
};
use muster::{Lane, NodeId};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const WIRE: Link = Link::new(1000, 8_000_000);

fn plug_in(hosts: &[Host], link: Link) -> Vec<Arc<dyn Transport>> {
    let plug_in = |host: &Host| {
        host.boot();
        host.attach("wire", link).transport
    };
    hosts.iter().map(plug_in).collect()
}

async fn send(from: &Arc<dyn Transport>, bytes: impl Into<Bytes>) {
    from.send(Frame::new(Destination::All, Lane::Control, bytes.into())).await.unwrap();
}

async fn drain(at: &Arc<dyn Transport>) -> Vec<TransportEvent> {
    let mut events = Vec::new();
    while let Ok(Some(event)) = tokio::time::timeout(2 * SECOND, at.recv()).await {
        events.push(event);
    }
    events
}

fn put(mut batch: Batch, key: &'static str) -> Batch {
    batch.put("table", key, "value");
    batch
}

#[test]
fn a_one_way_cut_leaves_the_way_back_and_healing_leaves_the_topology() {
    simulate(1, async |sim| {
        let ends = plug_in(&sim.hosts(3), WIRE);
        sim.network().set_topology([(1, 2), (2, 3)]);
        sim.network().on("wire").cut_one_way(1, 2);
        for expected in [[1, 1, 1], [1, 2, 1]] {
            for end in &ends {
                send(end, "hello").await;
            }
            for (end, expected) in ends.iter().zip(expected) {
                assert_eq!(drain(end).await.len(), expected);
            }
            sim.network().heal();
        }
    });
}

#[test]
fn frames_are_lost_repeated_and_reordered_the_same_way_for_one_seed() {
    let run = |seed| {
        simulate(seed, async |sim| {
            let ends = plug_in(&sim.hosts(2), WIRE);
            let rough = Conditions::default().loss(0.3).repeats(0.3).jitter(SECOND);
            sim.network().set_conditions(rough);
            for number in 0..200_u8 {
                send(&ends[0], vec![number]).await;
            }
            let number = |event| match event {
                TransportEvent::Frame(_, bytes) => bytes[0],
                other => panic!("{other:?}"),
            };
            drain(&ends[1]).await.into_iter().map(number).collect::<Vec<_>>()
        })
    };
    let heard = run(1);
    let distinct = std::collections::BTreeSet::from_iter(&heard).len();
    assert!((120..160).contains(&distinct), "{distinct} of 200 arrived");
    assert!(heard.len() > distinct + 20 && !heard.is_sorted());
    assert_eq!(heard, run(1));
    assert_ne!(heard, run(2));
}

#[test]
fn a_link_is_as_fast_as_its_bit_rate_and_counts_its_bytes() {
    simulate(1, async |sim| {
        let ends = plug_in(&sim.hosts(2), WIRE);
        for _ in 0..2000 {
            send(&ends[0], vec![0; 500]).await;
        }
        assert!(sim.elapsed().abs_diff(SECOND) < SECOND / 100, "{:?}", sim.elapsed());
        assert_eq!(sim.network().on("wire").traffic_from(1).bytes, 1_000_000);
    });
}

#[test]
fn an_authenticating_link_reports_cuts_and_restarts() {
    simulate(1, async |sim| {
        let (hosts, mut link) = (sim.hosts(2), WIRE);
        link.authenticates = true;
        let ends = plug_in(&hosts, link);
        let peer = Neighbour::Node(NodeId(2));
        let (up, down) = (|| TransportEvent::Up(peer), || TransportEvent::Down(peer));
        assert_eq!(drain(&ends[0]).await, [up()]);
        plug_in(&hosts[1..], link);
        assert_eq!(drain(&ends[0]).await, [down(), up()]);
        sim.network().isolate(2);
        assert_eq!(drain(&ends[0]).await, [down()]);
    });
}

#[test]
fn a_power_cut_discards_what_was_not_synced_and_a_crash_does_not() {
    simulate(1, async |sim| {
        let host = sim.hosts(1).remove(0);
        for (end, survives) in [(Host::power_off as fn(&Host), false), (Host::crash, true)] {
            host.boot();
            let store = host.disk().open();
            store.commit(put(Batch::new(), "synced")).await.unwrap();
            store.commit(put(Batch::relaxed(), "relaxed")).await.unwrap();
            end(&host);
            assert_eq!(store.commit(put(Batch::new(), "late")).await, Err(StoreError::Closed));
            let image = host.disk().image();
            assert!(image.get("table", b"synced").is_some());
            assert_eq!(image.get("table", b"relaxed").is_some(), survives);
        }
    });
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room() {
    simulate(1, async |sim| {
        let disk = sim.hosts(1)[0].disk().clone();
        let store = disk.open();
        disk.set_capacity(10);
        assert_eq!(store.commit(put(Batch::new(), "a")).await, Ok(()));
        assert_eq!(store.commit(put(Batch::new(), "b")).await, Err(StoreError::Full));
        disk.set_full(false);
        assert_eq!(store.commit(put(Batch::new(), "b")).await, Ok(()));
        disk.set_error_rate(1.0);
        assert!(matches!(store.get("table", b"b").await, Err(StoreError::Io(_))));
    });
}

#[test]
fn a_call_waits_through_a_pause_and_dies_in_a_crash() {
    simulate(1, async |sim| {
        let host = sim.hosts(1).remove(0);
        host.boot();
        host.pause();
        let (first, second) = (sim.clone(), sim.clone());
        let quick = host.run(async move { first.elapsed() });
        let slow = host.run(async move { second.sleep(9 * SECOND).await });
        sim.sleep(SECOND).await;
        host.resume();
        assert_eq!(quick.await, Some(SECOND));
        host.crash();
        assert_eq!(slow.await, None);
    });
}

#[test]
fn a_clock_steps_and_drifts() {
    simulate(1, async |sim| {
        let clock = sim.hosts(1)[0].clock().clone();
        clock.set(Duration::ZERO);
        clock.set_drift(500_000.0);
        sim.sleep(2 * SECOND).await;
        assert_eq!(clock.now(), 3 * SECOND);
        clock.correct();
        assert_eq!(clock.now(), HostClock::START + 2 * SECOND);
    });
}

use muster::plugin::{Frame, SendError, Transport, TransportEvent};

use super::*;

#[test]
fn requests_arrive_once_and_are_answered_despite_loss_repeats_and_reordering() {
    for (seed, link) in (0..6).zip([LAN, DATAGRAMS].into_iter().cycle()) {
        simulate(seed, async |sim| {
            let bad = Conditions::default().loss(0.25).repeats(0.1).jitter(millis(20));
            sim.network().set_conditions(bad);
            let nodes = Echo::start_all(&sim.hosts(2), link).await;
            let sizes = [2, 100, 161, 1200, 5000, 40_000].into_iter().cycle().take(30);
            let mut sent: Vec<_> = sizes.enumerate().map(|(n, size)| message(n, size)).collect();
            let asked = sent.iter().map(|bytes| nodes[0].ask(2, bytes.clone(), secs(60)));
            futures::future::try_join_all(asked).await.unwrap();
            let mut received = nodes[1].received.lock().clone();
            received.sort();
            sent.sort();
            assert!(received == sent, "{} of {} were delivered", received.len(), sent.len());
        });
    }
}

#[test]
fn only_what_is_lost_is_sent_again() {
    simulate(1, async |sim| {
        sim.network().set_conditions(Conditions::default().loss(0.1));
        let nodes = Echo::start_all(&sim.hosts(2), DATAGRAMS).await;
        nodes[0].ask(2, message(1, 200_000), secs(60)).await.unwrap();
        let bytes = sim.network().traffic().bytes;
        assert!(bytes < 400_000 * 5 / 4, "{bytes} bytes");
    });
}

#[test]
fn retries_do_not_pile_onto_a_link_that_is_far_slower_than_it_declared() {
    simulate(1, async |sim| {
        sim.network()
            .set_conditions(Conditions::default().delay(millis(300)).bits_per_second(50_000));
        let nodes = Echo::start_all(&sim.hosts(2), LAN).await;
        let asked = (0..10).map(|n| nodes[0].ask(2, message(n, 5000), secs(60)));
        futures::future::try_join_all(asked).await.unwrap();
        let bytes = sim.network().traffic().bytes;
        assert!(bytes < 100_000 * 11 / 10, "{bytes} bytes");
        let measured = nodes[0].messenger.bits_per_second(NodeId(2)).unwrap();
        assert!((40_000..70_000).contains(&measured), "{measured} bit/s");
        nodes[0].ask(2, message(0, 10), secs(5)).await.unwrap();
        let round_trip = nodes[0].messenger.round_trip(NodeId(2));
        assert!((millis(600)..millis(700)).contains(&round_trip), "{round_trip:?}");
    });
}

#[test]
fn a_retry_is_not_delivered_again_after_the_receiver_restarts() {
    simulate(1, async |sim| {
        let hosts = sim.hosts(2);
        let nodes = Echo::start_all(&hosts, DATAGRAMS).await;
        nodes[0].ask(2, message(0, 10), secs(5)).await.unwrap();
        sim.network().cut_one_way(2, 1);
        let asked = nodes[0].ask(2, message(1, 10), secs(30));
        sim.sleep(millis(100)).await;
        assert_eq!(nodes[1].count(), 2);
        let restarted = Echo::start(&hosts[1], DATAGRAMS).await;
        sim.network().heal();
        assert_eq!(asked.await, Err(NetError::TimedOut));
        assert_eq!(restarted.count(), 0);
    });
}

#[test]
fn every_error_but_a_timeout_means_that_nothing_was_delivered() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(2), LAN).await;
        sim.network().isolate(2);
        assert_eq!(nodes[0].ask(2, message(0, 10), secs(2)).await, Err(NetError::Unreachable));
        assert!(!nodes[0].messenger.is_reachable(NodeId(2)));
        let huge = Bytes::from(vec![0; muster::net::MESSAGE_BYTES_MAX + 1]);
        assert!(matches!(nodes[0].ask(2, huge, secs(2)).await, Err(NetError::TooLarge(_))));
        sim.network().heal();
        sim.sleep(secs(5)).await;
        assert!(nodes[0].messenger.is_reachable(NodeId(2)));
        assert_eq!(nodes[1].count(), 0);

        let (_, _unread) = nodes[1].messenger.open(ChannelId::application(1)).unwrap();
        let (channel, _) = nodes[0].messenger.open(ChannelId::application(1)).unwrap();
        (0..4096).for_each(|_| channel.send(NodeId(2), SAFETY, Bytes::new()).unwrap());
        let refused = channel.request(NodeId(2), SAFETY, Bytes::new(), secs(2)).await;
        assert_eq!(refused, Err(NetError::Overloaded));
    });
}

#[test]
fn a_node_can_ask_itself() {
    simulate(1, async |sim| {
        let node = Echo::with(&sim.hosts(1)[0], NetworkConfig::default(), Vec::new).await;
        node.ask(1, message(0, 5000), secs(1)).await.unwrap();
        assert_eq!(node.ask(2, message(0, 1), secs(1)).await, Err(NetError::Unreachable));
        assert_eq!(sim.elapsed().as_secs(), 0);
    });
}

#[test]
fn a_transport_that_hangs_or_panics_is_named_and_the_other_carries_on() {
    struct Faulty;

    #[muster::async_trait]
    impl Transport for Faulty {
        async fn send(&self, _: Frame) -> Result<(), SendError> {
            std::future::pending().await
        }

        async fn recv(&self) -> Option<TransportEvent> {
            std::panic::resume_unwind(Box::new("planted"))
        }
    }

    simulate(1, async |sim| {
        let hosts = sim.hosts(2);
        let node = Echo::with(&hosts[0], NetworkConfig::default(), || {
            let context = hosts[0].context().unwrap().child("faulty");
            let faulty = Attachment::new("faulty", context, DATAGRAMS, Arc::new(Faulty));
            vec![faulty, hosts[0].attach(Host::LINK, LAN)]
        })
        .await;
        let _peer = Echo::start(&hosts[1], LAN).await;
        sim.sleep(secs(35)).await;
        for code in ["plugin-hung", "plugin-panicked"] {
            assert!(node.warning(code).unwrap().contains("faulty"));
        }
        node.ask(2, message(0, 10), secs(1)).await.unwrap();
    });
}

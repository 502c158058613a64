use muster_testkit::Cluster;

use super::*;

#[test]
fn a_flood_from_one_sender_is_cut_off_and_keeps_no_other_waiting() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(3), LAN).await;
        let open = |node: &Echo| node.messenger.open(ChannelId::application(1)).unwrap();
        let [(_, mut inbox), (noisy, _), (quiet, _)] = [0, 1, 2].map(|index| open(&nodes[index]));
        let flood = async |count| {
            (0..count).for_each(|_| noisy.send(NodeId(1), SAFETY, "noise".into()).unwrap());
            sim.sleep(secs(1)).await;
            nodes[0].context.health().counter("messages_undelivered").get()
        };
        sim.sleep(secs(1)).await;
        assert_eq!(flood(4000).await, 0);
        assert!(flood(20_000).await > 19_000);
        let refused = noisy.request(NodeId(1), SAFETY, "more".into(), secs(1)).await;
        assert_eq!(refused, Err(NetError::Overloaded));

        quiet.send(NodeId(1), SAFETY, "a report".into()).unwrap();
        sim.sleep(secs(1)).await;
        assert_eq!(inbox.recv().await.unwrap().bytes, "noise");
        assert_eq!(inbox.recv().await.unwrap().bytes, "a report");
    });
}

#[test]
fn the_profile_says_whether_a_node_relays() {
    for relay in [true, false] {
        simulate(1, async |sim| {
            sim.network().set_topology([(1, 2), (2, 3)]);
            let profile = building_floor(&[&format!("network.relay={relay}")]);
            let cluster = Cluster::builder(sim.hosts(3), profile).start().await;
            let echo =
                |node: muster::Node| Echo::new(node.context().clone(), node.messenger().clone());
            let [near, _far] = [1, 3].map(|number| echo(cluster.node(number)));
            assert_eq!(near.ask(3, "there?".into(), secs(10)).await.is_ok(), relay);
        });
    }
}

#[test]
fn a_queue_takes_its_limit_and_refuses_the_rest() {
    for (link, limit) in [(LAN, 4 << 20), (RADIO, 128 << 10)] {
        simulate(1, async |sim| {
            let nodes = Echo::start_all(&sim.hosts(2), link).await;
            nodes[0].ask(2, message(0, 1), secs(60)).await.unwrap();
            let sixteenth = message(1, limit / 16);
            let send = |_| nodes[0].channel.send(NodeId(2), SAFETY, sixteenth.clone());
            let outcomes: Vec<_> = (0..10_000).map(send).collect();
            assert!(outcomes[..16].iter().all(Result::is_ok));
            assert!(outcomes[16..].iter().all(|outcome| *outcome == Err(NetError::Overloaded)));
            sim.sleep(secs(1)).await;
            assert_eq!(nodes[0].channel.send(NodeId(2), Lane::Control, Bytes::new()), Ok(()));
        });
    }
}

#[test]
fn requests_to_one_node_are_taken_up_to_their_limit() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(2), LAN).await;
        let ask = |number| nodes[0].ask(2, message(number, 2), secs(10));
        ask(0).await.unwrap();
        let outcomes = futures::future::join_all((0..20_000).map(ask)).await;
        assert!(outcomes[..2048].iter().all(Result::is_ok));
        assert!(outcomes[2048..].iter().all(|outcome| *outcome == Err(NetError::Overloaded)));
        assert_eq!(ask(0).await, Ok(()));
    });
}

#[test]
fn a_message_crosses_sixteen_hops_and_no_more() {
    simulate(1, async |sim| {
        sim.network().set_topology((1..30).map(|node| (node, node + 1)));
        let nodes = Echo::start_all(&sim.hosts(30), LAN).await;
        assert_eq!(nodes[0].ask(17, message(0, 1), secs(60)).await, Ok(()));
        for beyond in [18, 30] {
            let outcome = nodes[0].ask(beyond, message(0, 1), secs(10)).await;
            assert_eq!(outcome, Err(NetError::Unreachable));
        }
    });
}

use super::*;

fn line(nodes: usize) -> impl Iterator<Item = (usize, usize)> {
    (1..nodes).map(|node| (node, node + 1))
}

/// Starts each host on IP, on a radio or on both.
async fn mixed(hosts: &[Host], links: &[(bool, bool)]) -> Vec<Echo> {
    let mut nodes = Vec::new();
    for (host, (ip, radio)) in hosts.iter().zip(links) {
        let links = [("ip", LAN, ip), ("radio", RADIO, radio)].into_iter().filter(|link| *link.2);
        let attach = || links.map(|(name, link, _)| host.attach(name, link)).collect();
        nodes.push(Echo::with(host, NetworkConfig::default(), attach).await);
    }
    nodes
}

#[test]
fn messages_cross_several_lossy_hops() {
    for (link, timeout) in [(LAN, 60), (DATAGRAMS, 60), (RADIO, 600)] {
        for seed in 0..4 {
            simulate(seed, async |sim| {
                sim.network().set_topology(line(4));
                let nodes = Echo::start_all(&sim.hosts(4), link).await;
                // Only radios retry hop by hop. Elsewhere a large message needs four crossings in
                // a row, which at 20 % loss on each hop one try in fifteen would manage.
                for (size, loss) in [(10, 0.2), (600, if link.broadcast { 0.2 } else { 0.1 })] {
                    sim.network().set_conditions(Conditions::default().loss(loss));
                    nodes[0].ask(4, message(0, size), secs(timeout)).await.unwrap();
                }
                assert_eq!(nodes[3].count(), 2);
                assert!(nodes[0].messenger.last_heard(NodeId(4)).is_some());
            });
        }
    }
}

#[test]
fn a_datagram_waits_for_its_route_unless_relaying_is_off() {
    for relay in [true, false] {
        simulate(1, async |sim| {
            sim.network().set_topology(line(3));
            let hosts = sim.hosts(3);
            let mut config = NetworkConfig::default();
            config.relay = relay;
            let _middle =
                Echo::with(&hosts[1], config, || vec![hosts[1].attach(Host::LINK, LAN)]).await;
            let (first, last) =
                (Echo::start(&hosts[0], LAN).await, Echo::start(&hosts[2], LAN).await);
            first.channel.send(NodeId(3), SAFETY, message(0, 10)).unwrap();
            let direct = first.channel.send_direct(NodeId(3), SAFETY, message(1, 10));
            assert_eq!(direct, Err(NetError::Unreachable));
            sim.sleep(secs(2)).await;
            assert_eq!(last.count(), usize::from(relay));
        });
    }
}

#[test]
fn a_cut_of_either_direction_is_routed_round_until_it_heals() {
    for (link, timeout) in [(LAN, 1), (DATAGRAMS, 1), (RADIO, 90)] {
        for (from, to) in [(1, 2), (2, 1)] {
            simulate(1, async |sim| {
                let nodes = Echo::start_all(&sim.hosts(3), link).await;
                nodes[0].ask(2, message(0, 10), secs(timeout)).await.unwrap();
                sim.sleep(secs(1)).await;
                sim.network().cut_one_way(from, to);
                for round in 0..10 {
                    let asked = nodes[0].ask(2, message(round, 10), secs(timeout)).await;
                    assert_eq!(
                        asked,
                        Ok(()),
                        "round {round} with {from} cut from {to} on {link:?}"
                    );
                    sim.sleep(millis(500)).await;
                }
                if link.broadcast {
                    return;
                }
                assert!(!nodes[0].has_neighbour(2) && !nodes[1].has_neighbour(1));
                sim.network().heal();
                sim.sleep(secs(2)).await;
                let relayed = nodes[2].context.health().counter("packets_relayed");
                let before = relayed.get();
                nodes[0].ask(2, message(0, 10), secs(1)).await.unwrap();
                assert_eq!(relayed.get(), before);
            });
        }
    }
}

#[test]
fn gateways_prefer_ip_and_fall_back_to_radio_only_for_the_patient() {
    simulate(1, async |sim| {
        let nodes = mixed(&sim.hosts(3), &[(true, true), (true, false), (true, true)]).await;
        let (ip, radio) = (sim.network().on("ip"), sim.network().on("radio"));
        ip.set_topology(line(3));
        sim.sleep(secs(1)).await;
        nodes[0].ask(3, message(0, 5000), secs(60)).await.unwrap();
        assert_eq!(radio.traffic().frames, 0);

        ip.isolate(2);
        sim.sleep(secs(2)).await;
        assert_eq!(nodes[0].ask(3, message(1, 10), millis(300)).await, Err(NetError::Unreachable));
        _ = nodes[0].channel.without_broadcast().send(NodeId(3), SAFETY, message(2, 10));
        sim.sleep(secs(5)).await;
        assert_eq!(radio.traffic().frames, 0);
        nodes[0].ask(3, message(3, 500), secs(60)).await.unwrap();

        ip.heal();
        sim.sleep(secs(5)).await;
        nodes[0].ask(3, message(4, 10), secs(60)).await.unwrap();
        let before = radio.traffic();
        nodes[0].ask(3, message(5, 5000), secs(60)).await.unwrap();
        assert_eq!(radio.traffic(), before);
    });
}

#[test]
fn a_busy_ip_side_leaves_the_radio_room_for_safety() {
    simulate(1, async |sim| {
        let nodes = mixed(&sim.hosts(3), &[(true, false), (true, true), (false, true)]).await;
        nodes[0].ask(3, message(0, 1000), secs(60)).await.unwrap();
        nodes[2].ask(1, message(1, 1000), secs(60)).await.unwrap();
        for _ in 0..3600 {
            _ = nodes[0].channel.send(NodeId(3), Lane::Control, message(2, 100));
            sim.sleep(secs(1)).await;
        }
        let sent = sim.network().on("radio").traffic_from(2);
        let airtime = RADIO.latency * sent.frames as u32
            + RADIO.transit(1).saturating_sub(RADIO.latency) * sent.bytes as u32;
        assert!(airtime < secs(360) * 6 / 10, "{airtime:?} of the hour's 360 s");
        nodes[0].ask(3, message(3, 100), secs(10)).await.unwrap();
    });
}

#[test]
fn seeking_an_absent_node_causes_no_storm_on_a_radio() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(13)[..12], RADIO).await;
        assert_eq!(nodes[0].ask(13, message(0, 10), secs(3600)).await, Err(NetError::Unreachable));
        let (seeks, all) = (sim.network().traffic_from(1).frames, sim.network().traffic().frames);
        assert!(seeks <= 25 && all <= 6 * seeks, "{seeks} seeks took {all} frames");
    });
}

#[test]
fn idle_hellos_are_few_and_a_new_contact_is_usable_at_once() {
    simulate(1, async |sim| {
        let hosts = sim.hosts(2);
        let first = Echo::start(&hosts[0], DATAGRAMS).await;
        sim.sleep(millis(1500)).await;
        let second = Echo::start(&hosts[1], DATAGRAMS).await;
        sim.sleep(millis(15)).await;
        assert!(first.has_neighbour(2) && second.has_neighbour(1));
        sim.sleep(secs(100)).await;
        let bytes = sim.network().traffic_from(1).bytes;
        assert!(bytes < 40 * 100, "{bytes} bytes");
    });
}

use super::*;

/// The sizes of the messages that one 5 s contact delivers, of 2, 12, 40 and 80 KB.
fn contact(link: Link, bits_per_second: u64) -> Vec<usize> {
    simulate(1, async |sim| {
        sim.network().set_conditions(Conditions::default().bits_per_second(bits_per_second));
        let nodes = Echo::start_all(&sim.hosts(2), link).await;
        for (priority, size) in Priority::ALL.into_iter().zip([2, 12, 40, 80]).rev() {
            nodes[0].channel.send(NodeId(2), priority.into(), message(0, size * 1000)).unwrap();
        }
        sim.sleep(secs(5)).await;
        nodes[1].received.lock().iter().map(|bytes| bytes.len() / 1000).collect()
    })
}

#[test]
fn a_short_contact_delivers_the_most_urgent_first() {
    for link in [LAN, DATAGRAMS] {
        assert_eq!(contact(link, 50_000), [2, 12]);
        assert_eq!(contact(link, 250_000), [2, 12, 40, 80]);
    }
}

#[test]
fn backlogged_lanes_share_the_link_and_control_overtakes_them() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(2), Link::new(1200, 100_000)).await;
        nodes[0].ask(2, Bytes::new(), secs(5)).await.unwrap();
        for priority in Priority::ALL {
            let bytes = Bytes::from(vec![priority as u8; 500]);
            (0..400).for_each(|_| {
                nodes[0].channel.send(NodeId(2), priority.into(), bytes.clone()).unwrap()
            });
        }
        sim.sleep(secs(20)).await;
        for (priority, share) in Priority::ALL.into_iter().zip([50, 25, 15, 10]) {
            let received = nodes[1].received.lock();
            let own = received.iter().filter(|bytes| bytes.first() == Some(&(priority as u8)));
            let percent = own.count() * 100 / received.len();
            assert!(percent.abs_diff(share) <= 3, "{priority} got {percent} %");
        }
        let one_frame = millis(96);
        let asked = nodes[0].channel.request(
            NodeId(2),
            Lane::Control,
            Bytes::new(),
            one_frame + millis(20),
        );
        asked.await.unwrap();
    });
}

#[test]
fn a_broadcast_costs_22_bytes_at_most_and_small_ones_share_a_frame() {
    simulate(1, async |sim| {
        let hosts = sim.hosts(3);
        // Each start skips some counters. These make them as long as the next two million are.
        for _ in 0..70 {
            Echo::start(&hosts[0], RADIO).await;
            sim.sleep(secs(1)).await;
        }
        let nodes = Echo::start_all(&hosts, RADIO).await;
        let cost = async |sizes: &[usize]| {
            let before = sim.network().traffic();
            for size in sizes {
                nodes[0].channel.broadcast(LinkId(0), SAFETY, message(0, *size)).unwrap();
            }
            nodes[0].messenger.drained(LinkId(0), SAFETY).await;
            let sent = sim.network().traffic() - before;
            (sent.frames, sent.bytes as usize - sizes.iter().sum::<usize>())
        };
        assert_eq!(cost(&[36]).await, (1, 22));
        assert_eq!(cost(&[232]).await, (1, 22));
        assert_eq!(cost(&[36, 36, 36]).await, (1, 26));
        let before = sim.network().traffic();
        sim.sleep(secs(24 * 3600)).await;
        assert_eq!(sim.network().traffic(), before);
        assert_eq!((nodes[1].count(), nodes[2].count()), (5, 5));
    });
}

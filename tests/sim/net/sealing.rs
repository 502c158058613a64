use muster::identity::{Issuer, Subject};
use muster::plugin::{Frame, Neighbour, SendError, Transport, TransportEvent};
use muster_testkit::Sim;
use tokio::sync::mpsc;

use super::*;

/// A radio whose frames the test carries by hand.
struct Bench {
    sent: Arc<Mutex<Vec<Bytes>>>,
    heard: tokio::sync::Mutex<mpsc::UnboundedReceiver<Bytes>>,
}

#[muster::async_trait]
impl Transport for Bench {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        self.sent.lock().push(frame.bytes);
        Ok(())
    }

    async fn recv(&self) -> Option<TransportEvent> {
        Some(TransportEvent::Frame(Neighbour::Address(0), self.heard.lock().await.recv().await?))
    }
}

async fn on_bench(host: &Host) -> (Echo, Arc<Mutex<Vec<Bytes>>>, mpsc::UnboundedSender<Bytes>) {
    let (sent, (ear, heard)) = (Arc::<Mutex<_>>::default(), mpsc::unbounded_channel());
    let bench = Arc::new(Bench { sent: sent.clone(), heard: heard.into() });
    let attach = || vec![Attachment::new("bench", host.context().unwrap(), RADIO, bench)];
    (Echo::with(host, NetworkConfig::default(), attach).await, sent, ear)
}

/// Has each node broadcast its index in turn, for some rounds.
async fn chatter(sim: &Sim, nodes: &[&Echo], link: Link, rounds: usize) {
    for _ in 0..rounds {
        for (index, node) in nodes.iter().enumerate() {
            _ = node.channel.broadcast(LinkId(0), SAFETY, vec![index as u8].into());
            sim.sleep(if link.broadcast { secs(10) } else { millis(400) }).await;
        }
    }
}

#[test]
fn a_replayed_frame_has_no_effect_even_after_the_receiver_restarts() {
    simulate(1, async |sim| {
        let hosts = sim.hosts(2);
        let (sender, sent, _ear) = on_bench(&hosts[0]).await;
        let (receiver, answers, ear) = on_bench(&hosts[1]).await;
        sender.channel.broadcast(LinkId(0), SAFETY, "a secret".into()).unwrap();
        sim.sleep(secs(1)).await;
        let frame = sent.lock()[0].clone();
        assert!(!frame.windows(6).any(|run| run == b"secret"));
        ear.send(frame.clone()).unwrap();
        sim.sleep(secs(10)).await;
        let heard = receiver.messenger.last_heard(NodeId(1));
        ear.send(frame.clone()).unwrap();
        sim.sleep(secs(10)).await;
        assert_eq!((receiver.count(), answers.lock().len()), (1, 0));
        assert_eq!(receiver.messenger.last_heard(NodeId(1)), heard);
        assert_eq!(receiver.context.health().counter("frames_replayed").get(), 1);

        let (receiver, answers, ear) = on_bench(&hosts[1]).await;
        for _ in 0..1000 {
            ear.send(frame.clone()).unwrap();
            sim.sleep(secs(1)).await;
        }
        assert_eq!((receiver.count(), receiver.messenger.last_heard(NodeId(1))), (0, None));
        assert!(answers.lock().len() < 15, "{} notices", answers.lock().len());
    });
}

#[test]
fn a_stranger_gets_nothing_and_is_reported() {
    for link in [DATAGRAMS, RADIO] {
        simulate(1, async |sim| {
            let member = Echo::start(&sim.hosts(1)[0], link).await;
            let keys = Issuer::from_secret([9; 32]).issue(Subject::new(NodeId(2), "n2"), [9; 32]);
            let stranger = Echo::start(&sim.add_host(keys), link).await;
            chatter(&sim, &[&member, &stranger], link, 2).await;
            for node in [&member, &stranger] {
                assert_eq!((node.count(), node.messenger.neighbours().borrow().len()), (0, 0));
                assert!(node.warning("stranger").is_some());
                assert!(node.context.health().counter("frames_from_strangers").get() > 0);
            }
        });
    }
}

#[test]
fn a_restarted_restored_or_wiped_node_is_heard_again_and_never_taken_for_a_clone() {
    for (seed, link) in (0..6).zip([DATAGRAMS, RADIO].into_iter().cycle()) {
        simulate(seed, async |sim| {
            sim.network().set_conditions(Conditions::default().jitter(millis(200)).repeats(0.3));
            let hosts = sim.hosts(2);
            let (observer, old) = (Echo::start(&hosts[0], link).await, hosts[1].disk().image());
            for life in 0..9 {
                hosts[1].power_off();
                match life % 3 {
                    1 => hosts[1].disk().restore(&old),
                    2 => hosts[1].disk().wipe(),
                    _ => {}
                }
                let node = Echo::start(&hosts[1], link).await;
                let timeout = if link.broadcast { secs(120) } else { secs(10) };
                assert_eq!(node.ask(1, message(life, 10), timeout).await, Ok(()), "life {life}");
                assert_eq!(observer.warning("cloned-node").or(node.warning("cloned-node")), None);
                sim.sleep(millis(1)).await;
            }
        });
    }
}

#[test]
fn a_clone_is_named_and_refused_until_the_original_stops() {
    for (link, apart) in [(DATAGRAMS, false), (DATAGRAMS, true), (RADIO, false), (RADIO, true)] {
        simulate(1, async |sim| {
            let hosts = sim.hosts(3);
            let nodes = Echo::start_all(&hosts, link).await;
            chatter(&sim, &[&nodes[2]], link, 3).await;
            let copy = sim.add_host(hosts[2].credentials().clone());
            copy.disk().restore(&hosts[2].disk().image());
            if apart {
                sim.network().split(&[&[2, 4]]);
            }
            let clone = Echo::start(&copy, link).await;
            let all = [&nodes[0], &nodes[1], &nodes[2], &clone];
            chatter(&sim, &all, link, 3).await;
            sim.network().heal();
            chatter(&sim, &all, link, 10).await;

            let warning = nodes[0].warning("cloned-node").or(nodes[1].warning("cloned-node"));
            let warning =
                warning.unwrap_or_else(|| panic!("no warning on {link:?}, apart: {apart}"));
            assert!(
                ["n3", "address 3", "address 4"].iter().all(|it| warning.contains(it)),
                "{warning}"
            );
            assert!(clone.warning("cloned-node").unwrap().contains("this one is refused"));
            nodes[0].received.lock().clear();
            chatter(&sim, &all, link, 10).await;
            let from =
                |index: u8| nodes[0].received.lock().iter().filter(|it| it[0] == index).count();
            assert_eq!([from(1), from(2), from(3)], [10, 10, 0], "on {link:?}, apart: {apart}");

            hosts[2].crash();
            sim.sleep(if link.broadcast { secs(4 * 3600) } else { secs(15) }).await;
            clone.ask(1, message(0, 10), secs(60)).await.unwrap();
        });
    }
}

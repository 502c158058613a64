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

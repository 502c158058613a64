//! How far and how soon things get.

use muster::decisions::{Claim, DecisionError, Request, Resource, Standing};
use muster_testkit::Conditions;

use super::*;

#[test]
fn an_urgent_report_overtakes_a_backlog_over_three_lossy_hops() {
    let mut times: Vec<_> = (0..100).map(urgent_report).collect();
    times.sort();
    println!("median {:.1?}, 95th {:.1?}, slowest {:.1?}", times[49], times[94], times[99]);
    assert!(times[94] <= secs(30));
}

fn urgent_report(seed: u64) -> Duration {
    simulate(seed, async |sim| {
        line(&sim, 4);
        sim.network().set_conditions(Conditions::default().loss(0.2));
        let (cluster, _) = team(&sim, 4).await;
        backlog(&cluster, 1, 50_000).await;
        sim.sleep(secs(60 + seed)).await;
        let id = report(&cluster, 1).await;
        let took = sim.until("the report", HOUR, || all_know(&cluster, &id)).await;
        let audit = |node| cluster.node(node).facts().digests().remove(&Priority::Audit);
        assert_ne!(audit(1), audit(4), "the backlog must still be waiting");
        took
    })
}

#[test]
fn claims_are_settled_over_three_lossy_hops() {
    for seed in 0..5 {
        simulate(seed, async |sim| {
            line(&sim, 4);
            sim.network().set_conditions(Conditions::default().loss(0.1));
            let (cluster, _) = team(&sim, 4).await;
            cluster.elect(HOUR / 4).await;
            assert_eq!(claim(&cluster, 1, "team-a").await.unwrap().standing, Standing::Provisional);
            assert!(claim(&cluster, 4, "team-b").await.is_err());
            let holder = |node| Some(cluster.node(node).decisions().local_holder(&crane())?.holder);
            let agreed = || (1..=4).all(|node| holder(node).as_deref() == Some("team-a"));
            sim.until("one holder", HOUR / 4, agreed).await;
        });
    }
}

fn crane() -> Resource {
    Resource::new("claim", "crane")
}

/// Asks again while the answer is only that the network was too slow, as a client would.
async fn claim(cluster: &Cluster, number: usize, holder: &str) -> Result<Claim, DecisionError> {
    for attempt in 1..=10 {
        let request = Request::new(crane(), holder);
        let answer = cluster.call(number, |it| async move { it.decisions().claim(request).await });
        match answer.await.unwrap() {
            Err(DecisionError::Consensus(error)) => println!("n{number}, try {attempt}: {error}"),
            answer => return answer,
        }
    }
    panic!("n{number} never got an answer")
}

#[test]
fn a_replayed_frame_keeps_no_dead_node_alive() {
    simulate(1, async |sim| {
        let start = tokio::time::Instant::now();
        let (cluster, radios) = team(&sim, 3).await;
        sim.sleep(secs(600)).await;
        cluster.host(3).power_off();
        let mut recorded = radios.air().transmissions_since(start);
        recorded.retain(|frame| frame.station == 3);
        let modem = radios.modem(3).unwrap();
        for frame in recorded.iter().cycle().take(60) {
            modem.transmit(frame.bytes.clone()).await;
            sim.sleep(secs(5)).await;
        }
        for observer in [1, 2] {
            let members = cluster.node(observer).members();
            assert_eq!(members.borrow()[&cluster.host(3).id()], MemberState::Dead);
        }
    });
}

#[test]
fn a_modem_that_returns_after_hours_sends_the_news_and_nothing_stale() {
    simulate(1, async |sim| {
        let (cluster, radios) = team(&sim, 3).await;
        let modem = radios.modem(1).unwrap();
        modem.unplug().await;
        cluster.host(3).power_off();
        let id = report(&cluster, 1).await;
        sim.sleep(4 * HOUR).await;
        let start = tokio::time::Instant::now();
        modem.plug_in();
        let risen = || cluster.node(2).members().borrow()[&cluster.host(3).id()].is_present();
        assert_eq!(sim.within(secs(15), risen).await, None);
        assert!(all_know(&cluster, &id));
        let sent = radios.air().transmissions_since(start);
        let bytes: usize = sent.iter().filter(|it| it.station == 1).map(|it| it.bytes.len()).sum();
        assert!(bytes < 1000, "it sent {bytes} bytes");
    });
}

//! The ring plugin under the kernel.

use muster::NodeId;
use muster::plugin::{Link, MemberState};
use muster_consensus_ring::RingConfig;
use muster_testkit::{Sim, conformance};

use super::*;
use crate::support::*;

async fn start(sim: &Sim, nodes: usize) -> Cluster {
    let cluster = floor_with(sim, nodes, &["consensus.plugin=ring"]).start().await;
    await_sides(&cluster, &[&cluster.numbers()], secs(10)).await;
    sim.sleep(secs(2)).await;
    cluster
}

#[test]
fn both_halves_grant_and_after_the_heal_all_name_one_winner() {
    for seed in 0..5 {
        simulate(seed, async |sim| {
            let cluster = start(&sim, 4).await;
            sim.network().split(&[&[1, 2]]);
            let lost = At(&cluster, 1).claim("crane", "west").await.unwrap();
            let won = At(&cluster, 4).claim("crane", "east").await.unwrap();
            assert_eq!([lost.standing, won.standing], [Standing::Provisional; 2]);
            await_sides(&cluster, &[&[1, 2], &[3, 4]], secs(10)).await;
            sim.network().heal();
            await_claim(&cluster, "crane", Some(&won), secs(10)).await;
            await_sides(&cluster, &[&[1, 2, 3, 4]], secs(10)).await;
            let conflict = At(&cluster, 3).conflicts().remove(0);
            assert_eq!((&*conflict.winner, &*conflict.loser), ("east", "west"));
            assert_eq!(At(&cluster, 1).holder("crane").await, Ok(Some(won)));
        });
    }
}

#[test]
fn the_backup_serves_within_half_a_second_of_the_hosts_death_and_has_lost_nothing() {
    for seed in 0..10 {
        simulate(seed, async |sim| {
            let cluster = start(&sim, 5).await;
            let host = cluster.elect(secs(1)).await;
            let voters = cluster.node(host).decisions().leadership().borrow().voters.clone();
            let backup = voters.iter().map(|it| usize::from(it.0)).find(|it| *it != host).unwrap();
            let client = (1..=5).find(|it| ![host, backup].contains(it)).unwrap();
            let before = At(&cluster, host).claim("crane", "a").await.unwrap();
            cluster.host(host).power_off();
            assert_eq!(At(&cluster, backup).view("crane").as_ref(), Some(&before));

            let members = cluster.node(backup).members();
            let dead = || members.borrow()[&NodeId(host as u16)] == MemberState::Dead;
            sim.until("the host is declared dead", secs(20), dead).await;
            let declared = sim.elapsed();
            At(&cluster, client).claim("boat", "b").await.unwrap();
            let waited = sim.elapsed() - declared;
            println!("seed {seed}: served after {waited:?}");
            assert!(waited < millis(500));
            assert_eq!(cluster.node(client).status().leader, Some(format!("n{backup}")));
            assert_eq!(
                At(&cluster, client).claim("crane", "b").await,
                Err(DecisionError::Held(before))
            );
        });
    }
}

#[test]
fn the_host_does_not_flap_over_rounds_restarts_and_returns() {
    simulate(3, async |sim| {
        let cluster = start(&sim, 5).await;
        let host = cluster.elect(secs(1)).await;
        let other = host % 5 + 1;
        sim.network().isolate(other);
        sim.sleep(secs(30)).await;
        sim.network().heal();
        sim.sleep(secs(310)).await;
        cluster.host(other).crash();
        cluster.restart(other).await;
        sim.sleep(secs(5)).await;
        assert_eq!(cluster.leader_of(&cluster.numbers()), Some(host));
    });
}

#[test]
fn a_host_or_backup_whose_disk_is_full_gives_up_its_role() {
    for full in 1..=3 {
        simulate(6, async |sim| {
            let cluster = start(&sim, 3).await;
            let client = At(&cluster, full % 3 + 1);
            client.claim("boat", "a").await.unwrap();
            cluster.host(full).disk().set_full(true);
            _ = client.claim("crane", "a").await;
            sim.sleep(secs(5)).await;
            client.claim("crane", "a").await.unwrap();
        });
    }
}

#[test]
fn ring_passes_the_consensus_suite_on_a_wire_and_on_a_radio() {
    let mut radio = Link::new(200, 3125);
    (radio.broadcast, radio.latency) = (true, millis(50));
    for (link, nodes) in [(LAN, 1), (LAN, 2), (LAN, 5), (radio, 4)] {
        let outcome = conformance::consensus(&RingConfig::default(), link, nodes);
        outcome.unwrap_or_else(|failure| panic!("{nodes} nodes on {link:?}: {failure}"));
    }
}

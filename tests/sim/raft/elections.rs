use muster::plugin::{ConsensusError, Link};
use muster::profile::Loader;
use muster_consensus_raft::RaftConfig;

use super::rig::*;
use crate::support::*;

#[test]
fn nodes_start_in_any_order_and_a_majority_is_enough() {
    simulate(1, async |sim| {
        let rig = Rig::new(sim.hosts(3), RaftConfig::default());
        rig.start(3).await;
        assert_eq!(rig.propose(3, "alone").await, Err(ConsensusError::NoQuorum));
        rig.start(2).await;
        rig.elect(&[2, 3]).await;
        rig.propose(3, "two").await.unwrap();
        rig.host(2).crash();
        rig.start(1).await;
        assert_eq!(rig.read(1).await, ["two"]);
    });
}

#[test]
fn a_leader_that_loses_power_is_replaced_within_six_heartbeats_and_a_half() {
    for seed in 0..5 {
        simulate(seed, async |sim| {
            let (rig, leader) = Rig::raft(&sim, 3).await;
            let follower = rig.all_but(&[leader])[0];
            rig.propose(follower, "before").await.unwrap();
            rig.host(leader).power_off();
            let (took, outcome) = timed(rig.propose(follower, "after")).await;
            assert!(outcome.is_ok() && took < millis(650), "{outcome:?} after {took:?}");
            assert_eq!(rig.read(follower).await, ["before", "after"]);
        });
    }
}

#[test]
fn a_leader_that_shuts_down_hands_over_at_once() {
    simulate(2, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let (took, _) = timed(async {
            rig.consensus(leader).shutdown().await;
            rig.host(leader).crash();
            rig.propose(rig.all_but(&[leader])[0], "after").await.unwrap()
        })
        .await;
        assert!(took < millis(100), "{took:?}");
    });
}

#[test]
fn short_stalls_cause_no_election() {
    simulate(3, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let before = rig.leadership(leader);
        for number in rig.all().into_iter().cycle().take(12) {
            rig.host(number).pause();
            sim.sleep(millis(350)).await;
            rig.host(number).resume();
            sim.sleep(millis(430)).await;
        }
        assert_eq!(rig.leadership(leader), before);
    });
}

#[test]
fn a_minority_names_no_leader_and_refuses_at_once() {
    simulate(4, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 7).await;
        let minority = [leader, rig.all_but(&[leader])[0], 7];
        sim.network().split(&[&minority]);
        sim.sleep(millis(520)).await;
        assert!(minority.iter().all(|number| rig.leadership(*number).leader.is_none()));
        sim.sleep(secs(1)).await;
        for number in minority {
            let (took, outcome) = timed(rig.propose(number, "refused")).await;
            assert_eq!((took, outcome), (secs(0), Err(ConsensusError::NoQuorum)));
            let read = rig.consensus(number).read_barrier(secs(5)).await;
            assert_eq!(read, Err(ConsensusError::NoQuorum));
        }
        rig.propose(6, "granted").await.unwrap();
        sim.network().heal();
        assert_eq!(rig.read(leader).await, ["granted"]);
    });
}

#[test]
fn a_stranded_leader_does_not_block_the_majority() {
    simulate(5, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 5).await;
        let [b, c, d, _] = rig.all_but(&[leader])[..] else { unreachable!() };
        sim.network().set_topology([(leader, b), (b, c), (b, d), (c, d)]);
        sim.sleep(secs(4)).await;
        rig.propose(c, "without healing").await.unwrap();
    });
}

#[test]
fn a_half_failed_link_neither_stops_writes_nor_keeps_electing() {
    for (outward, inward) in [(true, true), (true, false), (false, true)] {
        simulate(6, async |sim| {
            let (rig, leader) = Rig::raft(&sim, 3).await;
            let [cut_off, other] = rig.all_but(&[leader])[..] else { unreachable!() };
            let term = rig.leadership(leader).term;
            for (_, from, to) in
                [(outward, leader, cut_off), (inward, cut_off, leader)].into_iter().filter(|c| c.0)
            {
                sim.network().cut_one_way(from, to);
            }
            for _ in 0..20 {
                rig.propose(other, "write").await.unwrap();
                sim.sleep(millis(500)).await;
            }
            assert_eq!(rig.leadership(other).term, term);
        });
    }
}

#[test]
fn a_follower_that_returns_does_not_unseat_the_leader() {
    simulate(7, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let (follower, before) = (rig.all_but(&[leader])[0], rig.leadership(leader));
        sim.network().isolate(follower);
        sim.sleep(secs(50)).await;
        sim.network().heal();
        rig.read(follower).await;
        rig.start(follower).await;
        rig.read(follower).await;
        assert_eq!([rig.leadership(leader), rig.leadership(follower)], [before.clone(), before]);
    });
}

#[test]
fn profiles_that_cannot_carry_raft_are_refused_with_the_reason() {
    let refusal = |toml: &str| {
        let loader = Loader::default().text("test", "[consensus]\nplugin = 'raft'");
        loader.text("test", toml).nodes(5).load().err().map(|problems| problems.to_string())
    };
    let forgetful = refusal("[transport.libp2p]\n[store]\nplugin = 'memory'").unwrap();
    assert!(forgetful.contains("outlives its process"), "{forgetful}");
    let hasty = refusal("[transport.libp2p]\n[consensus]\nheartbeat = '1ms'").unwrap();
    assert!(hasty.contains("consensus.heartbeat"), "{hasty}");
    let radio = refusal("[transport.lora]\nport = '/nowhere'").unwrap();
    assert!(radio.contains("5 voters is 8 such messages"), "{radio}");
}

#[test]
fn timers_stretch_to_fit_a_slow_link() {
    simulate(8, async |sim| {
        let mut link = Link::new(1200, 50_000);
        link.latency = millis(150);
        let cluster = floor_with(&sim, 3, &[]).link("libp2p", link).start().await;
        let leader = cluster.elect(secs(60)).await;
        let term = || cluster.node(leader).decisions().leadership().borrow().term;
        let before = term();
        sim.sleep(secs(60)).await;
        assert_eq!((cluster.leader_of(&[1, 2, 3]), term()), (Some(leader), before));
    });
}

use std::collections::BTreeSet;

use futures::future::join_all;
use muster::plugin::{Command, ConsensusError, Guarantee};
use muster_consensus_raft::SoloConfig;
use muster_testkit::Conditions;
use rand::RngExt;

use super::rig::*;
use crate::support::*;

#[test]
fn under_loss_splits_and_power_cuts_each_outcome_is_true() {
    for seed in 0..2 {
        simulate(seed, async |sim| {
            let config = raft_with(|config| config.log_entries_kept = 16);
            let (rig, _) = Rig::new(sim.hosts(3), config).settled().await;
            let conditions = Conditions::default().loss(0.05).jitter(millis(10)).repeats(0.1);
            sim.network().set_conditions(conditions);
            let client = async |client: usize| {
                let mut outcomes = Vec::new();
                while sim.elapsed() < secs(15) {
                    let text = format!("{client}/{}", outcomes.len());
                    outcomes.push((rig.propose(client % 3 + 1, &text).await, text));
                    sim.sleep(millis(150)).await;
                }
                outcomes
            };
            let faults = async {
                let mut rng = sim.rng();
                while sim.elapsed() < secs(15) {
                    let victim = rig.leadership(1).leader.map_or(2, |node| node.0.into());
                    if rng.random() {
                        sim.network().isolate(victim);
                    } else {
                        rig.host(victim).power_off();
                        rig.start(victim).await;
                    }
                    sim.sleep(millis(rng.random_range(100..1500))).await;
                    sim.network().heal();
                    sim.sleep(millis(700)).await;
                }
            };
            let (outcomes, ()) = futures::join!(join_all((0..6).map(client)), faults);

            let applied = rig.read(1).await;
            assert_eq!([rig.read(2).await, rig.read(3).await], [&applied[..], &applied[..]]);
            assert!(applied.len() > 30, "only {} were applied", applied.len());
            assert_eq!(applied.iter().collect::<BTreeSet<_>>().len(), applied.len(), "a repeat");
            for (outcome, text) in outcomes.into_iter().flatten() {
                match outcome {
                    Ok(index) => assert_eq!(applied[index as usize - 1], text),
                    Err(ConsensusError::OutcomeUnknown) => {}
                    Err(error) => assert!(!applied.contains(&text), "{text} after {error}"),
                }
            }
        });
    }
}

#[test]
fn concurrent_commands_share_syncs() {
    simulate(1, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        rig.hosts.iter().for_each(|host| host.disk().set_sync_time(millis(10)));
        for number in [leader, rig.all_but(&[leader])[0]] {
            let (took, outcomes) =
                timed(join_all((0..500).map(|_| rig.propose(number, "x")))).await;
            assert!(outcomes.iter().all(Result::is_ok) && took < millis(100), "{took:?}");
        }
    });
}

#[test]
fn the_largest_command_passes_and_a_larger_is_refused() {
    simulate(2, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let (follower, text) = (rig.all_but(&[leader])[0], "x".repeat(Command::BYTES_MAX));
        rig.propose(follower, &text).await.unwrap();
        let outcome = rig.propose(follower, &(text + "x")).await;
        assert!(matches!(outcome, Err(ConsensusError::Refused(_))));
    });
}

#[test]
fn a_snapshot_is_built_only_for_a_follower_that_needs_it() {
    simulate(3, async |sim| {
        let config = raft_with(|config| config.log_entries_kept = 8);
        let (rig, leader) = Rig::new(sim.hosts(3), config).settled().await;
        let (absent, text) = (rig.all_but(&[leader])[0], "x".repeat(30_000));
        rig.host(absent).power_off();
        for _ in 0..60 {
            rig.propose(leader, &text).await.unwrap();
            sim.sleep(millis(50)).await;
        }
        let built = || *rig.list(leader).snapshots_built.lock();
        assert_eq!(built(), 0);
        let stored = rig.host(leader).disk().bytes();
        assert!(stored < 80 * text.len(), "the log was not compacted: {stored} bytes");

        rig.start(absent).await;
        assert_eq!((rig.read(absent).await.len(), built()), (60, 1));
        sim.sleep(millis(100)).await;
        rig.host(absent).power_off();
        rig.start(absent).await;
        assert_eq!(rig.propose(absent, "next").await, Ok(61));
        assert_eq!(rig.read(absent).await.len(), 61);
    });
}

#[test]
fn a_machine_that_panics_stops_its_member_without_a_crash_loop() {
    simulate(4, async |sim| {
        let (rig, _) = Rig::raft(&sim, 1).await;
        let (_, outcome) = futures::join!(rig.propose(1, "first"), rig.propose(1, List::POISON));
        assert!(outcome.is_err());
        sim.sleep(secs(10)).await;
        assert!(rig.warns(1, "plugin-panicked") && !rig.leadership(1).quorum);
        assert_eq!(*rig.list(1).texts.lock(), ["first"]);
    });
}

#[test]
fn solo_is_final_only_alone_and_survives_power_cuts_and_a_full_disk() {
    simulate(5, async |sim| {
        let (rig, _) = Rig::new(sim.hosts(1), SoloConfig::default()).settled().await;
        for index in 1..=3 {
            assert_eq!(rig.propose(1, "kept").await, Ok(index));
            rig.host(1).power_off();
            rig.start(1).await;
        }
        assert_eq!(rig.read(1).await.len(), 3);

        rig.host(1).disk().set_full(true);
        assert_eq!(rig.propose(1, "late").await, Err(ConsensusError::OutcomeUnknown));
        let refusal = rig.propose(1, "refused").await.unwrap_err();
        assert!(refusal.to_string().contains("disk is full"), "{refusal}");
        rig.host(1).disk().set_full(false);
        sim.sleep(secs(1)).await;
        assert_eq!(rig.read(1).await[3..], ["late"]);

        let solo = rig.consensus(1);
        assert_eq!(solo.guarantee(), Guarantee::Linearizable);
        solo.regroup([1, 2].map(muster::NodeId).into());
        assert_eq!(solo.guarantee(), Guarantee::Provisional);
    });
}

#[test]
fn news_of_a_commit_travels_with_the_next_entries_unless_a_proposer_waits_for_it() {
    simulate(1, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let delay = millis(3);
        sim.network().set_conditions(Conditions::default().delay(delay));
        let before = sim.network().traffic().frames;
        for _ in 0..100 {
            rig.propose(leader, "a").await.unwrap();
            sim.sleep(millis(1)).await;
        }
        // An append and its answer for each follower, and heartbeats.
        let frames = sim.network().traffic().frames - before;
        assert!((400..550).contains(&frames), "{frames} frames");

        let (direct, _) = timed(rig.propose(leader, "b")).await;
        sim.sleep(millis(50)).await;
        let (forwarded, _) = timed(rig.propose(leader % 3 + 1, "c")).await;
        let (hop, _) = timed(sim.sleep(delay)).await;
        assert!(forwarded <= direct + 2 * hop + millis(2), "{forwarded:?} and {direct:?}");
    });
}

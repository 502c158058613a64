use muster::plugin::{Batch, ConsensusError};
use muster_consensus_raft::recovery::{order_refound, order_rejoin};

use super::rig::*;
use crate::support::*;

async fn leave_order(rig: &Rig, number: usize, order: fn(u8, &mut Batch)) {
    let mut batch = Batch::new();
    order(0, &mut batch);
    rig.host(number).crash();
    rig.host(number).disk().open().commit(batch).await.unwrap();
}

#[derive(Clone, Copy, PartialEq)]
enum Loss {
    Wipe,
    /// An image from before the node's last start.
    OldImage,
    /// A backup from the same run, which no peer in reach can tell from the disk.
    Restore,
}

/// Commits on A and B alone, takes B's past and stops A. B and C must then not form a quorum.
fn never_votes_after(loss: Loss) {
    simulate(1, async |sim| {
        let (rig, a) = Rig::raft(&sim, 3).await;
        let [b, c] = rig.all_but(&[a])[..] else { unreachable!() };
        let image = rig.host(b).disk().image();
        if loss == Loss::OldImage {
            rig.start(b).await;
            sim.sleep(secs(2)).await;
        }
        sim.network().isolate(c);
        rig.propose(a, "precious").await.unwrap();
        rig.host(a).power_off();
        rig.host(b).power_off();
        match loss {
            Loss::Wipe => rig.host(b).disk().wipe(),
            Loss::OldImage | Loss::Restore => rig.host(b).disk().restore(&image),
        }
        if loss == Loss::Restore {
            leave_order(&rig, b, order_rejoin).await;
        }
        sim.network().heal();
        rig.start(b).await;
        sim.sleep(secs(10)).await;
        assert_eq!(rig.propose(c, "usurper").await, Err(ConsensusError::NoQuorum));
        assert!(rig.warns(b, "raft-rejoining"));

        rig.start(a).await;
        assert_eq!(rig.read(b).await, ["precious"]);
        sim.until("three voters", secs(5), || rig.voters(b).len() == 3).await;
        sim.sleep(secs(1)).await;
        assert!(!rig.warns(b, "raft-rejoining"));
        rig.host(a).power_off();
        rig.elect(&[b, c]).await;
        assert_eq!(rig.read(c).await, ["precious"]);
    });
}

#[test]
fn a_wiped_voter_never_votes_on_its_lost_past_and_returns_by_itself() {
    never_votes_after(Loss::Wipe);
}

#[test]
fn a_voter_on_an_old_disk_image_never_votes_on_its_lost_past() {
    never_votes_after(Loss::OldImage);
}

#[test]
fn a_restored_voter_never_votes_on_its_lost_past() {
    never_votes_after(Loss::Restore);
}

#[test]
fn the_leader_notices_an_image_that_lacks_acknowledged_entries() {
    simulate(2, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let [follower, other] = rig.all_but(&[leader])[..] else { unreachable!() };
        let image = rig.host(follower).disk().image();
        rig.propose(follower, "forgotten").await.unwrap();
        sim.sleep(millis(100)).await;
        rig.host(follower).power_off();
        rig.host(follower).disk().restore(&image);
        rig.start(follower).await;
        sim.until("a new life", secs(5), || rig.warns(follower, "raft-rejoining")).await;
        assert_eq!(rig.read(follower).await, rig.read(other).await);
    });
}

#[test]
fn wiped_founders_drop_what_they_decided_among_themselves() {
    simulate(8, async |sim| {
        let config = raft_with(|config| (config.voters, config.replace_after) = (3, secs(1)));
        let (rig, _) = Rig::new(sim.hosts(5), config).settled().await;
        rig.propose(3, "real").await.unwrap();
        for founder in [1, 2] {
            rig.host(founder).power_off();
            rig.host(founder).disk().wipe();
            sim.sleep(secs(4)).await;
        }
        sim.network().split(&[&[1, 2]]);
        rig.start(1).await;
        rig.start(2).await;
        rig.propose(rig.elect(&[1, 2]).await, "false").await.unwrap();

        sim.network().heal();
        rig.elect(&rig.all()).await;
        for number in rig.all() {
            assert_eq!(rig.read(number).await, ["real"]);
        }
    });
}

#[test]
fn every_acknowledged_command_survives_a_power_cut_of_all_nodes() {
    simulate(3, async |sim| {
        let (rig, _) = Rig::raft(&sim, 3).await;
        for count in 1..=6 {
            rig.propose(count % 3 + 1, "kept").await.unwrap();
            rig.hosts.iter().for_each(|host| host.power_off());
            for number in rig.all() {
                rig.start(number).await;
            }
            assert_eq!(rig.read(count % 3 + 1).await.len(), count);
            assert!(rig.all().iter().all(|number| !rig.warns(*number, "raft-rejoining")));
        }
    });
}

#[test]
fn a_leader_whose_disk_fills_hands_over_and_catches_up_by_snapshot_once_there_is_space() {
    simulate(4, async |sim| {
        let config = raft_with(|config| config.log_entries_kept = 4);
        let (rig, full) = Rig::new(sim.hosts(3), config).settled().await;
        let others = rig.all_but(&[full]);
        rig.host(full).disk().set_full(true);
        for _ in 0..30 {
            rig.propose(others[0], "write").await.unwrap();
            sim.sleep(millis(100)).await;
        }
        rig.elect(&others).await;
        let refusal = rig.propose(full, "refused").await.unwrap_err();
        assert!(refusal.to_string().contains("disk is full"), "{refusal}");

        // Room for the log but not for the snapshot, then a restart on the full disk.
        rig.host(full).disk().set_capacity(rig.host(full).disk().bytes() + 200);
        sim.sleep(secs(3)).await;
        rig.start(full).await;
        sim.sleep(secs(3)).await;
        rig.host(full).disk().set_full(false);
        assert_eq!(rig.read(full).await.len(), 30);
        assert_eq!(rig.propose(full, "again").await, Ok(31));
    });
}

#[test]
fn nothing_is_acknowledged_while_most_disks_are_full() {
    simulate(5, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let fill = |full| {
            rig.all_but(&[leader]).iter().for_each(|n| rig.host(*n).disk().set_full(full));
        };
        fill(true);
        assert_eq!(rig.propose(leader, "unsure").await, Err(ConsensusError::OutcomeUnknown));
        fill(false);
        rig.read(leader).await;
        rig.propose(leader, "sure").await.unwrap();
    });
}

#[test]
fn one_survivor_founds_the_group_anew_and_the_others_give_way_to_it() {
    simulate(6, async |sim| {
        let (rig, leader) = Rig::raft(&sim, 3).await;
        let [survivor, other] = rig.all_but(&[leader])[..] else { unreachable!() };
        rig.propose(survivor, "kept").await.unwrap();
        rig.host(survivor).power_off();
        let lost = rig.propose(leader, "lost").await.unwrap();
        rig.host(leader).power_off();
        rig.host(other).power_off();

        leave_order(&rig, survivor, order_refound).await;
        rig.start(survivor).await;
        assert!(rig.propose(survivor, "new").await.unwrap() > lost, "fencing numbers must grow");

        rig.host(other).disk().wipe();
        for number in [leader, other] {
            rig.start(number).await;
        }
        sim.until("three voters", secs(10), || rig.voters(survivor).len() == 3).await;
        for number in rig.all() {
            assert_eq!(rig.read(number).await, ["kept", "new"]);
        }
    });
}

#[test]
fn two_recoveries_apart_are_reported_and_not_mixed() {
    simulate(7, async |sim| {
        let (rig, _) = Rig::raft(&sim, 2).await;
        sim.network().isolate(1);
        for number in [1, 2] {
            leave_order(&rig, number, order_refound).await;
            rig.start(number).await;
            rig.propose(number, &format!("by {number}")).await.unwrap();
        }
        sim.network().heal();
        sim.until("a warning", secs(10), || rig.warns(1, "raft-divided")).await;
        assert_eq!([rig.read(1).await, rig.read(2).await], [["by 1"], ["by 2"]]);

        leave_order(&rig, 2, order_refound).await;
        rig.start(2).await;
        sim.until("two voters", secs(10), || rig.voters(2).len() == 2).await;
        assert_eq!(rig.read(1).await, ["by 2"]);
    });
}

#[test]
fn a_leader_that_is_heard_of_before_it_is_met_keeps_its_past() {
    for seed in 0..6 {
        simulate(seed, async |sim| {
            let (rig, old) = Rig::raft(&sim, 3).await;
            let others = rig.all_but(&[old]);
            sim.network().isolate(old);
            for number in &others {
                rig.start(*number).await;
            }
            let new = rig.elect(&others).await;
            sim.network().heal();
            sim.network().cut(old, new);
            for step in 0..300 {
                assert!(!rig.warns(new, "raft-rejoining"), "seed {seed}");
                sim.sleep(millis(10)).await;
                if step == 200 {
                    sim.network().heal();
                }
            }
        });
    }
}

#[test]
fn a_snapshot_that_cannot_be_read_is_reported() {
    simulate(9, async |sim| {
        let config = raft_with(|config| config.log_entries_kept = 4);
        let (rig, leader) = Rig::new(sim.hosts(3), config).settled().await;
        let behind = rig.all_but(&[leader])[0];
        *rig.list(behind).refuses_snapshots.lock() = true;
        sim.network().isolate(behind);
        for _ in 0..30 {
            rig.propose(leader, "write").await.unwrap();
            sim.sleep(millis(100)).await;
        }
        sim.network().heal();
        sim.until("a warning", secs(20), || rig.warns(behind, "raft-failed")).await;
        *rig.list(behind).refuses_snapshots.lock() = false;
        assert_eq!(rig.read(behind).await.len(), 30);
    });
}

/// A copy of a voter that runs beyond a split gives both sides a quorum.
#[test]
fn a_history_that_forked_is_reported_and_dropped() {
    for seed in 0..8 {
        simulate(seed, async |sim| {
            let (rig, a) = Rig::raft(&sim, 3).await;
            let [b, copied] = rig.all_but(&[a])[..] else { unreachable!() };
            let copy = rig.host(copied).disk().image();
            sim.network().isolate(b);
            for _ in 0..3 {
                rig.propose(a, "one side").await.unwrap();
            }
            rig.host(copied).power_off();
            rig.host(copied).disk().restore(&copy);
            sim.network().heal();
            sim.network().isolate(a);
            rig.start(copied).await;
            let leader = rig.elect(&[b, copied]).await;
            for _ in 0..5 {
                rig.propose(leader, "the other").await.unwrap();
            }
            // Or it might expose the copy too, by what that once acknowledged, and leave no quorum.
            rig.host(a).crash();
            rig.start(a).await;
            sim.network().heal();
            sim.until("a warning", secs(10), || rig.warns(a, "raft-forked")).await;
            assert_eq!(rig.read(a).await, ["the other"; 5]);
        });
    }
}

use muster::identity::Role;
use muster::plugin::Group;
use muster_consensus_raft::RaftConfig;

use super::rig::*;
use crate::support::*;

#[test]
fn a_site_that_loses_three_voters_one_after_another_keeps_its_quorum() {
    simulate(1, async |sim| {
        let hosts = sim.hosts_with(9, |subject| {
            subject.role = if subject.id.0 == 2 { Role::Passing } else { Role::Resident };
        });
        let (rig, mut leader) = Rig::new(hosts, RaftConfig::default()).settled().await;
        assert_eq!(rig.voters(leader), [1, 3, 4, 5, 6]);
        let mut dead = Vec::new();
        for _ in 0..3 {
            rig.host(leader).power_off();
            dead.push(leader);
            sim.sleep(secs(7)).await;
            leader = rig.elect(&rig.all_but(&dead)).await;
            rig.propose(2, "still deciding").await.unwrap();
        }
        assert_eq!(rig.voters(leader), rig.all_but(&[&dead[..], &[2]].concat()));

        let before = rig.leadership(leader);
        rig.start(dead[0]).await;
        assert_eq!(rig.read(dead[0]).await.len(), 3);
        assert_eq!(rig.leadership(leader), before);
    });
}

#[test]
fn each_region_has_a_seat_that_moves_when_its_holder_dies() {
    simulate(2, async |sim| {
        let hosts = sim.hosts_with(6, |node| node.region = format!("r{}", node.id.0.div_ceil(2)));
        let mut rig = Rig::new(hosts, RaftConfig::default());
        rig.group = rig.group.with_voters(3);
        let (rig, _) = rig.settled().await;
        assert_eq!(rig.voters(2), [1, 3, 5]);
        rig.host(3).power_off();
        sim.until("the seat to move", secs(10), || rig.voters(2) == [1, 4, 5]).await;
    });
}

#[test]
fn nodes_that_are_enrolled_later_join_and_removed_ones_leave() {
    simulate(3, async |sim| {
        let mut rig = Rig::new(sim.hosts(5), raft_with(|config| config.voters = 4));
        let everyone = rig.group.clone();
        rig.group = Group::new(0, everyone.nodes.iter().copied().take(3));
        let (mut rig, leader) = rig.settled().await;
        rig.propose(leader, "early").await.unwrap();

        rig.group = everyone;
        for newcomer in [4, 5] {
            rig.start(newcomer).await;
        }
        (1..=3).for_each(|number| rig.consensus(number).regroup(rig.group.nodes.clone()));
        assert_eq!([rig.read(4).await, rig.read(5).await], [["early"], ["early"]]);
        sim.until("a fourth voter", secs(5), || rig.voters(leader).len() == 4).await;

        rig.group.nodes.remove(&rig.host(leader).id());
        (1..=5).for_each(|number| rig.consensus(number).regroup(rig.group.nodes.clone()));
        let rest = rig.all();
        sim.until("the others to vote", secs(10), || rig.voters(rest[0]) == rest).await;
        rig.propose(rig.elect(&rest).await, "late").await.unwrap();
        assert_eq!(*rig.list(leader).texts.lock(), ["early"]);
    });
}

#[test]
fn the_leaders_idle_traffic_does_not_grow_with_its_learners() {
    let idle_frames = |nodes| {
        simulate(4, async |sim| {
            let (rig, leader) = Rig::raft(&sim, nodes).await;
            let before = sim.network().traffic_from(leader);
            sim.sleep(secs(10)).await;
            assert_eq!(rig.elect(&rig.all()).await, leader);
            (sim.network().traffic_from(leader) - before).frames
        })
    };
    let (few, many) = (idle_frames(10), idle_frames(30));
    assert!(many * 10 <= few * 11, "{few} frames with 5 learners, {many} with 25");
}

#[test]
fn a_learner_that_is_cut_off_stops_naming_the_leader() {
    simulate(5, async |sim| {
        let cluster = floor_with(&sim, 8, &["consensus.voters=1"]).start().await;
        cluster.elect(secs(5)).await;
        sim.network().isolate(8);
        sim.until("no leader", secs(5), || cluster.leader_of(&[1, 8]).is_none()).await;
        sim.sleep(secs(5)).await;
        sim.network().heal();
        cluster.elect(secs(5)).await;
    });
}

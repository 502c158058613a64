use muster::net::ChannelId;
use muster::plugin::MemberState::{Alive, Dead, Left};
use muster::plugin::{MembershipPlugin, MembershipSetup, TransportPlugin};
use muster::{Bytes, Lane, net::LinkId};
use muster_membership::BeaconConfig;
use muster_testkit::{Conditions, Sim};
use muster_transport_lora::LoraConfig;

use super::Fleet;
use crate::support::*;

/// Six nodes in a line.
async fn line(sim: &Sim) -> Fleet<BeaconConfig> {
    sim.network().set_topology((1..6).map(|node| (node, node + 1)));
    let fleet = Fleet::start(sim.hosts(6), BeaconConfig::default(), LoraConfig::default().link());
    let fleet = fleet.await;
    sim.until("all are alive", secs(60), || fleet.is_whole()).await;
    fleet
}

#[test]
fn a_death_and_a_restart_are_seen_five_hops_away() {
    simulate(1, async |sim| {
        let mut fleet = line(&sim).await;
        sim.sleep(secs(3600)).await;
        fleet.host(6).power_off();
        sim.until("the death", secs(900), || fleet.see(1..=5, 6..=6, Dead)).await;
        assert_eq!(sim.within(secs(3600), || !fleet.see(1..=5, 6..=6, Dead)).await, None);
        fleet.restart(6).await;
        sim.until("its neighbour hears it", secs(3), || fleet.state(5, 6) == Alive).await;
        sim.until("all hear of it", secs(20), || fleet.is_whole()).await;
    });
}

#[test]
fn a_goodbye_spreads_and_a_restart_undoes_it() {
    simulate(2, async |sim| {
        let mut fleet = line(&sim).await;
        sim.sleep(secs(600)).await;
        fleet.detectors[&6].leave().await;
        sim.until("the goodbye", secs(120), || fleet.see(1..=5, 6..=6, Left)).await;
        fleet.restart(6).await;
        sim.until("its return", secs(60), || fleet.is_whole()).await;
        assert_eq!(sim.within(secs(3600), || !fleet.is_whole()).await, None);
    });
}

#[test]
fn six_hours_of_loss_and_a_pause_kill_nobody_else() {
    simulate(3, async |sim| {
        let fleet =
            Fleet::start(sim.hosts(6), BeaconConfig::default(), LoraConfig::default().link());
        let fleet = fleet.await;
        sim.network().set_conditions(Conditions::default().loss(0.2));
        sim.sleep(secs(6 * 3600)).await;
        fleet.host(1).pause();
        sim.sleep(secs(3600)).await;
        fleet.host(1).resume();
        sim.until("its return", secs(300), || fleet.is_whole()).await;
        assert_eq!(
            (1..=6).map(|node| fleet.verdicts(node)).collect::<Vec<_>>(),
            [0, 1, 1, 1, 1, 1]
        );
    });
}

#[test]
fn any_frame_is_a_sign_of_life() {
    simulate(4, async |sim| {
        let (hosts, link) = (sim.hosts(2), LoraConfig::default().link());
        let (context, _, messenger) = hosts[0].connect(link).await;
        let setup = MembershipSetup::new(context, messenger);
        let members = BeaconConfig::default().build(setup).await.unwrap().members();
        let (_, _, talker) = hosts[1].connect(link).await;
        let (channel, _inbox) = talker.open(ChannelId::application(0)).unwrap();
        for _ in 0..50 {
            channel.broadcast(LinkId(0), Lane::Control, Bytes::from("no beacon")).unwrap();
            sim.sleep(secs(20)).await;
            assert_eq!(members.borrow()[&hosts[1].id()], Alive);
        }
    });
}

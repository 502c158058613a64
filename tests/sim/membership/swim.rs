use muster::identity::Role;
use muster::plugin::MemberState::{Alive, Dead, Left};
use muster_membership::SwimConfig;
use muster_testkit::{Conditions, Host, Sim};
use rand::RngExt;

use super::Fleet;
use crate::support::*;

async fn settled(sim: &Sim, hosts: Vec<Host>) -> Fleet<SwimConfig> {
    let fleet = Fleet::start(hosts, SwimConfig::default(), LAN).await;
    sim.until("all are alive", secs(5), || fleet.is_whole()).await;
    sim.sleep(millis(sim.rng().random_range(3000..4000))).await;
    fleet
}

#[test]
fn all_of_five_see_a_death_within_two_and_a_half_seconds() {
    for seed in 0..20 {
        simulate(seed, async |sim| {
            let fleet = settled(&sim, sim.hosts(5)).await;
            // A frozen process closes no connection, so only silence gives it away.
            if seed % 2 == 0 {
                fleet.host(5).pause()
            } else {
                fleet.host(5).power_off()
            }
            sim.until("the death", millis(2500), || fleet.see(1..=4, 5..=5, Dead)).await;
            assert!((1..=4).all(|observer| fleet.verdicts(observer) == 1));
        });
    }
}

#[test]
fn two_starved_nodes_get_none_of_the_other_eight_declared_dead() {
    simulate(13, async |sim| {
        let (fleet, mut rng) = (settled(&sim, sim.hosts(10)).await, sim.rng());
        while sim.elapsed() < secs(300) {
            let starved = fleet.host(rng.random_range(9..=10));
            let (stall, run) = (rng.random_range(100..4000), rng.random_range(1..300));
            let running = starved.is_running();
            if running {
                starved.pause()
            } else {
                starved.resume()
            }
            let convicted = || (1..=10).any(|by| (1..=8).any(|of| fleet.state(by, of) == Dead));
            let wait = millis(if running { stall } else { run });
            assert_eq!(sim.within(wait, convicted).await, None);
        }
    });
}

#[test]
fn a_node_that_was_paused_for_a_minute_convicts_nobody() {
    simulate(14, async |sim| {
        let fleet = settled(&sim, sim.hosts(5)).await;
        fleet.host(1).pause();
        sim.sleep(secs(60)).await;
        fleet.host(1).resume();
        sim.until("its return", secs(1), || fleet.is_whole()).await;
        sim.sleep(secs(10)).await;
        assert_eq!(fleet.verdicts(1), 0);
    });
}

#[test]
fn old_packets_that_trickle_in_do_not_put_a_death_off() {
    simulate(14, async |sim| {
        // A link without connections, on which n5's last frames come late, and twice.
        let mut link = LAN;
        link.authenticates = false;
        let fleet = Fleet::start(sim.hosts(5), SwimConfig::default(), link).await;
        sim.until("all are alive", secs(10), || fleet.is_whole()).await;
        for other in 1..=4 {
            let late = Conditions::default().jitter(secs(20)).repeats(1.0);
            sim.network().set_conditions_between(5, other, late);
        }
        sim.sleep(millis(600)).await;
        fleet.host(5).pause();
        sim.until("the death", millis(2500), || fleet.see(1..=4, 5..=5, Dead)).await;
        assert_eq!(sim.within(secs(25), || !fleet.see(1..=4, 5..=5, Dead)).await, None);
    });
}

#[test]
fn a_healed_split_is_seen_within_two_seconds() {
    simulate(1, async |sim| {
        let fleet = settled(&sim, sim.hosts(5)).await;
        sim.network().split(&[&[1, 2]]);
        let apart = || fleet.see(1..=2, 3..=5, Dead) && fleet.see(3..=5, 1..=2, Dead);
        sim.until("the split", secs(4), apart).await;
        sim.sleep(secs(600)).await;
        sim.network().heal();
        sim.until("the heal", secs(2), || fleet.is_whole()).await;
    });
}

#[test]
fn a_passing_node_that_vanishes_has_left() {
    simulate(1, async |sim| {
        let roles = [Role::Resident, Role::Resident, Role::Passing];
        let hosts = sim.hosts_with(3, |it| it.role = roles[usize::from(it.id.0) - 1]);
        let mut fleet = settled(&sim, hosts).await;
        fleet.host(3).power_off();
        sim.until("its going", secs(3), || fleet.see(1..=2, 3..=3, Left)).await;
        fleet.restart(3).await;
        sim.until("its return", secs(2), || fleet.see(1..=3, 1..=3, Alive)).await;
        assert_eq!(fleet.verdicts(1) + fleet.verdicts(2), 0);
    });
}

#[test]
fn idle_traffic_is_small_and_flat_from_twenty_to_a_hundred_nodes() {
    let bytes_a_second = |nodes: usize| {
        simulate(1, async |sim| {
            let chords = |node| [1, 4, 13].map(|step| (node, (node + step - 1) % nodes + 1));
            sim.network().set_topology((1..=nodes).flat_map(chords));
            let _fleet = settled(&sim, sim.hosts(nodes)).await;
            sim.sleep(secs(10)).await;
            let before = sim.network().traffic();
            sim.sleep(secs(32)).await;
            (sim.network().traffic() - before).bytes / 32 / nodes as u64
        })
    };
    let (small, large) = (bytes_a_second(20), bytes_a_second(100));
    println!("a node sends {small} bytes a second among 20, and {large} among 100");
    assert!(small < 200 && large <= small * 5 / 4);
}

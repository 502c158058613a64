//! Nodes whose wall clocks are wrong.

use std::time::Duration;

use muster::Priority;
use muster::facts::Collection;
use muster::plugin::MemberState;
use muster_testkit::{Cluster, Sim};

use crate::support::*;

const NOTES: Collection = Collection::new("N", Priority::Mission);
const YEAR: Duration = secs(365 * 86_400);

async fn write(cluster: &Cluster, number: usize, key: &str, value: &'static str) {
    cluster.node(number).facts().write(NOTES.change(key).set("v", value)).await.unwrap();
    cluster.sim().sleep(secs(3)).await;
}

/// Waits until every node shows these values, and checks that they then stay.
async fn expect(cluster: &Cluster, values: &[(&str, &str)]) {
    let shows = |number: usize, (key, value): &(&str, &str)| {
        let record = cluster.node(number).facts().record(&NOTES, key);
        record.is_some_and(|record| record.latest("v").unwrap().value() == value.as_bytes())
    };
    let all = || cluster.running().into_iter().all(|n| values.iter().all(|pair| shows(n, pair)));
    cluster.sim().until(&format!("all show {values:?}"), secs(20), all).await;
    cluster.sim().sleep(secs(10)).await;
    assert!(all() && cluster.agree(&cluster.running()), "{values:?} did not last");
}

fn error(cluster: &Cluster, number: usize) -> Duration {
    cluster.node(number).context().clock().now().abs_diff(cluster.host(number).clock().true_time())
}

#[track_caller]
fn assert_true_time(cluster: &Cluster) {
    for number in cluster.running() {
        assert!(error(cluster, number) < millis(100), "n{number}: {:?}", error(cluster, number));
    }
}

fn skew_warnings(cluster: &Cluster, number: usize) -> String {
    let warnings = cluster.node(number).status().warnings.into_iter();
    warnings.filter(|warning| warning.code == "clock-skew").map(|it| it.message + "\n").collect()
}

/// Starts nodes that cannot reach each other, with these wall clocks. `None` is the true time.
async fn apart(sim: &Sim, walls: &[Option<Duration>]) -> Cluster {
    let cluster = floor_with(sim, walls.len(), &[]).build();
    for (number, wall) in (1..).zip(walls) {
        sim.network().isolate(number);
        wall.inspect(|wall| cluster.host(number).clock().set(*wall));
        cluster.restart(number).await;
    }
    cluster
}

fn ahead() -> Option<Duration> {
    Some(muster_testkit::HostClock::START + 10 * YEAR)
}

#[test]
fn a_node_that_reboots_in_1970_joins_and_its_edits_count() {
    for all_at_zero in [false, true] {
        simulate(1, async |sim| {
            let cluster = floor(&sim, 3).await;
            write(&cluster, 1, "own", "first").await;
            for number in if all_at_zero { 1..=3 } else { 1..=1 } {
                cluster.host(number).power_off();
            }
            for number in (1..=3).filter(|number| !cluster.host(*number).is_running()) {
                cluster.host(number).clock().set(Duration::ZERO);
                cluster.restart(number).await;
            }
            write(&cluster, 1, "own", "second").await;
            expect(&cluster, &[("own", "second")]).await;
            assert_eq!(cluster.node(1).status().clock.dated, !all_at_zero);
            assert_eq!(skew_warnings(&cluster, 2).contains("n1 is 56 years behind"), !all_at_zero);

            sim.network().split(&[&[1]]);
            write(&cluster, 2, "shared", "earlier").await;
            write(&cluster, 1, "shared", "later").await;
            sim.network().heal();
            expect(&cluster, &[("shared", "later")]).await;

            let mut members = cluster.node(2).members();
            members.mark_unchanged();
            cluster.host(1).clock().correct();
            sim.sleep(secs(70)).await;
            assert!(!members.has_changed().unwrap());
            assert!(members.borrow().values().all(|state| *state == MemberState::Alive));
            assert_true_time(&cluster);
            assert_eq!(skew_warnings(&cluster, 1).matches("n1").count(), 0);
            expect(&cluster, &[("own", "second"), ("shared", "later")]).await;
        });
    }
}

#[test]
fn writes_made_apart_are_ordered_by_true_time_whatever_the_clocks_said() {
    let (zero, right) = (Some(Duration::ZERO), None);
    for walls in
        [&[ahead(), right][..], &[zero, right], &[ahead(), zero, right], &[ahead(), right, right]]
    {
        simulate(2, async |sim| {
            let cluster = apart(&sim, walls).await;
            write(&cluster, 1, "a", "n1, earlier").await;
            write(&cluster, 2, "a", "n2, later").await;
            write(&cluster, 2, "b", "n2, earlier").await;
            write(&cluster, 1, "b", "n1, later").await;
            sim.network().heal();
            expect(&cluster, &[("a", "n2, later"), ("b", "n1, later")]).await;
            assert_true_time(&cluster);
            for number in cluster.numbers() {
                assert!(skew_warnings(&cluster, number).contains("the clock of n1 is"));
            }
            cluster.restart(2).await;
            let record = cluster.node(2).facts().record(&NOTES, "a").unwrap();
            assert_eq!(record.latest("v").unwrap().value(), b"n2, later");
        });
    }
}

#[test]
fn a_node_ten_years_ahead_drags_nobody_even_for_a_moment() {
    simulate(3, async |sim| {
        let cluster = apart(&sim, &[ahead(), None, None]).await;
        write(&cluster, 1, "a", "from the future").await;
        sim.network().heal();
        for _ in 0..1000 {
            sim.sleep(millis(10)).await;
            assert!(error(&cluster, 2).max(error(&cluster, 3)) < millis(100));
        }
        assert!(skew_warnings(&cluster, 2).contains("n1 is 10 years ahead"));
        write(&cluster, 2, "b", "today").await;
        let record = cluster.node(2).facts().record(&NOTES, "b").unwrap();
        assert!(
            record.latest("v").unwrap().timestamp().to_unix() < cluster.host(2).clock().true_time()
        );
    });
}

#[test]
fn future_stamps_that_their_writer_never_corrects_are_quarantined() {
    for nodes in [2, 3] {
        simulate(4, async |sim| {
            let cluster = apart(&sim, &[ahead(), None, None][..nodes]).await;
            write(&cluster, 1, "a", "from the future").await;
            write(&cluster, 1, "b", "unopposed").await;
            write(&cluster, 2, "a", "today").await;
            cluster.host(1).power_off();
            cluster.host(1).clock().correct();
            cluster.restart(1).await;
            sim.network().heal();
            expect(&cluster, &[("a", "today"), ("b", "unopposed")]).await;
            assert_true_time(&cluster);
            assert!(
                skew_warnings(&cluster, 2).contains("n1 stamped writes with a time in the future")
            );
            write(&cluster, 1, "a", "corrected").await;
            expect(&cluster, &[("a", "corrected")]).await;
        });
    }
}

#[test]
fn mesh_time_stays_within_its_error_bound_over_slow_uneven_links() {
    simulate(5, async |sim| {
        let cluster = floor_with(&sim, 5, &[]).build();
        sim.network().set_topology([(1, 2), (2, 3), (3, 4), (4, 5)]);
        let conditions = muster_testkit::Conditions::default().jitter(millis(40)).loss(0.05);
        sim.network().set_conditions(conditions);
        cluster.host(1).clock().set_drift(80.0);
        for number in 1..=5 {
            if number > 1 {
                cluster.host(number).clock().set(secs(number as u64 * 100));
            }
            cluster.restart(number).await;
        }
        for _ in 0..6 {
            sim.sleep(secs(45)).await;
            let root = cluster.node(1).context().clock().now();
            for node in (2..=5).map(|number| cluster.node(number)) {
                let (clock, status) = (node.context().clock(), node.status().clock);
                // The root itself takes up its wall clock's drift only every half minute.
                assert!(clock.now().abs_diff(root) <= clock.error() + millis(3), "{status:?}");
                assert!(clock.error() < millis(250) && status.source == "n1", "{status:?}");
            }
        }
    });
}

#[test]
fn a_clock_left_alone_is_trusted_only_for_the_trust_window() {
    simulate(6, async |sim| {
        let cluster = floor_with(&sim, 3, &["clock.drift_ppm=10000"]).start().await;
        sim.sleep(secs(5)).await;
        sim.network().isolate(1);
        sim.sleep(secs(110)).await;
        let [alone, together] = [1, 2].map(|number| cluster.node(number).status().clock);
        assert_eq!(
            (alone.trust_window_seconds, alone.trusted, together.trusted),
            (100, false, true)
        );
        sim.network().heal();
        sim.until("n1 is trusted", secs(10), || cluster.node(1).status().clock.trusted).await;
    });
}

#[test]
fn radios_learn_the_time_from_one_set_clock_and_outvote_a_fast_one() {
    simulate(7, async |sim| {
        let radios = muster_transport_lora::emulator::Radios::new(&sim);
        let cluster =
            radios.equip(Cluster::builder(sim.hosts(5), profile("radio-team", &[]))).build();
        for (number, wall) in
            [(1, ahead()), (2, None), (3, Some(secs(0))), (4, Some(secs(900))), (5, Some(secs(9)))]
        {
            wall.inspect(|wall| cluster.host(number).clock().set(*wall));
            cluster.restart(number).await;
        }
        let settled = || (1..=5).all(|number| error(&cluster, number) < secs(2));
        sim.until("all have the time", secs(300), settled).await;
        sim.sleep(secs(3600)).await;
        assert!(settled());
        assert!(skew_warnings(&cluster, 1).contains("n1 is 10 years ahead"));
    });
}

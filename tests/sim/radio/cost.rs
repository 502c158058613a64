//! What things cost on the air.

use muster_rescue::Amendment;
use tokio::time::Instant;

use super::*;

#[test]
fn a_survivor_takes_one_frame_of_80_bytes_and_a_new_triage_one_of_60() {
    simulate(1, async |sim| {
        let (cluster, radios) = team(&sim, 3).await;
        sim.sleep(HOUR / 2).await;
        // The last frame that the writer sent before all knew must have held the whole write.
        let frames_of = |station, start| {
            let sent = radios.air().transmissions_since(start).into_iter();
            sent.filter(|it| it.station == station).map(|it| it.bytes.len()).collect::<Vec<_>>()
        };
        let start = Instant::now();
        let id = report(&cluster, 1).await;
        sim.until("the report", secs(3), || all_know(&cluster, &id)).await;
        let new = frames_of(1, start);
        sim.sleep(secs(300)).await;

        let (start, rescue) = (Instant::now(), cluster.app::<Rescue>(2));
        rescue.amend(&id, Amendment::triage(Triage::Delayed)).await.unwrap();
        let triage = |node| cluster.app::<Rescue>(node).survivor(&id).unwrap().triage;
        sim.until("the change", secs(3), || [1, 3].map(triage) == [Triage::Delayed; 2]).await;
        let changed = frames_of(2, start);
        println!("on air, a survivor takes {new:?} bytes and a new triage {changed:?}");
        assert!(matches!((&new[..], &changed[..]), ([..=80], [..=60])));
    });
}

#[test]
fn twelve_idle_nodes_use_at_most_three_percent_of_the_channel() {
    simulate(1, async |sim| {
        let start = Instant::now();
        let (cluster, radios) = team(&sim, 12).await;
        report(&cluster, 1).await;
        sim.sleep(HOUR / 6).await;
        println!("the first ten minutes take {:.2} %", radios.air().load_since(start) * 100.0);
        let start = Instant::now();
        sim.sleep(HOUR).await;
        let load = radios.air().load_since(start);
        println!("twelve idle nodes take {:.2} % of the channel", load * 100.0);
        assert!(load <= 0.03 && is_whole(&cluster) && cluster.agree(&cluster.running()));
    });
}

#[test]
fn one_report_among_twelve_sets_off_no_storm() {
    simulate(2, async |sim| {
        let (cluster, radios) = team(&sim, 12).await;
        sim.sleep(HOUR / 3).await;
        let start = Instant::now();
        let id = report(&cluster, 5).await;
        sim.sleep(secs(60)).await;
        let sent = radios.air().transmissions_since(start);
        let copies = sent.iter().filter(|frame| frame.bytes.len() >= 60).count();
        println!("the minute after a report: {} frames, {copies} of its size", sent.len());
        assert!(all_know(&cluster, &id));
        assert!(copies <= 6, "a flood would send it twelve times");
        assert!(radios.air().load_since(start) < 0.1);
    });
}

#[test]
fn a_flood_of_reports_with_power_cuts_keeps_to_the_duty_limit_and_loses_nothing() {
    simulate(3, async |sim| {
        let (cluster, radios) = team(&sim, 2).await;
        for _ in 0..6 {
            for _ in 0..500 {
                report(&cluster, 1).await;
            }
            sim.sleep(HOUR / 12).await;
            cluster.host(1).power_off();
            cluster.host(1).clock().step_forward(HOUR * 24);
            cluster.restart(1).await;
        }
        let took = cluster.converge(HOUR * 6).await + HOUR / 2;
        let fullest = radios.air().peak_airtime(1, HOUR);
        println!(
            "3,000 reports cross in {took:.0?}; the fullest hour has {fullest:.1?} of airtime"
        );
        assert!((secs(250)..=HOUR / 10).contains(&fullest));
    });
}

/// The table of docs/radio.md.
#[test]
#[ignore = "a measurement, of a few minutes"]
fn reports_an_hour() {
    for (nodes, in_a_line, most) in [(3, false, 1000), (12, false, 1000), (4, true, 500)] {
        for hourly in [100, 500, 1000].into_iter().filter(|hourly| *hourly <= most) {
            let (mut waits, load) = steady_reports(nodes, in_a_line, hourly);
            waits.sort();
            let [median, most, all] = [50, 95, 100].map(|it| waits[(waits.len() - 1) * it / 100]);
            println!(
                "{nodes} nodes (line: {in_a_line}), {hourly} an hour: median {median:.0?}, \
                 95th {most:.0?}, slowest {all:.0?}, {:.0} % of the channel",
                load * 100.0
            );
        }
    }
}

/// The nodes take turns to report for an hour, with 10 % loss. Returns how long each report took
/// to reach all, and the channel's load.
fn steady_reports(nodes: usize, in_a_line: bool, hourly: u32) -> (Vec<Duration>, f64) {
    simulate(1, async |sim| {
        if in_a_line {
            line(&sim, nodes);
        }
        sim.network().set_conditions(muster_testkit::Conditions::default().loss(0.1));
        let (cluster, radios) = team(&sim, nodes).await;
        sim.sleep(HOUR / 4).await;
        let (start, mut load) = (Instant::now(), 0.0);
        let (mut written, mut waiting, mut waits) = (0, Vec::new(), Vec::new());
        while waits.len() < hourly as usize {
            assert!(start.elapsed() < 6 * HOUR, "{} reports never arrived", waiting.len());
            if written < hourly && start.elapsed() >= HOUR * written / hourly {
                waiting
                    .push((report(&cluster, written as usize % nodes + 1).await, Instant::now()));
                written += 1;
                if written == hourly {
                    load = radios.air().load_since(start);
                }
            }
            sim.sleep(secs(1)).await;
            let arrived = waiting.extract_if(.., |(id, _)| all_know(&cluster, id));
            waits.extend(arrived.map(|(_, since)| since.elapsed()));
        }
        (waits, load)
    })
}

#[test]
fn thirty_nodes_elect_a_host_and_then_leave_the_channel_free() {
    simulate(1, async |sim| {
        sim.network().set_conditions(muster_testkit::Conditions::default().loss(0.05));
        let (cluster, radios) = team(&sim, 30).await;
        cluster.elect(HOUR / 2).await;
        sim.sleep(HOUR / 6).await;
        let start = Instant::now();
        sim.sleep(HOUR / 6).await;
        let load = radios.air().load_since(start);
        assert!(load < 0.1, "they take {load} of the channel");
    });
}

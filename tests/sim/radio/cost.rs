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
        assert!(copies < 12, "a flood would send it twelve times");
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

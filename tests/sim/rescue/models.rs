use muster_rescue::{Error, Provenance, Report, Triage};
use muster_testkit::Conditions;
use rand::Rng;

use super::*;

/// Bytes that do not compress, as many as a real delta has.
fn delta(sim: &Sim) -> Vec<u8> {
    let mut bytes = vec![0; 68_096];
    sim.rng().fill_bytes(&mut bytes);
    bytes
}

#[test]
fn a_cut_transfer_sends_only_the_rest_and_delays_no_report() {
    simulate(1, async |sim| {
        let cluster = team(&sim, 2, &[]).await;
        let (one, two, bytes) = (app(&cluster, 1), app(&cluster, 2), delta(&sim));
        sim.network().set_conditions(Conditions::default().bits_per_second(100_000));
        one.put_model("walls", &bytes, Provenance::default()).await.unwrap();
        let here = || two.model("walls").map_or(0.0, |it| it.chunks_here as f64 / it.chunks as f64);
        sim.until("the transfer is under way", secs(30), || here() > 0.1).await;
        one.report(Report::new(north(0.0), Triage::Immediate).with_id("a")).await.unwrap();
        sim.until("the report overtakes it", secs(1), || two.survivor("a").is_some()).await;

        sim.until("most has arrived", secs(30), || here() >= 0.85).await;
        sim.network().isolate(2);
        sim.sleep(secs(30)).await;
        assert!(matches!(two.model_bytes("walls"), Err(Error::Incomplete { .. })));
        let (missing, before) =
            ((1.0 - here()) * bytes.len() as f64, sim.network().traffic_from(1));
        sim.network().heal();
        sim.until("the rest arrives", secs(30), || here() == 1.0).await;
        let sent = (sim.network().traffic_from(1) - before).bytes;
        println!("{missing:.0} bytes were missing, and {sent} were sent");
        assert!((sent as f64) < missing + 4000.0, "{sent} bytes were sent for {missing}");
        assert_eq!(two.model_bytes("walls").unwrap(), bytes);
    });
}

#[test]
fn concurrent_models_of_one_name_settle_on_one_and_the_set_is_bounded() {
    simulate(2, async |sim| {
        let cluster = team(&sim, 2, &[]).await;
        let (one, two) = (app(&cluster, 1), app(&cluster, 2));
        sim.network().isolate(2);
        one.put_model("walls", b"first", Provenance::default()).await.unwrap();
        sim.sleep(secs(5)).await;
        two.put_model("walls", b"second", Provenance::default()).await.unwrap();
        sim.network().heal();
        cluster.converge(secs(10)).await;
        assert_eq!(
            (one.model_bytes("walls").unwrap(), one.model("walls").unwrap().source),
            (b"second".into(), "n2".into())
        );
        for number in 0..32 {
            one.put_model(&format!("m{number}"), b"x", Provenance::default()).await.unwrap();
        }
        cluster.converge(secs(10)).await;
        assert_eq!((two.models(None, 99).total, two.model("walls")), (32, None));
        let chunks = muster::facts::Collection::new("C", muster::Priority::Operational);
        assert_eq!(cluster.node(2).facts().count(&chunks), 32);
    });
}

#[test]
fn a_model_stays_whole_when_it_is_stored_again_apart_from_its_replacement() {
    simulate(3, async |sim| {
        let cluster = team(&sim, 2, &[]).await;
        let (one, two, old) = (app(&cluster, 1), app(&cluster, 2), delta(&sim));
        one.put_model("walls", &old, Provenance::default()).await.unwrap();
        cluster.converge(secs(10)).await;
        sim.network().isolate(2);
        one.put_model("walls", b"new", Provenance::default()).await.unwrap();
        sim.sleep(secs(5)).await;
        let mut provenance = Provenance::default();
        provenance.environment = "cellar".into();
        two.put_model("walls", &old, provenance).await.unwrap();
        sim.network().heal();
        cluster.converge(secs(10)).await;
        assert!(one.model_bytes("walls").unwrap() == old);
    });
}

#[test]
fn replacing_a_model_again_and_again_takes_no_more_room() {
    simulate(4, async |sim| {
        let cluster = team(&sim, 1, &[]).await;
        let mut entries = Vec::new();
        for _ in 0..3 {
            app(&cluster, 1).put_model("walls", &delta(&sim), Provenance::default()).await.unwrap();
            entries.push(cluster.node(1).status().sync.entries);
        }
        assert_eq!(entries[0], entries[2]);
    });
}

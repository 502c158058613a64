use muster::NodeId;
use muster_rescue::*;
use rand::RngExt;

use super::*;

fn found(id: &str, metres: f64, triage: Triage, confidence: f64) -> Report {
    let mut report = Report::new(north(metres), triage).with_id(id);
    report.confidence = Some(confidence.try_into().unwrap());
    report
}

async fn import(rescue: &Rescue, file: impl Into<muster::Bytes>) -> Imported {
    rescue.import(file.into(), ImportOptions::default()).await.unwrap()
}

#[test]
fn both_sides_of_a_split_report_and_the_most_urgent_assessment_wins() {
    simulate(1, async |sim| {
        let cluster = team(&sim, 3, &[]).await;
        let (one, three) = (app(&cluster, 1), app(&cluster, 3));
        one.report(found("a", 0.0, Triage::Delayed, 0.5)).await.unwrap();
        cluster.converge(secs(5)).await;
        sim.network().isolate(3);
        three.amend("a", Amendment::triage(Triage::Immediate)).await.unwrap();
        three.report(found("b", 90.0, Triage::Minor, 0.5)).await.unwrap();
        sim.sleep(secs(10)).await;
        one.amend("a", Amendment::triage(Triage::Minor)).await.unwrap();
        assert!(!three.survivor("b").unwrap().has_left_node);

        sim.network().heal();
        cluster.converge(secs(5)).await;
        let merged = one.survivor("a").unwrap();
        assert_eq!((merged.triage, merged.disputed), (Triage::Immediate, true));
        let history = one.assessments("a").unwrap();
        let history: Vec<_> =
            history.iter().map(|it| (it.triage.name(), &*it.node, it.replaced)).collect();
        assert_eq!(
            history,
            [("delayed", "n1", true), ("immediate", "n3", false), ("minor", "n1", false)]
        );
        sim.until("b is known to have left", secs(5), || {
            three.survivor("b").unwrap().has_left_node
        })
        .await;
    });
}

#[test]
fn importing_again_changes_nothing_even_across_a_split() {
    const FILE: &str = "lat,lon,triage,note\n1,2,red,\n1,2,red,\n3,4,yellow,leg\n";
    simulate(2, async |sim| {
        let cluster = team(&sim, 3, &[]).await;
        let [one, two, three] = [1, 2, 3].map(|number| app(&cluster, number));
        sim.network().isolate(3);
        assert_eq!(import(&one, FILE).await.survivors.added, 3);
        for survivor in one.survivors(None, 9).items {
            let mut amendment = Amendment::triage(Triage::Minor);
            (amendment.position, amendment.note) = (Some(north(5.0)), Some("seen".into()));
            one.amend(&survivor.id, amendment).await.unwrap();
        }
        sim.sleep(secs(5)).await;
        import(&three, FILE).await;
        sim.network().heal();
        cluster.converge(secs(5)).await;

        let digests = cluster.node(2).facts().digests();
        assert_eq!(import(&two, FILE).await.survivors.unchanged, 3);
        assert_eq!(import(&two, two.export(Format::Kml, None)).await.survivors.unchanged, 3);
        assert!(
            two.import(format!("{FILE}5,6,red,\n7,8,rouge,\n").into(), Default::default())
                .await
                .is_err()
        );
        assert_eq!(cluster.node(2).facts().digests(), digests);
        let page = three.survivors(None, 9);
        assert_eq!(page.total, 3);
        for survivor in page.items {
            assert_eq!(
                (survivor.triage, survivor.position, &*survivor.note),
                (Triage::Minor, north(5.0), "seen")
            );
        }
    });
}

#[test]
fn a_confirmed_duplicate_is_fused_and_can_be_parted_again() {
    simulate(3, async |sim| {
        let cluster = team(&sim, 3, &[]).await;
        let (one, two) = (app(&cluster, 1), app(&cluster, 2));
        one.report(found("a", 0.0, Triage::Minor, 0.6)).await.unwrap();
        one.report(found("far", 500.0, Triage::Minor, 0.6)).await.unwrap();
        assert_eq!(one.likely_duplicates(None, 9).total, 0);
        sim.sleep(secs(1)).await;
        two.report(found("b", 4.0, Triage::Immediate, 0.2)).await.unwrap();
        cluster.converge(secs(5)).await;
        let [pair] = &one.likely_duplicates(None, 9).items[..] else {
            panic!("one pair is likely")
        };
        assert_eq!((&*pair.survivor, &*pair.duplicate, pair.distance_m), ("a", "b", 4.0));

        one.confirm_duplicate("a", "b").await.unwrap();
        let fused = one.survivor("a").unwrap();
        assert_eq!(
            (fused.triage, fused.confidence.map(f64::from)),
            (Triage::Immediate, Some(0.68))
        );
        assert!(fused.position.metres_to(north(1.0)) < 0.02);
        assert_eq!((one.survivors(None, 9).total, one.likely_duplicates(None, 9).total), (2, 0));
        assert_eq!(import(&one, one.export(Format::Csv, None)).await.survivors.unchanged, 2);
        let mut amendment = Amendment::triage(Triage::Delayed);
        amendment.status = Some(Status::Rescued);
        one.amend("a", amendment).await.unwrap();
        cluster.converge(secs(5)).await;
        let state = |id| two.survivor(id).map(|it| (it.triage, it.status, it.position)).unwrap();
        assert_eq!(state("a"), (Triage::Delayed, Status::Rescued, fused.position));

        two.reject_duplicate("a", "b").await.unwrap();
        assert_eq!(state("a"), (Triage::Delayed, Status::Rescued, north(0.0)));
        assert_eq!(state("b"), (Triage::Immediate, Status::Active, north(4.0)));
        two.amend("a", Amendment::status(Status::Active)).await.unwrap();
        assert_eq!((two.survivors(None, 9).total, two.likely_duplicates(None, 9).total), (3, 0));
    });
}

#[test]
fn suggestions_that_are_kept_up_to_date_equal_fresh_ones() {
    simulate(6, async |sim| {
        let cluster = team(&sim, 1, &[]).await;
        let (rescue, mut rng) = (app(&cluster, 1), sim.rng());
        let mut suggested = 0;
        for step in 0..120 {
            let [id, other] = [(); 2].map(|()| rng.random_range(0..20).to_string());
            let mut report = found(&id, 0.0, Triage::Minor, 0.5);
            // Off one line, so that no two neighbours are equally near.
            let east = 36.16 + rng.random_range(0.0..0.0001);
            report.position =
                Position::new(north(rng.random_range(0.0..60.0)).lat(), east).unwrap();
            report.uncertainty = rng.random_range(0.0..9.0).try_into().ok();
            let outcome = match step % 6 {
                0 => rescue.confirm_duplicate(&id, &other).await,
                1 => rescue.reject_duplicate(&id, &other).await,
                _ => rescue.report(report).await,
            };
            assert!(outcome.is_ok() || step % 6 < 2);
            let kept = rescue.likely_duplicates(None, 999);
            assert_eq!(
                kept,
                Rescue::start(&cluster.node(1)).likely_duplicates(None, 999),
                "{step}"
            );
            suggested += kept.total;
        }
        assert!(suggested > 100, "only {suggested} pairs were compared");
    });
}

#[test]
fn opposite_confirmations_leave_one_survivor_and_one_undo_gives_two() {
    simulate(4, async |sim| {
        let cluster = team(&sim, 3, &[]).await;
        let (one, three) = (app(&cluster, 1), app(&cluster, 3));
        import(&one, "id,lat,lon,triage\na,1,2,red\nb,1,2,red").await;
        cluster.converge(secs(5)).await;
        sim.network().isolate(3);
        one.confirm_duplicate("a", "b").await.unwrap();
        three.confirm_duplicate("b", "a").await.unwrap();
        sim.network().heal();
        cluster.converge(secs(5)).await;
        let [only] = &three.survivors(None, 9).items[..] else { panic!("one survivor is listed") };
        assert_eq!((&*only.id, &only.duplicates[..]), ("a", &["b".to_owned()][..]));
        three.reject_duplicate("b", "a").await.unwrap();
        assert_eq!(three.survivors(None, 9).items.len(), 2);
    });
}

#[test]
fn a_node_that_lies_about_its_position_is_flagged_and_cannot_hide_anyone() {
    simulate(5, async |sim| {
        let cluster = team(&sim, 7, &["rescue.radio_range_m=300"]).await;
        for number in 1..=6 {
            app(&cluster, number).set_position(north(number as f64)).await.unwrap();
        }
        let (honest, liar) = (app(&cluster, 1), app(&cluster, 7));
        honest.report(found("a", 0.0, Triage::Delayed, 0.5)).await.unwrap();
        liar.report(found("b", 50.0, Triage::Minor, 0.5)).await.unwrap();
        cluster.converge(secs(5)).await;
        let mut closing = Amendment::triage(Triage::Deceased);
        (closing.status, closing.position) = (Some(Status::FalsePositive), Some(north(900.0)));
        liar.amend("a", closing).await.unwrap();
        for step in 0..10 {
            liar.set_position(north(5000.0 + f64::from(step))).await.unwrap();
            sim.sleep(secs(10)).await;
        }
        assert!(cluster.node(1).trust().reputation(NodeId(7)).is_distrusted());
        let state =
            |id| honest.survivor(id).map(|it| (it.triage, it.status, it.position, it.distrusted));
        assert_eq!(state("a"), Some((Triage::Delayed, Status::Active, north(0.0), true)));
        assert_eq!(state("b"), Some((Triage::Minor, Status::Active, north(50.0), true)));
    });
}

#[test]
fn an_undo_parts_the_two_that_it_names_and_beats_a_concurrent_confirmation() {
    simulate(7, async |sim| {
        let cluster = team(&sim, 2, &[]).await;
        let (one, two) = (app(&cluster, 1), app(&cluster, 2));
        let listed =
            || one.survivors(None, 9).items.into_iter().map(|it| it.id).collect::<String>();
        import(&one, "id,lat,lon,triage\na,1,2,red\nb,1,2,red\nc,1,2,red").await;
        one.confirm_duplicate("b", "c").await.unwrap();
        one.confirm_duplicate("a", "b").await.unwrap();
        one.reject_duplicate("c", "b").await.unwrap();
        assert_eq!(listed(), "ac");
        cluster.converge(secs(5)).await;

        sim.network().isolate(2);
        two.reject_duplicate("c", "a").await.unwrap();
        one.confirm_duplicate("a", "c").await.unwrap();
        sim.network().heal();
        cluster.converge(secs(5)).await;
        assert_eq!(listed(), "ac");
        one.confirm_duplicate("a", "c").await.unwrap();
        assert_eq!(listed(), "a");
    });
}

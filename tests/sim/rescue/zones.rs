use muster::decisions::Standing;
use muster_rescue::{Geometry, NewZone, ZoneAmendment, ZoneStatus};

use super::*;

/// Adds the zones `z1` to `zN`, each a kilometre north of the last, and puts node k in zone k.
async fn lay_out(cluster: &Cluster, zones: usize) {
    for number in cluster.numbers() {
        app(cluster, number).set_position(north(1000.0 * number as f64)).await.unwrap();
    }
    cluster.converge(secs(10)).await;
    for number in 1..=zones {
        let metres = 1000.0 * number as f64;
        let corner = Position::new(north(metres + 50.0).lat(), 36.161).unwrap();
        let zone = NewZone::new("", Geometry::rectangle(north(metres), corner));
        app(cluster, 1).add_zone(zone.with_id(format!("z{number}"))).await.unwrap();
    }
}

/// Who has each zone as one node sees it, with `?` after what is provisional.
fn holders(cluster: &Cluster, seen_by: usize) -> Vec<String> {
    let zones = app(cluster, seen_by).zones(None, 99).items;
    let mark = |standing| if standing == Some(Standing::Provisional) { "?" } else { "" };
    zones.iter().map(|zone| zone.assigned.join(",") + mark(zone.standing)).collect()
}

async fn expect(cluster: &Cluster, seen_by: usize, expected: &[&str]) {
    cluster.sim().sleep(secs(20)).await;
    assert_eq!(holders(cluster, seen_by), expected);
}

async fn assign(cluster: &Cluster, on: usize, zone: &str, names: &[&str]) {
    let mut amendment = ZoneAmendment::default();
    amendment.assigned = Some(names.iter().map(|name| name.to_string()).collect());
    app(cluster, on).amend_zone(zone, amendment).await.unwrap();
}

#[test]
fn zones_go_to_the_nearest_nodes_and_move_only_when_they_must() {
    simulate(1, async |sim| {
        let cluster = team(&sim, 3, &[]).await;
        lay_out(&cluster, 3).await;
        expect(&cluster, 1, &["n1", "n2", "n3"]).await;
        cluster.host(3).crash();
        expect(&cluster, 1, &["n1", "n2", "n2"]).await;

        let mut searched = ZoneAmendment::default();
        searched.coverage = Some(1.0.try_into().unwrap());
        app(&cluster, 1).amend_zone("z1", searched).await.unwrap();
        expect(&cluster, 2, &["", "n1", "n2"]).await;
        let zone = app(&cluster, 2).zone("z1").unwrap();
        assert_eq!((zone.status, zone.covered_by), (ZoneStatus::Cleared, vec!["n1".to_owned()]));

        cluster.restart(3).await;
        expect(&cluster, 3, &["", "n1", "n2"]).await;
        assign(&cluster, 2, "z2", &["n2", "n3"]).await;
        expect(&cluster, 1, &["", "n2,n3", "n1"]).await;
        app(&cluster, 3).remove_zone("z2").await.unwrap();
        expect(&cluster, 1, &["", "n1"]).await;
        assert_eq!(cluster.node(1).decisions().local_claims("zone").len(), 1);
    });
}

#[test]
fn a_cut_off_group_assigns_its_own_zones_and_leaves_the_others_alone() {
    simulate(2, async |sim| {
        let cluster = team(&sim, 5, &[]).await;
        lay_out(&cluster, 4).await;
        expect(&cluster, 4, &["n1", "n2", "n3", "n4"]).await;
        sim.network().split(&[&[4, 5]]);
        let area = Geometry::rectangle(north(5000.0), Position::new(36.25, 36.17).unwrap());
        app(&cluster, 5).add_zone(NewZone::new("", area).with_id("z5")).await.unwrap();
        expect(&cluster, 4, &["n1", "n2", "n3", "n4", "n5?"]).await;
        assert_eq!(holders(&cluster, 1), ["n1", "n2", "n3", "n3"]);
        cluster.host(4).crash();
        expect(&cluster, 5, &["n1", "n2", "n3", "n5?", "n5?"]).await;
        sim.network().heal();
        expect(&cluster, 5, &["n1", "n2", "n3", "n3", "n5"]).await;
    });
}

#[test]
fn regions_own_the_zones_near_them() {
    simulate(3, async |sim| {
        let hosts =
            sim.hosts_with(6, |subject| subject.region = format!("r{}", subject.id.0.div_ceil(3)));
        let cluster =
            Cluster::builder(hosts, profile("urban-search", &[])).app(Rescue::start).start().await;
        sim.sleep(secs(20)).await;
        lay_out(&cluster, 5).await;
        sim.sleep(secs(20)).await;
        let regions = || {
            app(&cluster, 6)
                .zones(None, 9)
                .items
                .into_iter()
                .flat_map(|zone| zone.region)
                .collect::<Vec<_>>()
        };
        assert_eq!(regions(), ["r1", "r1", "r1", "r2", "r2"]);
        assert_eq!(holders(&cluster, 6), ["n1", "n2", "n3", "n4", "n5"]);

        assign(&cluster, 1, "z1", &["n6"]).await;
        expect(&cluster, 2, &["n6", "n2", "n3", "n4", "n5"]).await;
        assert_eq!(regions()[0], "r2");
        sim.network().split(&[&[1, 2, 3]]);
        cluster.host(2).crash();
        expect(&cluster, 1, &["n6", "n1", "n3", "n4", "n5"]).await;
    });
}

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

/// Regions `r1` to `rN` with these numbers of nodes.
async fn regions(sim: &Sim, sizes: &[usize]) -> Cluster {
    let regions = (1..).zip(sizes).flat_map(|(region, size)| vec![format!("r{region}"); *size]);
    let regions: Vec<_> = regions.collect();
    let hosts =
        sim.hosts_with(regions.len(), |it| it.region = regions[it.id.0 as usize - 1].clone());
    let cluster = Cluster::builder(hosts, profile("urban-search", &[])).app(Rescue::start);
    let cluster = cluster.start().await;
    sim.sleep(secs(5)).await;
    cluster
}

async fn draw(cluster: &Cluster, on: usize, id: &str) {
    let area = Geometry::rectangle(north(5000.0), Position::new(36.25, 36.17).unwrap());
    app(cluster, on).add_zone(NewZone::new("", area).with_id(id)).await.unwrap();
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
        draw(&cluster, 5, "z5").await;
        expect(&cluster, 4, &["n1?", "n2?", "n3?", "n4?", "n5?"]).await;
        assert_eq!(holders(&cluster, 1), ["n1", "n2", "n3", "n3"]);
        cluster.host(4).crash();
        expect(&cluster, 5, &["n1?", "n2?", "n3?", "n5?", "n5?"]).await;
        sim.network().heal();
        expect(&cluster, 5, &["n1", "n2", "n3", "n3", "n5"]).await;
        let warnings = cluster.node(5).status().warnings;
        let told = warnings.iter().find(|warning| warning.code == "zone-reassigned").unwrap();
        assert!(told.message.contains("z4") && told.message.contains("n3"), "{told:?}");
    });
}

#[test]
fn regions_own_the_zones_near_them() {
    simulate(3, async |sim| {
        let cluster = regions(&sim, &[3, 3]).await;
        lay_out(&cluster, 5).await;
        sim.sleep(secs(20)).await;
        let owners = || {
            app(&cluster, 6)
                .zones(None, 9)
                .items
                .into_iter()
                .flat_map(|zone| zone.region)
                .collect::<Vec<_>>()
        };
        assert_eq!(owners(), ["r1", "r1", "r1", "r2", "r2"]);
        assert_eq!(holders(&cluster, 6), ["n1", "n2", "n3", "n4", "n5"]);

        assign(&cluster, 1, "z1", &["n6"]).await;
        expect(&cluster, 2, &["n6", "n2", "n3", "n4", "n5"]).await;
        assert_eq!(owners()[0], "r2");
        sim.network().split(&[&[1, 2, 3]]);
        cluster.host(2).crash();
        expect(&cluster, 1, &["n6?", "n1", "n3", "n4?", "n5?"]).await;
    });
}

#[test]
fn a_cut_off_region_assigns_a_new_zone_whichever_node_leads_its_cluster() {
    let has_no_other_office = |seed| {
        simulate(seed, async |sim| {
            let cluster = regions(&sim, &[1, 1, 6]).await;
            sim.network().split(&[&[1, 2]]);
            sim.sleep(secs(6)).await;
            let status = cluster.node(8).status();
            let lead = status.cluster.lead;
            draw(&cluster, 8, "z").await;
            sim.until("an assignment", secs(20), || holders(&cluster, 8) == ["n3?"]).await;
            ["n6", "n7", "n8"].contains(&&*lead) && status.leader != Some(lead)
        })
    };
    assert!((8..28).any(has_no_other_office));
}

#[test]
fn an_operator_assigns_a_zone_that_cannot_leave_its_region() {
    simulate(5, async |sim| {
        let cluster = regions(&sim, &[1, 1, 1]).await;
        draw(&cluster, 1, "r1:z").await;
        assign(&cluster, 1, "r1:z", &["n2"]).await;
        expect(&cluster, 3, &["n2"]).await;
        cluster.host(1).power_off();
        assign(&cluster, 2, "r1:z", &["n3"]).await;
        sim.sleep(secs(20)).await;
        expect(&cluster, 2, &["n3?"]).await;
    });
}

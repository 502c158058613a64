use std::fs;

use super::*;

const SECTORS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/process/rescue/sectors.json");

#[test]
fn imported_zones_go_to_live_nodes_and_move_when_one_is_killed() {
    let mut cluster = Cluster::start("building-floor", 3);
    let outcome = cluster[0].muster(&["import", SECTORS]);
    assert!(outcome.stderr.contains("\"Day 1\" has no position"), "{}", outcome.stderr);
    assert!(outcome.ok().contains("zones: 2 added"));
    let holders = |node: &Node| -> Vec<String> {
        node.items("/v1/zones")
            .iter()
            .filter_map(|zone| Some(zone["assigned"][0].as_str()?.into()))
            .collect()
    };
    for node in cluster.running() {
        until("two nodes have a zone each", || matches!(&holders(node)[..], [a, b] if a != b));
        assert_eq!(column(node, "/v1/zones", "name"), json!(["C-6", "C-7"]));
        until("the marker arrives", || column(node, "/v1/markers", "name") == json!(["Staging"]));
    }
    assert!(
        cluster[1]
            .muster(&["import", SECTORS])
            .ok()
            .contains("zones: 0 added, 0 updated, 2 unchanged")
    );

    let victim = holders(&cluster[0]).remove(0);
    cluster.nodes.iter_mut().find(|node| node.name == victim).unwrap().kill();
    for node in cluster.running() {
        until("its zone moves", || !holders(node).contains(&victim));
        until("the move is final", || {
            column(node, "/v1/zones", "standing") == json!(["final", "final"])
        });
    }
}

#[test]
fn commands_report_list_and_carry_survivors_to_another_deployment() {
    let (here, there) = (alone(), alone());
    let (node, file) = (&here[0], here.dir().join("saved"));
    let place = ["--lat", "-33.0472", "--lon", "-71.6127"];
    let id = node
        .muster(&[&["report", "--triage", "green", "--note", "=1+1 <b>é"][..], &place].concat())
        .ok();
    node.muster(&["report", "--id", "a/b", "--at", "18S UJ 23478 06483", "--triage", "P2"]).ok();
    node.muster(&["amend", "a/b", "--triage", "immediate", "--confidence", "0.85"]).ok();
    let table = node.muster(&["list", "--notation", "mgrs"]).ok();
    let rows: Vec<_> =
        table.lines().map(|row| row.split_whitespace().take(4).collect::<Vec<_>>()).collect();
    assert_eq!(rows[1], ["a/b", "immediate", "active", "18SUJ2347806483"]);
    assert_eq!(rows[2], [id.trim(), "minor", "active", "19HBD5602740445"]);
    node.muster(&["report", "--triage", "red"]).fails(2, &["--lat"]);
    node.muster(&["amend", "nobody", "--triage", "red"]).fails(1, &["no survivor"]);

    let import = || there[0].muster(&["import", file.to_str().unwrap()]);
    fs::write(&file, "lat,lon,triage\n1,2,red\n1,200,red\n").unwrap();
    import().fails(1, &["nothing was imported", "line 3", "longitude 200"]);
    for (format, added) in [("csv", 2), ("geojson", 0), ("gpx", 0), ("kml", 0), ("cot", 0)] {
        fs::write(&file, node.muster(&["export", "--format", format]).ok()).unwrap();
        assert!(
            import().ok().starts_with(&format!("survivors: {added} added, 0 updated")),
            "{format}"
        );
    }
    for field in ["id", "lat", "lon", "triage", "confidence", "note"] {
        assert_eq!(column(&there[0], "/v1/survivors", field), column(node, "/v1/survivors", field));
    }
}

#[test]
fn a_file_neither_overwrites_another_person_nor_has_its_triage_passed_over_in_silence() {
    let cluster = alone();
    let (node, file) = (&cluster[0], cluster.dir().join("team.csv"));
    let import = |row: &str, options: &[&str]| {
        fs::write(&file, format!("id,lat,lon,triage\n{row}")).unwrap();
        node.muster(&[&["import", file.to_str().unwrap()], options].concat())
    };
    import("1,46.5,8,red", &[]).ok();
    import("1,46.5002,8,green", &[]).fails(1, &["line 2", "22 m", "--allow-moves"]);
    import("1,46.5002,8,green", &["--allow-moves"]).ok();
    let again = import("1,46.5,8,red", &[]);
    assert!(again.stderr.contains("assessed as minor and STAYS so"), "{again:?}");
    assert_eq!(column(node, "/v1/survivors", "lat"), json!([46.5002]));
}

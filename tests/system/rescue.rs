//! Other people's software reads what Muster writes.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::harness::*;

const FOLDER: &str = env!("CARGO_MANIFEST_DIR");

fn report(node: &Node) {
    let body = json!({"id": "s1", "lat": 36.2021, "lon": 36.1604, "triage": "immediate", "note": "<é & ü>"});
    node.post("/v1/survivors", body).expect(201);
}

#[test]
fn gdal_reads_geojson_gpx_and_kml() {
    let cluster = Cluster::start("single-room", 1);
    report(&cluster[0]);
    cluster[0].muster(&["import", &format!("{FOLDER}/process/rescue/sectors.json")]).ok();
    for (format, area) in [("geojson", "POLYGON"), ("gpx", "MULTILINESTRING"), ("kml", "POLYGON")] {
        let file = cluster.dir().join(format!("export.{format}"));
        fs::write(&file, cluster[0].muster(&["export", "--format", format]).ok()).unwrap();
        let outcome = Outcome::of(Command::new("ogrinfo").args(["-ro", "-al"]).arg(&file));
        assert_eq!(outcome.stderr, "", "{format}");
        let seen = outcome.ok();
        let zone = format!("{area} ((36.161 36.202,36.162 36.202,36.162 36.203,36.161 36.202))");
        for expected in
            ["POINT (36.1604 36.2021)", "= immediate s1", "= <é & ü>", "= Staging", "= C-7", &zone]
        {
            assert!(seen.contains(expected), "{expected} is not in the {format}: {seen}");
        }
    }
}

#[test]
fn pytak_receives_a_survivor_and_sends_one_in() {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let address = format!("127.0.0.1:{}", cluster[0].address.port() + 2);
    cluster[0].settings.push(format!("tak.listen={address}"));
    cluster.start_all();
    report(&cluster[0]);
    eventually("the endpoint listens", || std::net::TcpStream::connect(&address));
    let mut client = Command::new("python3");
    client.arg(format!("{FOLDER}/system/tak_client.py")).env("COT_URL", format!("tcp://{address}"));
    assert_eq!(Outcome::of(&mut client).ok().trim(), "s1 b-r-f-h-c 36.2021 36.1604 <é & ü>");
    assert_eq!(cluster[0].get("/v1/survivors/from-pytak").expect(200)["triage"], "delayed");
    assert_eq!(cluster[0].items("/v1/survivors").len(), 2);
}

//! The web page, driven in headless Chromium by `page.cjs`.

use std::process::Command;

use crate::harness::Cluster;

#[test]
fn a_report_on_one_page_reaches_another_through_a_cut_and_a_heal() {
    let mut cluster = Cluster::init("building-floor", 3, &[]);
    std::fs::write(cluster[2].dir.join("area.pmtiles"), flooded_world()).unwrap();
    cluster[2].settings.push("web.map=area.pmtiles".into());
    cluster.start_all();
    cluster.await_ready();
    let urls = cluster
        .running()
        .map(|node| format!("http://{}/#token={}", node.address, node.token.as_deref().unwrap()));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/page.cjs");
    assert!(Command::new("node").arg(script).args(urls).status().unwrap().success());

    std::fs::write(cluster[2].dir.join("area.pmtiles"), "not a map").unwrap();
    assert_eq!(cluster[2].get("/v1/map").code(), "map-unreadable");
}

/// A PMTiles file whose one vector tile, at zoom 0, is all water.
fn flooded_world() -> Vec<u8> {
    let part = |field: u8, bytes: &[u8]| [&[field << 3 | 2, bytes.len() as u8], bytes].concat();
    let square = [&[3 << 3, 3][..], &part(4, &[9, 0, 0, 26, 2, 0, 0, 2, 1, 0, 15])].concat();
    let tile = part(3, &[part(1, b"water"), part(2, &square), vec![5 << 3, 1]].concat());
    let directory = [1, 0, 1, tile.len() as u8, 1];
    // The offset and length of the root directory, metadata, leaves and tiles; then three counts.
    let layout = [127, 5, 132, 2, 134, 0, 134, tile.len() as u64, 1, 1, 1].map(u64::to_le_bytes);
    let bounds = [-180, -85, 180, 85].map(|degrees: i32| (degrees * 10_000_000).to_le_bytes());
    // Clustered, nothing compressed, vector tiles, zooms 0 to 0.
    let kinds = [1, 1, 1, 1, 0, 0];
    let header = [b"PMTiles\x03", &layout.concat()[..], &kinds, &bounds.concat(), &[0; 9]].concat();
    [&header[..], &directory, b"{}", &tile].concat()
}

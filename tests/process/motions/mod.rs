//! High-stakes votes on real processes.

use crate::harness::*;

#[test]
fn votes_make_a_certificate_that_only_its_own_deployment_accepts() {
    let cluster = Cluster::start("single-room", 2);
    cluster[0].muster(&["vote", "call off", "yes"]).ok();
    cluster[0].muster(&["vote", "call off", "no"]).fails(1, &["already voted"]);
    assert_eq!(
        cluster[0].get("/v1/motions/call%20off").expect(200)["lacking"],
        "it has 1 of the 2 votes that it needs"
    );
    cluster[1].muster(&["vote", "call off", "yes"]).ok();
    until("the motion is decided", || cluster[0].items("/v1/motions")[0]["decided"] == "yes");

    let proof = cluster[0].dir.join("proof.json");
    std::fs::write(&proof, cluster[0].muster(&["motion", "call off", "--json"]).json().to_string())
        .unwrap();
    let verify = ["verify", proof.to_str().unwrap(), "--json"];
    assert_eq!(cluster[1].muster(&verify).json()["decided"], "yes");
    Cluster::init("single-room", 2, &[])[0].muster(&verify).fails(1, &["forged"]);
}

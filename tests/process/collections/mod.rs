//! Collections and documents over HTTP, on real nodes.

use automerge::{Automerge, ROOT, ReadDoc};
use serde_json::json;

use crate::harness::*;

const PROFILE: &str = r#"
extends = "single-room"

[collections.stock]
priority = "mission"

[collections.stock.fields]
count = "escrow"

[collections.rooms]
priority = "safety"

[collections.rooms.fields]
safe = "all-agree"
hazards = "observed-remove-set"
gas = { rule = "measurement", tolerance = 0.5 }
"#;

#[test]
fn records_and_documents_merge_across_a_split() {
    let cluster = Cluster::start(PROFILE, 2);
    let (room, notes) = ("/v1/collections/rooms/B%2F12", "/v1/documents/notes");
    assert_eq!(cluster[0].items("/v1/collections")[0]["fields"]["safe"], "all-agree");
    let content = json!({ "log": { "$text": "stair open" } });
    cluster[0].put(&format!("{notes}?ack=replicated"), content).expect(200);

    cluster.split(&[0]);
    let first = json!({ "safe": false, "hazards": { "add": ["gas"] }, "gas": 2.0 });
    assert_eq!(cluster[0].patch(room, first).expect(200)["has_left_node"], false);
    cluster[1]
        .put(room, json!({ "safe": true, "hazards": { "add": ["glass"] }, "gas": 2.5 }))
        .expect(200);
    cluster[0].put(notes, json!({ "log": "east stair open" })).expect(200);
    cluster[1]
        .patch(notes, json!([{ "op": "splice", "path": "/log", "insert": " again" }]))
        .expect(200);
    cluster.heal();
    cluster.await_agreement();

    let fields = &cluster[1].get(room).expect(200)["fields"];
    assert_eq!((&fields["safe"], &fields["hazards"]), (&json!(false), &json!(["gas", "glass"])));
    assert_eq!(fields["gas"]["value"], 2.25);
    assert_eq!(
        cluster[0].get(notes).expect(200)["content"],
        json!({ "log": "east stair open again" })
    );
    assert_eq!(cluster[1].items("/v1/documents"), [json!({ "id": "notes" })]);
    let saved =
        Automerge::load(&cluster[1].bytes("GET", "/v1/documents/notes/saved", &[]).1).unwrap();
    assert_eq!(
        saved.text(saved.get(ROOT, "log").unwrap().unwrap().1).unwrap(),
        "east stair open again"
    );

    let mut events = cluster[1].events("/v1/events");
    cluster[0].delete(&format!("{room}?ack=replicated")).expect(200);
    let removed = json!({ "collection": "rooms", "key": "B/12", "removed": true });
    assert_eq!(events.find(|(_, name, _)| name == "record").unwrap().2, removed);
    cluster[1].get(room).expect(404);
    assert_eq!(cluster[1].get("/v1/collections/rooms").expect(200)["total"], 0);
}

#[test]
fn a_refusal_names_its_cause() {
    let cluster = Cluster::start(PROFILE, 1);
    for (path, body, status, cause) in [
        ("collections/stok/a", json!({ "count": 1 }), 404, "declares no collection"),
        ("collections/stock/a", json!({ "cuont": 1 }), 400, "only count"),
        ("collections/stock/a", json!({ "count": { "spend": 1 } }), 409, "quota of n1 is 0"),
        ("collections/stock/a", json!({ "count": { "add": -1 } }), 400, "not an update of escrow"),
        (
            "collections/rooms/a",
            json!({ "hazards": { "add": ["x".repeat(500)] } }),
            400,
            "400 bytes",
        ),
        ("documents/a?heads=00", json!([]), 409, "does not have the version"),
        ("documents/a", json!([{ "op": "remove", "path": "/b" }]), 400, "nothing to remove"),
    ] {
        let error = cluster[0].patch(&format!("/v1/{path}"), body).expect(status);
        assert!(error["error"]["message"].as_str().unwrap().contains(cause), "{error}");
    }
    cluster[0].get("/v1/documents/a").expect(404);
}

use super::*;

#[test]
fn survivors_are_reported_amended_paged_and_never_deleted() {
    let cluster = alone();
    let node = &cluster[0];
    let report = json!({"id": "a", "lat": 38.8895, "lon": -77.0353, "triage": "immediate"});
    assert_eq!(
        node.post("/v1/survivors", report.clone()).expect(201),
        json!({"id": "a", "ack": "local"})
    );
    node.patch("/v1/survivors/a", json!({"triage": "minor", "lat": "38°53.4'N"})).expect(200);
    node.post("/v1/survivors?ack=committed", report).expect(201);
    let shown = node.get("/v1/survivors/a?consistent=true&notation=ddm").expect(200);
    assert_eq!(
        [&shown["triage"], &shown["lat"], &shown["lon"]],
        [&json!("minor"), &json!(38.89), &json!(-77.0353)]
    );
    assert_eq!(shown["position"], "38°53.4000'N 77°02.1180'W");
    assert_eq!(column(node, "/v1/survivors/a/history", "triage"), json!(["immediate", "minor"]));
    assert_eq!(node.delete("/v1/survivors/a").status, 405);

    node.post(
        "/v1/survivors",
        json!({"id": "b", "position": "38.89 -77.0353", "triage": "delayed"}),
    )
    .expect(201);
    assert_eq!(node.get("/v1/survivors?limit=1").expect(200)["next"], "a");
    let rest = node.get("/v1/survivors?limit=1&after=a").expect(200);
    assert_eq!(
        [&rest["items"][0]["id"], &rest["total"], &rest["next"]],
        [&json!("b"), &json!(2), &Value::Null]
    );
    assert_eq!(column(node, "/v1/duplicates", "duplicate"), json!(["b"]));
    node.put("/v1/survivors/a/duplicates/b", json!({})).expect(200);
    assert_eq!(column(node, "/v1/survivors", "triage"), json!(["delayed"]));
    node.delete("/v1/survivors/a/duplicates/b").expect(200);
    assert_eq!(column(node, "/v1/survivors", "triage"), json!(["minor", "delayed"]));
}

#[test]
fn a_bad_request_is_refused_with_its_cause() {
    let cluster = alone();
    let node = &cluster[0];
    let report = |field: &str, value: Value| {
        let mut body = json!({"lat": 1, "lon": 2, "triage": "minor"});
        body[field] = value;
        node.post("/v1/survivors", body)
    };
    let square = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1]]]});
    for (reply, status, cause) in [
        (report("lat", json!(91)), 400, "latitude 91"),
        (report("lon", Value::Null), 400, "longitude is missing"),
        (report("triage", json!("purple")), 400, "immediate, delayed"),
        (report("triage", Value::Null), 400, "triage"),
        (report("confidence", json!(1.5)), 400, "from 0 to 1"),
        (report("id", json!("x".repeat(65))), 400, "1 to 64"),
        (report("note", json!("x".repeat(20_000))), 400, "16384 bytes"),
        (report("triag", json!("minor")), 400, "unknown field"),
        (node.patch("/v1/survivors/none", json!({"triage": "minor"})), 404, "no survivor"),
        (
            node.post("/v1/zones", json!({"geometry": {"type": "Point", "coordinates": [0, 0]}})),
            400,
            "Polygon",
        ),
        (node.post("/v1/zones", json!({"geometry": square, "assigned": ["n9"]})), 400, "no node"),
        (node.put("/v1/positions/n9", json!({"lat": 1, "lon": 2})), 404, "no node"),
        (node.get("/v1/coordinates?q=19S+256028+6340446"), 400, "19 south"),
        (node.request("PUT", "/v1/models/big", &vec![0; 2 << 20]), 413, "larger"),
    ] {
        assert!(reply.status == status && reply.text.contains(cause), "{cause}: {reply:?}");
    }
    assert_eq!(node.items("/v1/survivors").len() + node.items("/v1/zones").len(), 0);
}

#[test]
fn a_model_comes_back_byte_for_byte_after_a_restart() {
    let mut cluster = alone();
    let bytes: Vec<u8> =
        (0..17_024_u16).flat_map(|weight| f32::from(weight).sin().to_le_bytes()).collect();
    cluster[0]
        .request("PUT", "/v1/models/walls?environment=9f2c&metrics=loss:0.125", &bytes)
        .expect(200);
    cluster[0].kill();
    cluster[0].start();
    assert_eq!(cluster[0].bytes("GET", "/v1/models/walls", &[]), (200, bytes));
    assert_eq!(column(&cluster[0], "/v1/models", "metrics"), json!([{"loss": 0.125}]));
}

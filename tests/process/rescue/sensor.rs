use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::{fs, thread};

use super::*;

fn bridged(list: &str) -> Cluster {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let settings =
        [&format!("sensor.list={list}"), "sensor.origin=45N 7E", "sensor.interval=100ms"];
    cluster[0].settings.extend(settings.map(String::from));
    cluster.start_all();
    cluster
}

fn list(id: &str, triage: &str) -> String {
    let located = json!({"id": id, "triage_status": triage, "location": {"x": 0, "y": 10, "z": 0}});
    let unlocated =
        json!({"id": format!("{id}-{triage}"), "zone_id": "z", "triage_status": "Deceased"});
    json!({"survivors": [located, unlocated]}).to_string()
}

#[test]
fn repeated_detections_stay_one_survivor_and_leave_a_persons_word_standing() {
    let cluster = bridged("list.json");
    let node = &cluster[0];
    let publish = |text: String| {
        fs::write(node.dir.join("next"), text).unwrap();
        fs::rename(node.dir.join("next"), node.dir.join("list.json")).unwrap();
    };
    await_warning(node, "the sensor's list");
    publish(list("first", "Delayed"));
    let located = eventually("both arrive", || {
        let items = node.items("/v1/survivors");
        items.iter().find(|it| it["triage"] == "delayed" && items.len() == 2).cloned().ok_or(items)
    });
    assert_eq!([&located["lat"], &located["source"]], [&json!(45.00009), &json!("sensor")]);
    let path = format!("/v1/survivors/{}", located["id"].as_str().unwrap());
    node.patch(&path, json!({"triage": "minor"})).expect(200);

    // The sensor restarts and forgets its ids. The bad entry shows when the list has been read.
    publish(list("second", "Delayed").replace("}]}", "}, 7]}"));
    await_warning(node, "survivor 3");
    assert_eq!(node.get(&path).json["triage"], "minor");
    publish(list("second", "Immediate"));
    until("the sensor raises it", || node.get(&path).json["triage"] == "immediate");
    assert_eq!(
        column(node, &format!("{path}/history"), "triage"),
        json!(["delayed", "minor", "immediate"])
    );
    let triages = column(node, "/v1/survivors", "triage");
    assert!(
        triages == json!(["immediate", "unknown"]) || triages == json!(["unknown", "immediate"])
    );
}

#[test]
fn the_rest_route_is_polled() {
    let sensor = TcpListener::bind("127.0.0.1:0").unwrap();
    let cluster =
        bridged(&format!("http://{}/api/v1/mat/events/1/survivors", sensor.local_addr().unwrap()));
    thread::spawn(move || {
        for (stream, status) in sensor.incoming().flatten().zip([500, 200, 200]) {
            let (mut request, body) = (BufReader::new(&stream).lines(), list("a", "Minor"));
            request.find(|line| line.as_ref().is_ok_and(String::is_empty));
            let _ = write!(&stream, "HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}");
        }
    });
    until("both arrive", || cluster[0].items("/v1/survivors").len() == 2);
}

#[test]
fn a_detection_without_a_position_is_someone_new_once_the_last_was_rescued() {
    let cluster = bridged("list.json");
    let node = &cluster[0];
    // The bad entry's number shows which list has been read.
    let publish = |entries: serde_json::Value, bad: &str| {
        fs::write(node.dir.join("next"), entries.to_string()).unwrap();
        fs::rename(node.dir.join("next"), node.dir.join("list.json")).unwrap();
        await_warning(node, bad);
    };
    let [old, new] = ["a", "b"].map(|id| json!({"id": id, "zone_id": "z"}));
    publish(json!([old, 0]), "survivor 2");
    let first = node.items("/v1/survivors").remove(0);
    let path = format!("/v1/survivors/{}", first["id"].as_str().unwrap());
    node.patch(&path, json!({"status": "rescued"})).expect(200);
    publish(json!([0, old]), "survivor 1");
    assert_eq!(node.items("/v1/survivors").len(), 1);
    publish(json!([old, new, 0]), "survivor 3");
    assert_eq!(node.items("/v1/survivors").len(), 2);
}

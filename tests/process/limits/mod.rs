//! Each limit, just below and far above, on a node whose memory is capped.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::harness::*;
use crate::rescue::await_warning;

const MEBIBYTE: usize = 1 << 20;
const MEMORY_KIBIBYTES_MAX: usize = 768 << 10;
const CONNECTIONS_MAX: usize = 384;

/// A node's process that was started in some way of its own.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn start(command: &mut Command, node: &Node) -> Self {
        let process = Self(command.stdout(Stdio::null()).spawn().unwrap());
        until("the node serves", || node.get("/healthz").status == 200);
        process
    }

    /// An allocation beyond the cap aborts the node.
    fn capped(node: &Node) -> Self {
        let script = format!("ulimit -d {MEMORY_KIBIBYTES_MAX} && exec \"$0\" run \"$@\"");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script]).arg(command().get_program()).arg(&node.dir);
        shell.args(node.settings.iter().flat_map(|setting| ["--set", setting]));
        shell.stderr(Stdio::null());
        Self::start(&mut shell, node)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A request of some size, the limit on that size, and a size far above it.
struct Limit(&'static str, fn(usize) -> String, usize, usize);

const LIMITS: [Limit; 12] = [
    Limit(
        "POST /v1/survivors",
        |n| padded(&survivor("id", "a".into()), n),
        MEBIBYTE,
        32 * MEBIBYTE,
    ),
    Limit("POST /v1/survivors", |n| survivor("id", "i".repeat(n).into()), 64, 100_000),
    Limit("POST /v1/survivors", |n| survivor("note", "n".repeat(n).into()), 16 << 10, 900_000),
    Limit("PUT /v1/documents/deep", |n| nested(r#"{"a":"#, "1", "}", n), 32, 100_000),
    Limit("PUT /v1/models/walls", |n| "m".repeat(n), MEBIBYTE, 32 * MEBIBYTE),
    Limit("POST /v1/import?format=kml", |n| nested("<kml>", "", "</kml>", n), 64, 100_000),
    Limit("POST /v1/import?format=geojson", |n| point_with(&nested("[", "", "]", n)), 100, 500_000),
    Limit(
        "POST /v1/import?format=geojson",
        |n| point_with(&padded("1", n)),
        8 * MEBIBYTE - 99,
        12 * MEBIBYTE,
    ),
    Limit("POST /v1/import?format=geojson", polygon, 20_000, 100_000),
    Limit(
        "POST /v1/import?format=csv",
        |n| format!("lat,lon,triage\n1,2,minor{}", ",".repeat(n - 3)),
        1024,
        1_000_000,
    ),
    Limit("POST /v1/import?format=gpx", waypoint, 600_000, 10_000_000),
    Limit("POST /v1/import?format=cot", patients, 100, 1_000_000_000),
];

fn survivor(field: &str, value: Value) -> String {
    json!({"lat": 1, "lon": 2, "triage": "minor", field: value}).to_string()
}

fn padded(text: &str, length: usize) -> String {
    " ".repeat(length - text.len()) + text
}

fn nested(open: &str, inner: &str, close: &str, depth: usize) -> String {
    open.repeat(depth) + inner + &close.repeat(depth)
}

fn point_with(property: &str) -> String {
    let geometry = r#""geometry":{"type":"Point","coordinates":[1,2]}"#;
    format!(r#"{{"type":"Feature",{geometry},"properties":{{"a":{property}}}}}"#)
}

fn polygon(positions: usize) -> String {
    let side: String = (1..positions - 2).map(|step| format!("[1,2.{step:06}],")).collect();
    format!(r#"{{"type":"Polygon","coordinates":[[[1,2],{side}[2,2],[1,2]]]}}"#)
}

/// A waypoint of so many elements and attributes.
fn waypoint(parts: usize) -> String {
    format!(r#"<gpx><wpt lat="1" lon="2">{}</wpt></gpx>"#, "<a/>".repeat(parts - 3))
}

fn patients(count: usize) -> String {
    let inner =
        format!(r#"<point lat="1" lon="2"/><detail><_medevac_ urgent="{count}"/></detail>"#);
    format!(r#"<event uid="e" type="b-r-f-h-c">{inner}</event>"#)
}

fn assert_serves(node: &Node) {
    let api = Api::new(node.address, node.token.clone());
    api.request("POST", "/v1/survivors", survivor("note", "".into()).as_bytes()).expect(201);
}

/// Opens a connection and sends the head of a request, with `more` headers.
fn begin(node: &Node, request: &str, more: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let token = node.token.as_ref().unwrap();
    let head =
        format!("{request} HTTP/1.1\r\nhost: n\r\nauthorization: Bearer {token}\r\n{more}\r\n");
    _ = stream.write_all(head.as_bytes());
    stream
}

/// The status of the reply, or `None` if the node hung up.
fn status(stream: &mut TcpStream) -> Option<u16> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).ok()?;
    String::from_utf8_lossy(&start[9..]).parse().ok()
}

/// Sends so many mebibytes of a body, or as many as the node takes.
fn pour(stream: &mut TcpStream, mebibytes: usize) -> usize {
    let chunk = vec![b' '; MEBIBYTE];
    (0..mebibytes).take_while(|_| stream.write_all(&chunk).is_ok()).count()
}

#[test]
fn requests_and_files_are_taken_up_to_their_limits_and_refused_beyond() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let (node, _process) = (&cluster[0], Process::capped(&cluster[0]));
    for Limit(request, body, limit, far_above) in LIMITS {
        let (method, path) = request.split_once(' ').unwrap();
        let taken = node.request(method, path, body(limit).as_bytes());
        assert!((200..300).contains(&taken.status), "{request} of {limit}: {}", taken.text);
        let refused = node.request(method, path, body(far_above).as_bytes());
        assert!([400, 413].contains(&refused.status), "{request} of {far_above}: {refused:?}");
        assert!(!refused.code().is_empty() && refused.text.len() < 1000, "{request}");
    }
    node.get("/v1/survivors?limit=10000").expect(200);
    node.get("/v1/survivors?limit=1000000000").expect(400);

    let with_head = |bytes| {
        status(&mut begin(node, "GET /v1/status", &format!("x: {}\r\n", "x".repeat(bytes))))
    };
    assert_eq!(with_head(60 << 10), Some(200));
    assert!(with_head(8 * MEBIBYTE).is_none_or(|status| status == 431));
    assert_serves(node);
}

#[test]
fn a_sensors_list_is_read_up_to_its_limit() {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let settings = ["sensor.list=list.json", "sensor.origin=45N 7E", "sensor.interval=100ms"];
    cluster[0].settings.extend(settings.map(String::from));
    let (node, list) = (&cluster[0], cluster[0].dir.join("list.json"));
    File::create(&list).unwrap().set_len(4 << 30).unwrap();
    let _process = Process::capped(node);
    await_warning(node, "more than 8388608 bytes");
    std::fs::write(&list, padded(r#"[{"id": "a", "zone_id": "z"}]"#, 8 * MEBIBYTE)).unwrap();
    until("the list is read", || node.items("/v1/survivors").len() == 1);
}

#[test]
fn uploads_that_together_exceed_the_memory_are_refused_and_keep_no_report_out() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let (node, _process) = (&cluster[0], Process::capped(&cluster[0]));
    let upload = |mebibytes: usize| {
        begin(
            node,
            "POST /v1/import?encoding=none",
            &format!("content-length: {}\r\n", mebibytes * MEBIBYTE),
        )
    };
    assert!(pour(&mut upload(4096), 4096) < 256);
    let mut above = upload(97);
    pour(&mut above, 97);
    assert_eq!(status(&mut above), Some(413));

    let mut uploads: Vec<_> = (0..10).map(|_| upload(96)).collect();
    for _ in 0..95 {
        uploads.iter_mut().for_each(|upload| assert_eq!(pour(upload, 1), 1));
    }
    assert_serves(node);
    let finish = |upload: &mut TcpStream| (pour(upload, 1) == 1).then(|| status(upload))?;
    let statuses: Vec<_> = uploads.iter_mut().map(finish).collect();
    // Those that are read whole get as far as their unknown encoding.
    let count = |status| statuses.iter().filter(|it| **it == Some(status)).count();
    assert!((count(400), count(503)) == (2, 8), "{statuses:?}");
}

#[test]
fn silent_connections_give_way_and_a_full_node_says_so() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let (node, _process) = (&cluster[0], Process::capped(&cluster[0]));
    let connect = |_| TcpStream::connect(node.address).unwrap();
    let mut silent: Vec<_> = (0..CONNECTIONS_MAX + 50).map(connect).collect();
    assert_serves(node);
    let is_open = |stream: &mut TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    until("the oldest are closed", || silent[..40].iter_mut().all(|it| !is_open(it)));
    drop(silent);

    let follow = || {
        let mut stream = begin(node, "GET /v1/events", "");
        (status(&mut stream), stream)
    };
    let mut followers: Vec<_> = (0..CONNECTIONS_MAX).map(|_| follow()).collect();
    assert!(followers.iter().all(|(status, _)| *status == Some(200)));
    assert!((0..200).all(|_| follow().0.is_none_or(|status| status == 503)));
    until("a refusal", || node.get("/v1/status").code() == "too-many-connections");
    followers.clear();
    until("there is room again", || node.get("/v1/status").status == 200);
}

#[test]
fn a_crowd_at_the_other_ports_is_turned_away() {
    let mut cluster = Cluster::init("single-room", 2, &[]);
    let port =
        |offset| SocketAddr::new(cluster[0].address.ip(), cluster[0].address.port() + offset);
    let (libp2p, tak) = (port(1), Cluster::init("single-room", 1, &[])[0].address);
    cluster[0].settings.push(format!("tak.listen={tak}"));
    let _process = Process::capped(&cluster[0]);
    let connect = |address| {
        let stream = eventually("the port is open", || TcpStream::connect(address));
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream
    };
    let ping = |padding: usize| {
        let (mut stream, event) = (connect(tak), r#"<event uid="p" type="t-x-c-t"></event>"#);
        _ = stream.write_all(padded(event, event.len() + padding).as_bytes());
        stream.read_exact(&mut [0]).is_ok().then_some(stream)
    };
    assert!(ping(32 * MEBIBYTE).is_none());
    let mut clients = vec![ping(MEBIBYTE - 100).unwrap()];
    clients.extend((1..64).map(|_| eventually("a seat", || ping(0).ok_or("none"))));
    assert!((0..200).all(|_| ping(0).is_none()));
    drop(clients);

    let _silent: Vec<_> = (0..300).map(|_| connect(libp2p)).collect();
    cluster[1].start();
    until("a member gets through", || crate::net::neighbours(&cluster[0]) == 1);
    assert_serves(&cluster[0]);
}

//! What a node costs, and how fast news spreads, as the fleet grows.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::contender::Contender;
use crate::harness::{Cluster, DEADLINE, Outcome};
use crate::network::Network;
use crate::ours::{self, PROFILE};
use crate::process::{Process, total};
use crate::table::{percentile, show};
use crate::watch::millis_until;

const SETTLE_TIME: Duration = Duration::from_secs(10);
const IDLE_TIME: Duration = Duration::from_secs(20);
const REPORTS: usize = 200;
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const MODEL_BYTES: usize = 70_000;
const MODELS_PER_ROUND: usize = 4;

pub(crate) fn cost(profile: &str, nodes: usize, regions: usize) {
    let network = Network::new(nodes);
    pin_link_addresses(&network);
    let cluster = network.start(profile, &["--regions", &regions.to_string()]);
    let processes = cluster.processes();
    let each =
        |figure: fn(Process) -> f64| processes.iter().copied().map(figure).collect::<Vec<_>>();
    let usage = || [Process::bytes_sent, Process::cpu_seconds].map(|it| total(&processes, it));
    sleep(SETTLE_TIME);

    let ([bytes, cpu], sent) = (usage(), each(Process::bytes_sent));
    sleep(IDLE_TIME);
    let ([idle_bytes, idle_cpu], seconds) = (usage(), IDLE_TIME.as_secs_f64());
    let rates = each(Process::bytes_sent).into_iter().zip(sent).map(|(b, a)| (b - a) / seconds);
    let [byte_rate, cpu_rate] = [idle_bytes - bytes, idle_cpu - cpu].map(|it| it / seconds);
    show("idle: bytes a second from a node, mean", byte_rate / nodes as f64);
    show("idle: bytes a second from the busiest node", rates.fold(0.0, f64::max));
    show("idle: CPU of a node, %", cpu_rate / nodes as f64 * 100.0);
    show("idle: memory of a node, median, MiB", percentile(&each(Process::mebibytes), 50));

    let start = Instant::now();
    let millis = spread_reports(&cluster);
    let ([bytes, cpu], seconds) = (usage(), start.elapsed().as_secs_f64());
    let deliveries = (REPORTS * nodes) as f64;
    show("a report reaches all: median, ms", percentile(&millis, 50));
    show("a report reaches all: 99th percentile, ms", percentile(&millis, 99));
    show("a report: bytes from a node", (bytes - idle_bytes - byte_rate * seconds) / deliveries);
    show("a report: CPU of a node, µs", (cpu - idle_cpu - cpu_rate * seconds) / deliveries * 1e6);
    show("peak memory of the largest node, MiB", percentile(&each(Process::peak_mebibytes), 100));
    let neighbours = cluster.running().map(|node| {
        node.status()["links"][0]["neighbours"].as_array().expect("a list").len() as f64
    });
    show("connections of the busiest node", neighbours.fold(0.0, f64::max));
}

/// On loopback, from the start of the upload until four peers have each returned the bytes.
pub(crate) fn model(rounds: usize) {
    let cluster = Cluster::start(PROFILE, 5);
    let mut random = File::open("/dev/urandom").unwrap();
    let millis = (0..rounds * MODELS_PER_ROUND).map(|number| {
        // Random bytes do not compress.
        let (path, mut model) = (format!("/v1/models/m{number}"), vec![0; MODEL_BYTES]);
        random.read_exact(&mut model).unwrap();
        sleep(REPORT_INTERVAL);
        let start = Instant::now();
        assert_eq!(cluster[0].request("PUT", &path, &model).status, 200);
        let arrivals = cluster.nodes[1..]
            .iter()
            .map(|peer| millis_until(start, || peer.bytes("GET", &path, &[]).1 == model));
        arrivals.fold(0.0, f64::max)
    });
    let millis: Vec<_> = millis.collect();
    show("a model reaches four peers: median, ms", percentile(&millis, 50));
    show("a model reaches four peers: slowest, ms", percentile(&millis, 100));
}

/// Reports on one node after another. Returns, for each report, the milliseconds from its request
/// until the last node's event stream showed it.
fn spread_reports(cluster: &Cluster) -> Vec<f64> {
    let (sighted, sightings) = mpsc::channel();
    for (host, node) in cluster.running().enumerate() {
        let (events, sighted) = (node.events("/v1/events"), sighted.clone());
        // The stream, and so the thread, ends with its node.
        thread::spawn(move || {
            for (.., survivor) in events.filter(|(_, name, _)| name == "survivor") {
                let report: usize = survivor["id"].as_str().unwrap().parse().unwrap();
                let _ = sighted.send(((report, host), Instant::now()));
            }
        });
    }
    let nodes = cluster.nodes.len();
    let send = |number: usize| {
        sleep(REPORT_INTERVAL);
        let (mut report, start) = (ours::report(), Instant::now());
        report["id"] = number.to_string().into();
        cluster[number % nodes].post("/v1/survivors", report).expect(201);
        start
    };
    let starts: Vec<_> = (0..REPORTS).map(send).collect();
    let mut seen = BTreeMap::new();
    while seen.len() < REPORTS * nodes {
        let (sighting, at) = sightings.recv_timeout(DEADLINE).expect("every report reaches all");
        seen.entry(sighting).or_insert(at);
    }
    let last = |report| (0..nodes).map(|host| seen[&(report, host)]).max().unwrap();
    (0..REPORTS).map(|report| (last(report) - starts[report]).as_secs_f64() * 1e3).collect()
}

/// All namespaces share one table of 1,024 learned neighbours, which a hundred hosts overflow.
/// Permanent entries do not count.
fn pin_link_addresses(network: &Network) {
    let link_address = |host: usize| format!("02:00:00:00:00:{host:02x}");
    let script = tempfile::NamedTempFile::new().unwrap();
    for (index, host) in network.hosts.iter().enumerate() {
        let mut lines = format!("link set eth0 address {}\n", link_address(index));
        for other in (0..network.hosts.len()).filter(|other| *other != index) {
            let (ip, link) = (Network::address(other), link_address(other));
            lines += &format!("neighbour replace {ip} lladdr {link} dev eth0 nud permanent\n");
        }
        fs::write(&script, lines).unwrap();
        Outcome::of(host.command("ip").arg("-batch").arg(script.path())).ok();
    }
}

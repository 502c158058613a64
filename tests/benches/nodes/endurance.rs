//! Whether full load makes nodes mistake each other for dead.

use std::time::{Duration, Instant};

use crate::contender::{Contender, Store};
use crate::harness::Node;
use crate::network::Network;
use crate::ours;
use crate::process::Process;
use crate::table::show;

const DURATION: Duration = Duration::from_secs(600);
const WRITES_AT_A_GO: usize = 32_000;

pub(crate) fn run() {
    let network = Network::new(3);
    let cluster = ours::start(&network);
    let target = cluster.target(cluster.leader());
    let deaths = || cluster.running().map(|it| metric(it, "members_declared_dead")).sum::<f64>();
    let terms = || cluster.running().map(|it| metric(it, "raft_terms")).fold(0.0, f64::max);
    let (deaths_before, terms_before) = (deaths(), terms());
    assert!(terms_before > 0.0, "the first election was not counted");

    let (start, mut writes, mut failures, mut slowest) = (Instant::now(), 0, 0, 0.0);
    while start.elapsed() < DURATION {
        let run = target.drive(64, WRITES_AT_A_GO);
        writes += WRITES_AT_A_GO;
        failures += run.failures;
        slowest = run.millis(100).max(slowest);
    }
    show("writes", writes as f64);
    show("writes not committed in time", failures as f64);
    show("slowest write, ms", slowest);
    show("false deaths", deaths() - deaths_before);
    show("elections", terms() - terms_before);
    let memory = cluster.processes().into_iter().map(Process::peak_mebibytes);
    show("memory of the largest node, MiB", memory.fold(0.0, f64::max));
    cluster.await_agreement();
    (0..cluster.nodes.len()).for_each(|host| assert_eq!(cluster.writes(host), writes));
}

/// A counter, which is absent until it has counted something.
fn metric(node: &Node, name: &str) -> f64 {
    let (metrics, label) = (node.get("/metrics").text, format!("muster_{name}_total "));
    let value = metrics.lines().find_map(|line| line.strip_prefix(&label));
    value.map_or(0.0, |value| value.parse().unwrap())
}

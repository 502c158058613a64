//! Whether a survivor costs more among 100,000 than among 10,000.

use std::time::Instant;

use crate::harness::{Cluster, Node};
use crate::network::Network;
use crate::ours::{self, PROFILE, survivors};
use crate::process::Process;
use crate::table::{Figures, compare};
use crate::watch::{millis_since, millis_until};

const TIMED_WRITES: usize = 500;

pub(crate) fn run(rounds: usize) {
    let network = Network::new(3);
    let (many, few) = (|| measure(&network, 100_000), || measure(&network, 10_000));
    compare(rounds, [("100,000", &many), ("10,000", &few)]);
}

/// Memory is the peak above that of an empty node, so that its fixed part hides no growth.
fn measure(network: &Network, count: usize) -> Figures {
    let mut cluster: Cluster = network.init(PROFILE, &[]);
    cluster.nodes[..2].iter_mut().for_each(Node::start);
    cluster.await_ready();
    let leader = cluster.leader();
    let empty = Process(cluster[leader].pid()).mebibytes();
    let target = ours::target(&cluster[leader], "committed");
    target.write(64, count - TIMED_WRITES);
    let latency = target.write(1, TIMED_WRITES).millis(50);

    let micros_each = |millis: f64| millis * 1e3 / count as f64;
    let bytes_each = |mebibytes: f64| mebibytes * f64::from(1 << 20) / count as f64;
    let fill = |node: &mut Node| {
        let start = Instant::now();
        node.spawn();
        let millis = millis_until(start, || survivors(node) == Some(count));
        (micros_each(millis), bytes_each(Process(node.pid()).peak_mebibytes() - empty))
    };
    let (sync_time, sync_memory) = fill(&mut cluster[2]);
    cluster.await_agreement();
    cluster.nodes.iter_mut().for_each(Node::kill);
    let (start_time, start_memory) = fill(&mut cluster[leader]);

    let process = Process(cluster[leader].pid());
    process.forget_peak();
    let start = Instant::now();
    let (status, csv) = cluster[leader].bytes("GET", "/v1/export?format=csv", &[]);
    let export_time = micros_each(millis_since(start));
    assert_eq!((status, csv.iter().filter(|byte| **byte == b'\n').count()), (200, count + 1));
    vec![
        ("median latency of one client, ms", latency),
        ("start after a kill, µs each", start_time),
        ("start after a kill, bytes each", start_memory),
        ("a fresh node's sync, µs each", sync_time),
        ("a fresh node's sync, bytes each", sync_memory),
        ("export, µs each", export_time),
        ("export, bytes each", bytes_each(process.peak_mebibytes() - empty)),
    ]
}

//! What spreading and keeping facts costs, for docs/benchmarks.md.
//!
//! ```sh
//! cargo bench -p muster-tests --bench sync -- [repair] [updates] [file] [merge]
//! ```

#[path = "../sim/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "it serves the tests too")]
mod support;
#[path = "../sim/facts/workload.rs"]
mod workload;

use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, Instant};

use muster::identity::{Credentials, Issuer, Subject};
use muster::runtime::Environment;
use muster::{Node, NodeId};
use muster_cli as _;
use muster_testkit::simulate;
use workload::*;

const MERGED_ENTRIES: u64 = 1000;
const MERGES: usize = 9;

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
    let measures: [(&str, fn()); 4] =
        [("repair", repairs), ("updates", updates), ("file", file), ("merge", merges)];
    for name in &chosen {
        assert!(measures.iter().any(|(known, _)| known == name), "no measure is called {name}");
    }
    for (name, measure) in measures {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            measure();
        }
    }
}

fn repairs() {
    for shared in [10_000, 100_000] {
        let (missing, moved) = simulate(1, async |sim| repair_cost(&sim, shared, &[]).await);
        let ratio = moved as f64 / missing as f64;
        println!(
            "repair of 200 among {shared}: {moved} bytes for {missing} missing, {ratio:.2} times"
        );
    }
}

fn updates() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 1, &[]).await;
        let mut total = 0;
        for updates in [100_000, 400_000, 500_000] {
            total += updates;
            println!(
                "after {total} position updates: {} bytes stored",
                update_positions(&cluster, updates).await
            );
        }
    });
}

fn file() {
    let files = tokio::runtime::Runtime::new().unwrap().block_on(file_sizes());
    println!("redb's file after each 200,000 position updates: {files:?} bytes");
}

fn merges() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut merges: Vec<_> = (0..MERGES).map(|_| runtime.block_on(merge())).collect();
    merges.sort();
    let (median, worst) = (merges[MERGES / 2], merges[MERGES - 1]);
    println!(
        "merging {MERGED_ENTRIES} entries from each side: median {median:.0?}, worst {worst:.0?}"
    );
}

/// Two real nodes write while apart and restart in reach of each other. Returns the time from
/// their first contact until their digests are equal.
async fn merge() -> Duration {
    let folder = tempfile::tempdir().unwrap();
    let credentials = deployment(2);
    for (side, credentials) in (0..).zip(&credentials) {
        let node = start(credentials, folder.path(), free_port(), None).await;
        let keys = side * MERGED_ENTRIES..(side + 1) * MERGED_ENTRIES;
        node.facts().write_all(changes(&POSITIONS, keys, 20)).await.unwrap();
        node.shutdown().await;
    }
    let port = free_port();
    let a = start(&credentials[0], folder.path(), port, None).await;
    let mut neighbours = a.messenger().neighbours();
    let contact = tokio::spawn(async move {
        neighbours.wait_for(|neighbours| !neighbours.is_empty()).await.unwrap();
        Instant::now()
    });
    let b = start(&credentials[1], folder.path(), free_port(), Some(port)).await;
    while [&a, &b].iter().any(|node| node.facts().count(&POSITIONS) < 2 * MERGED_ENTRIES as usize) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    assert_eq!(a.facts().digests(), b.facts().digests());
    let took = contact.await.unwrap().elapsed();
    a.shutdown().await;
    b.shutdown().await;
    took
}

async fn file_sizes() -> Vec<u64> {
    let folder = tempfile::tempdir().unwrap();
    let node = start(&deployment(1)[0], folder.path(), free_port(), None).await;
    let mut sizes = Vec::new();
    for _ in 0..5 {
        for _ in 0..2000 {
            node.facts().write_all(changes(&POSITIONS, 0..100, 12)).await.unwrap();
        }
        let files = std::fs::read_dir(folder.path().join("n1")).unwrap();
        sizes.push(files.map(|file| file.unwrap().metadata().unwrap().len()).sum());
    }
    node.shutdown().await;
    sizes
}

fn deployment(nodes: u8) -> Vec<Credentials> {
    let node = |n: u8| (Subject::new(NodeId(n.into()), format!("n{n}")), [n; 32]);
    Issuer::from_secret([0; 32]).found((1..=nodes).map(node))
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

async fn start(credentials: &Credentials, folder: &Path, port: u16, seed: Option<u16>) -> Node {
    let seeds: Vec<_> = seed.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    let profile = quiet_profile(&[
        &format!("transport.libp2p.listen=127.0.0.1:{port}"),
        &format!("transport.libp2p.seeds={seeds:?}"),
        "transport.libp2p.mdns=false",
    ]);
    let data = folder.join(credentials.certificate().name());
    let environment = Environment::system().unwrap().with_data_dir(data);
    Node::builder(credentials.clone(), profile).environment(environment).start().await.unwrap()
}

//! Muster beside etcd and Serf. Each round starts fresh nodes on the same hosts.

use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::contender::{Detector, PowerCut, Store};
use crate::etcd::Etcd;
use crate::harness::DEADLINE;
use crate::network::Network;
use crate::ours;
use crate::process::{Process, total};
use crate::serf::Serf;
use crate::table::{Figures, compare};
use crate::watch::{millis_since, millis_until};

const STORE_NODES: usize = 3;
const DETECTOR_NODES: usize = 5;
/// How often a client tries again after the leader is lost, without waiting for earlier tries.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const IDLE_TIME: Duration = Duration::from_secs(20);

pub(crate) fn throughput(rounds: usize) {
    against_etcd(rounds, |_, store| load(store, 64, 32_000));
}

pub(crate) fn latency(rounds: usize) {
    against_etcd(rounds, |_, store| load(store, 1, 2000));
}

pub(crate) fn failover(rounds: usize) {
    against_etcd(rounds, |network, store| {
        let leader = store.leader();
        let follower = (leader + 1) % STORE_NODES;
        assert!(store.commit(follower));
        settle();
        let (start, (committed, first)) = (Instant::now(), mpsc::channel());
        let _cut = PowerCut::new(network, store, leader);
        thread::scope(|scope| {
            loop {
                assert!(start.elapsed() < DEADLINE, "no write was committed");
                scope.spawn(|| store.commit(follower).then(|| committed.send(millis_since(start))));
                if let Ok(millis) = first.recv_timeout(RETRY_INTERVAL) {
                    return vec![("until the next committed write, ms", millis)];
                }
            }
        })
    });
}

pub(crate) fn idle(rounds: usize) {
    against_etcd(rounds, |_, store| {
        settle();
        let nodes = store.processes();
        let mean = |figure| total(&nodes, figure) / nodes.len() as f64;
        let (bytes, cpu) = (mean(Process::bytes_sent), mean(Process::cpu_seconds));
        sleep(IDLE_TIME);
        let seconds = IDLE_TIME.as_secs_f64();
        vec![
            ("memory of a node, MiB", mean(Process::mebibytes)),
            ("of that, not pages of files, MiB", mean(Process::own_mebibytes)),
            ("bytes a second from a node", (mean(Process::bytes_sent) - bytes) / seconds),
            ("CPU of a node, %", (mean(Process::cpu_seconds) - cpu) / seconds * 100.0),
        ]
    });
}

pub(crate) fn death(rounds: usize) {
    let network = Network::new(DETECTOR_NODES);
    let measure = |nodes: &dyn Detector| {
        settle();
        let (victim, start) = (random(DETECTOR_NODES), Instant::now());
        let _cut = PowerCut::new(&network, nodes, victim);
        let others = (0..DETECTOR_NODES).filter(|host| *host != victim);
        let seen = || others.clone().all(|host| nodes.thinks_dead(host, victim));
        vec![("until all others see it, ms", millis_until(start, seen))]
    };
    let (muster, serf) = (|| measure(&ours::start(&network)), || measure(&Serf::start(&network)));
    compare(rounds, [("Muster", &muster), ("Serf", &serf)]);
}

fn against_etcd(rounds: usize, measure: impl Fn(&Network, &dyn Store) -> Figures) {
    let network = Network::new(STORE_NODES);
    let muster = || measure(&network, &ours::start(&network));
    let etcd = || measure(&network, &Etcd::start(&network));
    compare(rounds, [("Muster", &muster), ("etcd", &etcd)]);
}

/// Writes through the leader, and checks that every node holds every write.
fn load(store: &dyn Store, clients: usize, writes: usize) -> Figures {
    let (target, nodes, warm_up) = (store.target(store.leader()), store.processes(), writes / 10);
    target.write(clients, warm_up);
    let cpu = total(&nodes, Process::cpu_seconds);
    let run = target.write(clients, writes);
    (0..STORE_NODES).for_each(|host| assert_eq!(store.writes(host), warm_up + writes));
    let cpu = total(&nodes, Process::cpu_seconds) - cpu;
    vec![
        ("writes a second", run.per_second),
        ("median latency, ms", run.millis(50)),
        ("99th percentile, ms", run.millis(99)),
        ("CPU of all nodes for a write, µs", cpu * 1e6 / writes as f64),
    ]
}

/// Lets start-up pass, and ends at no particular phase of anyone's timers.
fn settle() {
    sleep(Duration::from_millis(3000 + random(1000) as u64));
}

fn random(below: usize) -> usize {
    RandomState::new().hash_one(()) as usize % below
}

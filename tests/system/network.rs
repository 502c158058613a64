//! Hosts in network namespaces, on a switch that leads nowhere else.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::{Cluster, Namespace, Outcome};

/// Declare it before the cluster that runs on it, so that it is removed after that.
pub(crate) struct Network {
    switch: Namespace,
    pub(crate) hosts: Vec<Namespace>,
}

impl Network {
    pub(crate) fn new(hosts: usize) -> Self {
        static NETWORKS: AtomicUsize = AtomicUsize::new(0);
        let id = format!("{}-{}", std::process::id(), NETWORKS.fetch_add(1, Ordering::Relaxed));
        let switch = format!("muster-{id}");
        ip(&format!("netns add {switch}"));
        let mut network = Self { switch: Namespace(switch.clone()), hosts: Vec::new() };
        ip(&format!("-n {switch} link add bridge0 up type bridge mcast_snooping 0"));
        for index in 0..hosts {
            let host = format!("{switch}-{index}");
            ip(&format!("netns add {host}"));
            network.hosts.push(Namespace(host.clone()));
            ip(&format!("-n {switch} link add port{index} type veth peer name eth0 netns {host}"));
            ip(&format!("-n {switch} link set port{index} master bridge0 up"));
            ip(&format!("-n {host} address add {}/24 dev eth0", Self::address(index)));
            ip(&format!("-n {host} link set eth0 up"));
            ip(&format!("-n {host} link set lo up"));
            ip(&format!("-n {host} route add 224.0.0.0/4 dev eth0"));
        }
        network
    }

    /// Stopped nodes from `muster init --hosts`, one on each host.
    pub(crate) fn init(&self, profile: &str, more: &[&str]) -> Cluster {
        let hosts: Vec<_> = (0..self.hosts.len()).map(|it| Self::address(it).to_string()).collect();
        let mut cluster =
            Cluster::init(profile, hosts.len(), &[&["--hosts", &hosts.join(",")], more].concat());
        for (node, host) in cluster.nodes.iter_mut().zip(&self.hosts) {
            node.api.namespace = Some(host.clone());
            node.settings.clear();
        }
        cluster
    }

    /// Like [`Network::init`], but running and ready.
    pub(crate) fn start(&self, profile: &str, more: &[&str]) -> Cluster {
        let mut cluster = self.init(profile, more);
        cluster.start_all();
        cluster.await_ready();
        cluster
    }

    /// Silently drops every packet between the hosts of `side` and the rest.
    pub(crate) fn split(&self, side: &[usize]) {
        self.drop_packets(|from, to| side.contains(&from) != side.contains(&to));
    }

    pub(crate) fn heal(&self) {
        self.drop_packets(|_, _| false);
    }

    /// Replaces all rules. Packets are dropped on arrival, so that their sender sees no error.
    pub(crate) fn drop_packets(&self, between: impl Fn(usize, usize) -> bool) {
        for (to, host) in self.hosts.iter().enumerate() {
            let senders = (0..self.hosts.len()).filter(|from| *from != to && between(*from, to));
            let rules: String =
                senders.map(|from| format!("ip saddr {} drop; ", Self::address(from))).collect();
            let chain = format!("chain input {{ type filter hook input priority 0; {rules}}}");
            let script = format!("flush ruleset; table ip cuts {{ {chain}; }}");
            Outcome::of(host.command("nft").arg(script)).ok();
        }
    }

    pub(crate) fn address(index: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, 0, u8::try_from(index + 1).unwrap())
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for Namespace(name) in self.hosts.iter().chain([&self.switch]) {
            let _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}

fn ip(arguments: &str) {
    Outcome::of(Command::new("ip").args(arguments.split(' '))).ok();
}

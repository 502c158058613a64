//! Serf, told only where to listen and whom to join.

use std::fs;

use tempfile::TempDir;

use crate::contender::{Contender, Detector};
use crate::harness::until;
use crate::network::Network;
use crate::process::{Daemon, Process};

pub(crate) struct Serf {
    agents: Vec<Daemon>,
    logs: TempDir,
}

impl Serf {
    pub(crate) fn start(network: &Network) -> Self {
        let mut serf = Self { agents: Vec::new(), logs: tempfile::tempdir().unwrap() };
        for (index, host) in network.hosts.iter().enumerate() {
            let mut agent = host.command("serf");
            agent.args(["agent", &format!("-node=s{index}")]);
            agent.arg(format!("-bind={}", Network::address(index)));
            agent.args((index > 0).then(|| format!("-join={}", Network::address(0))));
            serf.agents.push(Daemon::start(&mut agent, &serf.logs.path().join(index.to_string())));
            until("all agents know each other", || {
                (0..=index).all(|a| (0..=index).all(|b| serf.has_logged(a, "Join", b)))
            });
        }
        serf
    }

    /// An agent logs each event as it happens; its handlers hear of it later.
    fn has_logged(&self, host: usize, event: &str, other: usize) -> bool {
        let log = fs::read_to_string(self.logs.path().join(host.to_string())).unwrap();
        log.contains(&format!("EventMember{event}: s{other} "))
    }
}

impl Contender for Serf {
    fn processes(&self) -> Vec<Process> {
        self.agents.iter().map(Daemon::process).collect()
    }
}

impl Detector for Serf {
    fn thinks_dead(&self, host: usize, other: usize) -> bool {
        self.has_logged(host, "Failed", other)
    }
}

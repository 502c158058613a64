//! What the measures need of the programs that they compare.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::h2load::Target;
use crate::harness::Outcome;
use crate::network::Network;
use crate::process::Process;

/// A running node on each host of a network. Dropping it kills them.
pub(crate) trait Contender: Sync {
    fn processes(&self) -> Vec<Process>;
}

/// Nodes that commit writes.
pub(crate) trait Store: Contender {
    /// The host of the leader that all nodes name.
    fn leader(&self) -> usize;

    /// The request that makes one committed write through `host`.
    fn target(&self, host: usize) -> Target;

    /// Makes one write through `host`, and says whether it was committed.
    fn commit(&self, host: usize) -> bool;

    /// How many writes `host` holds, once it has all that were committed.
    fn writes(&self, host: usize) -> usize;
}

/// Nodes that watch each other.
pub(crate) trait Detector: Contender {
    fn thinks_dead(&self, host: usize, other: usize) -> bool;
}

/// A host that has lost power: unlike after a kill, its connections stay open and silent.
pub(crate) struct PowerCut<'a> {
    network: &'a Network,
    host: usize,
    process: Process,
}

impl<'a> PowerCut<'a> {
    pub(crate) fn new(network: &'a Network, nodes: &dyn Contender, host: usize) -> Self {
        let process = nodes.processes()[host];
        process.signal(Signal::SIGSTOP);
        let cut = Self { network, host, process };
        Outcome::of(cut.filter().args(["replace", "dev", "eth0", "root", "pfifo", "limit", "0"]))
            .ok();
        cut
    }

    /// What keeps the host's kernel from answering for its stopped process.
    fn filter(&self) -> Command {
        let mut command = self.network.hosts[self.host].command("tc");
        command.arg("qdisc");
        command
    }
}

impl Drop for PowerCut<'_> {
    fn drop(&mut self) {
        self.process.signal(Signal::SIGKILL);
        let _ = self.filter().args(["delete", "dev", "eth0", "root"]).status();
    }
}

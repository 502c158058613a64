//! The addresses that are known, and when to call which.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use muster::NodeId;
use tokio::time::Instant;

use crate::overlay::Standing;

/// A call that has had no answer for this long is joined by another, whose first packet does not
/// wait for TCP's backoff.
const OVERLAP_AFTER: Duration = Duration::from_millis(1500);
/// The wait after a failed call grows in these steps up to the limit, and calls never stop.
const REDIAL_STEP: Duration = Duration::from_millis(100);
const REDIAL_WAIT_MAX: Duration = Duration::from_secs(1);
/// The wait after a stranger or a clone has been refused.
const REFUSAL_WAIT: Duration = Duration::from_secs(5);
const CALLS_AT_ONCE_MAX: usize = 8;
const ADDRESSES_MAX: usize = 2048;
const ADDRESSES_PER_NODE_MAX: usize = 4;

#[derive(Default)]
pub(crate) struct Dialler {
    targets: BTreeMap<SocketAddr, Target>,
    /// What has been passed on already, which keeps gossip from circling.
    told: BTreeSet<(NodeId, SocketAddr)>,
}

struct Target {
    /// Who was there, or is said to be.
    node: Option<NodeId>,
    seed: bool,
    call_at: Instant,
    /// Calls since the last success, and how many of them are known to have failed.
    calls: u32,
    failures: u32,
}

impl Dialler {
    /// Adds an address at which some node may be. A seed is never forgotten.
    pub(crate) fn add_lead(&mut self, address: SocketAddr, seed: bool, now: Instant) {
        if self.targets.len() < ADDRESSES_MAX {
            let new = Target { node: None, seed, call_at: now, calls: 0, failures: 0 };
            self.targets.entry(address).or_insert(new);
        }
    }

    /// Forgets a lead that never led to a node.
    pub(crate) fn drop_lead(&mut self, address: SocketAddr) {
        self.targets
            .retain(|known, target| *known != address || target.seed || target.node.is_some());
    }

    /// Takes another's word for a node's address. Returns whether it is news to pass on.
    pub(crate) fn hear_of(&mut self, node: NodeId, address: SocketAddr, now: Instant) -> bool {
        if self.told.len() >= 2 * ADDRESSES_MAX || !self.told.insert((node, address)) {
            return false;
        }
        self.add_lead(address, false, now);
        self.targets.entry(address).and_modify(|target| target.node = Some(node));
        let own =
            self.targets.iter().filter(|(_, target)| target.node == Some(node) && !target.seed);
        let mut own: Vec<_> = own.map(|(known, target)| (target.failures, *known)).collect();
        own.sort_unstable();
        own.iter()
            .skip(ADDRESSES_PER_NODE_MAX)
            .for_each(|(_, worst)| _ = self.targets.remove(worst));
        true
    }

    /// Takes note that `node` is at `address` right now. Returns whether it is news to pass on.
    pub(crate) fn confirm(&mut self, node: NodeId, address: SocketAddr, now: Instant) -> bool {
        self.add_lead(address, false, now);
        if let Some(target) = self.targets.get_mut(&address) {
            (target.node, target.calls, target.failures) = (Some(node), 0, 0);
            target.call_at = now + REDIAL_STEP;
        }
        self.hear_of(node, address, now)
    }

    pub(crate) fn handle_failure(&mut self, address: SocketAddr, now: Instant) {
        if let Some(target) = self.targets.get_mut(&address) {
            target.failures = target.failures.saturating_add(1);
            target.call_at =
                target.call_at.min(now + REDIAL_WAIT_MAX.min(REDIAL_STEP * target.failures));
        }
    }

    pub(crate) fn handle_refusal(&mut self, address: SocketAddr, now: Instant) {
        if let Some(target) = self.targets.get_mut(&address) {
            (target.failures, target.call_at) = (target.failures.max(1), now + REFUSAL_WAIT);
        }
    }

    /// The nodes with an address that has not failed.
    pub(crate) fn standings(&self) -> BTreeMap<NodeId, Standing> {
        let hopeful =
            self.targets.values().filter(|target| target.failures == 0 && target.calls < 2);
        hopeful.filter_map(|target| Some((target.node?, Standing::Untried))).collect()
    }

    /// The addresses to call now: those of `missing` nodes, and those of nobody known. One
    /// answer tells who is at all of those, and each connection costs memory, so they are called
    /// one at a time; a node that is `alone` adds one for each that it has called in vain.
    pub(crate) fn poll_calls(
        &mut self,
        missing: &BTreeSet<NodeId>,
        alone: bool,
        now: Instant,
    ) -> Vec<SocketAddr> {
        let in_vain = self
            .targets
            .values()
            .filter(|target| target.failures > 0 || (target.calls > 0 && target.call_at <= now));
        let leads_max = 1 + if alone { in_vain.count() } else { 0 };
        let mut due: Vec<_> =
            self.targets.iter_mut().filter(|(_, target)| target.call_at <= now).collect();
        due.sort_by_key(|(_, target)| target.call_at);
        let mut leads = 0;
        due.retain(|(_, target)| {
            leads += usize::from(target.node.is_none());
            target.node.map_or(leads <= leads_max, |node| missing.contains(&node))
        });
        let calls = due.into_iter().take(CALLS_AT_ONCE_MAX).map(|(address, target)| {
            (target.call_at, target.calls) = (now + OVERLAP_AFTER, target.calls.saturating_add(1));
            *address
        });
        calls.collect()
    }

    pub(crate) fn addresses(&self) -> Vec<(NodeId, SocketAddr)> {
        self.targets.iter().filter_map(|(address, target)| Some((target.node?, *address))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_node_calls_one_seed_and_more_as_calls_fail() {
        let (mut dialler, now) = (Dialler::default(), Instant::now());
        (1..100).for_each(|port| dialler.add_lead(([127, 0, 0, 1], port).into(), true, now));
        let rounds = [(); 5].map(|()| {
            let calls = dialler.poll_calls(&BTreeSet::new(), true, now);
            calls.iter().for_each(|address| dialler.handle_failure(*address, now));
            calls.len()
        });
        assert_eq!(rounds, [1, 2, 4, 8, CALLS_AT_ONCE_MAX]);
    }
}

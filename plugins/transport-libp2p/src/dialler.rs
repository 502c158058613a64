//! The addresses that are known, and when to call which.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use muster::NodeId;
use rand::Rng;
use rand::seq::SliceRandom;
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
/// A group as a whole calls an address of nobody known this often.
const LEAD_INTERVAL: Duration = Duration::from_millis(100);
const CALLS_AT_ONCE_MAX: usize = 8;
const ADDRESSES_MAX: usize = 2048;
const ADDRESSES_PER_NODE_MAX: usize = 4;

#[derive(Default)]
pub(crate) struct Dialler {
    targets: BTreeMap<SocketAddr, Target>,
    /// What has been passed on already, which keeps gossip from circling.
    told: BTreeSet<(NodeId, SocketAddr)>,
    lead_called: Option<Instant>,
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

    /// The addresses to call now: those of `missing` nodes, and leads, which are of nobody known.
    pub(crate) fn poll_calls(
        &mut self,
        missing: &BTreeSet<NodeId>,
        alone: bool,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Vec<SocketAddr> {
        let leads_max = self.leads_max(alone, now);
        let mut due: Vec<_> =
            self.targets.iter_mut().filter(|(_, target)| target.call_at <= now).collect();
        if alone {
            due.sort_by_key(|(_, target)| target.call_at);
        } else {
            // Or the whole group would try the same leads at the same time.
            due.shuffle(rng);
        }
        let mut leads = 0;
        due.retain(|(_, target)| {
            leads += usize::from(target.node.is_none());
            target.node.map_or(leads <= leads_max, |node| missing.contains(&node))
        });
        let calls = due.into_iter().take(CALLS_AT_ONCE_MAX).map(|(address, target)| {
            (target.call_at, target.calls) = (now + OVERLAP_AFTER, target.calls.saturating_add(1));
            if target.node.is_none() {
                self.lead_called = Some(now);
            }
            *address
        });
        calls.collect()
    }

    pub(crate) fn addresses(&self) -> Vec<(NodeId, SocketAddr)> {
        self.targets.iter().filter_map(|(address, target)| Some((target.node?, *address))).collect()
    }

    /// One answer tells a whole group who is at many leads, and each connection costs memory, so a
    /// group calls them seldom. A node that is `alone` calls one more for each call in vain.
    fn leads_max(&self, alone: bool, now: Instant) -> usize {
        let targets = self.targets.values();
        if alone {
            let in_vain = |it: &&Target| it.failures > 0 || (it.calls > 0 && it.call_at <= now);
            return 1 + targets.filter(in_vain).count();
        }
        let group = targets.filter(|target| target.node.is_some() && target.failures == 0).count();
        usize::from(self.lead_called.is_none_or(|at| now >= at + LEAD_INTERVAL * group as u32))
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn seeded(seed: u16) -> muster::runtime::Rng {
        SeedableRng::seed_from_u64(seed.into())
    }

    #[test]
    fn a_lone_node_calls_one_seed_and_more_as_calls_fail() {
        let (mut dialler, now) = (Dialler::default(), Instant::now());
        (1..100).for_each(|port| dialler.add_lead(([127, 0, 0, 1], port).into(), true, now));
        let rounds = [(); 5].map(|()| {
            let calls = dialler.poll_calls(&BTreeSet::new(), true, now, &mut seeded(1));
            calls.iter().for_each(|address| dialler.handle_failure(*address, now));
            calls.len()
        });
        assert_eq!(rounds, [1, 2, 4, 8, CALLS_AT_ONCE_MAX]);
    }

    #[test]
    fn a_group_of_any_size_calls_ten_different_leads_a_second() {
        let calls_of = |member: u16, group: u16| {
            let (mut dialler, start) = (Dialler::default(), Instant::now());
            let address = |port| SocketAddr::from(([127, 0, 0, 1], port));
            (1..1000).for_each(|port| dialler.add_lead(address(port), true, start));
            (1..=group).for_each(|port| _ = dialler.hear_of(NodeId(port), address(port), start));
            let mut rng = seeded(member);
            let ticks = (0..50).map(move |tick| start + tick * Duration::from_millis(200));
            ticks.flat_map(move |now| dialler.poll_calls(&BTreeSet::new(), false, now, &mut rng))
        };
        for group in [2, 10, 50] {
            let calls: Vec<_> = (1..=group).flat_map(|member| calls_of(member, group)).collect();
            assert_eq!(calls.len(), 100);
            assert!(BTreeSet::from_iter(calls).len() > 85);
        }
    }
}

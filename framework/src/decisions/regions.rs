//! The consensus groups of a deployment, and the facts by which they learn of each other.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Resource;
use super::ledger::Owner;
use crate::facts::Collection;
use crate::identity::{Role, Subject};
use crate::plugin::Group;
use crate::{Context, NodeId, Priority};

/// Final decisions, for the nodes outside their group: a record for each resource, and in it a
/// slot for each version.
pub(super) const FINALS: Collection =
    Collection::new("#", Priority::Mission).permanent().authority();
/// A [`Bench`] for each group.
pub(super) const BENCHES: Collection =
    Collection::new("$", Priority::Mission).permanent().authority();
pub(super) const BENCH_SLOT: &str = "b";

/// So many residents of each region follow the fleet's log, and can hold the region's seat. With
/// all of them, the fleet's leader would have to talk to every node.
const CANDIDATES_PER_SEAT: usize = 3;
/// Of two seats, neither could be refilled after its holder's death.
const SEATS_MIN: usize = 3;
const SEATS_MAX: usize = 7;

/// Who runs a group, as its leader last said.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Bench {
    pub(super) term: u64,
    pub(super) leader: NodeId,
    pub(super) voters: BTreeSet<NodeId>,
}

pub(super) fn bench_key(owner: &Owner) -> String {
    format!(":{}", owner.as_deref().unwrap_or_default())
}

/// Empty where one group decides everything.
pub(super) struct Regions {
    everyone: Vec<NodeId>,
    regions: BTreeMap<String, Region>,
    own: Owner,
}

#[derive(Default)]
struct Region {
    group: u8,
    nodes: Vec<NodeId>,
    residents: Vec<NodeId>,
}

impl Regions {
    pub(super) fn new(context: &Context, regional: bool) -> Self {
        let mut regions = BTreeMap::<String, Region>::new();
        // Revoked nodes count here, or a region would vanish with its last resident, and the nodes
        // that restarted since would disagree with the rest on which groups there are.
        let roster = context.roster();
        let revoked = roster.revoked().into_iter().filter_map(|node| roster.signer(node));
        for certificate in roster.certificates().into_iter().chain(revoked) {
            let Subject { id, region, role, .. } = certificate.subject();
            let region = regions.entry(region.clone()).or_default();
            region.nodes.push(*id);
            region.residents.extend((*role == Role::Resident).then_some(id));
        }
        let mut free: BTreeSet<u8> = (1..=u8::MAX).collect();
        regions.retain(|name, region| {
            let group = free.range(preferred_group(name)..).chain(&free).next().copied();
            region.group = group.unwrap_or_default();
            !region.residents.is_empty() && free.remove(&region.group)
        });
        for Region { nodes, residents, .. } in regions.values_mut() {
            nodes.retain(|node| !roster.is_revoked(*node));
            residents.retain(|node| !roster.is_revoked(*node));
        }
        if !regional || regions.len() < 2 {
            regions.clear();
        }
        let own = &context.credentials().certificate().subject().region;
        let own = regions.contains_key(own).then(|| own.clone());
        Self { everyone: context.roster().ids(), regions, own }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.regions.is_empty()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.regions.keys()
    }

    /// Every group.
    pub(super) fn owners(&self) -> impl Iterator<Item = Owner> {
        self.names().cloned().map(Some).chain([None])
    }

    pub(super) fn own(&self) -> &Owner {
        &self.own
    }

    pub(super) fn is_in_own(&self, node: NodeId) -> bool {
        self.region(&self.own).is_some_and(|region| region.nodes.contains(&node))
    }

    /// The region that a resource's name gives it.
    pub(super) fn named_in(&self, resource: &Resource) -> Owner {
        let (prefix, _) = resource.name.split_once(':')?;
        self.regions.contains_key(prefix).then(|| prefix.to_owned())
    }

    pub(super) fn group(&self, owner: &Owner) -> Group {
        if let Some(region) = self.region(owner) {
            return Group::new(region.group, region.nodes.iter().copied());
        }
        let mut group = Group::new(0, self.everyone.iter().copied());
        for Region { nodes, residents, .. } in self.regions.values() {
            let candidates = &residents[..residents.len().min(CANDIDATES_PER_SEAT)];
            group.nodes.retain(|node| candidates.contains(node) || !nodes.contains(node));
        }
        let seats = self.regions.len().clamp(SEATS_MIN, SEATS_MAX);
        if self.is_empty() { group } else { group.with_voters(seats) }
    }

    fn region(&self, owner: &Owner) -> Option<&Region> {
        self.regions.get(owner.as_ref()?)
    }
}

/// A group's id names its tables and its channel, so it must not shift when regions come and go.
fn preferred_group(region: &str) -> u8 {
    let number = region.trim_start_matches(|it: char| !it.is_ascii_digit()).parse();
    number.unwrap_or_else(|_| blake3::hash(region.as_bytes()).as_bytes()[0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;

    #[test]
    fn a_bench_keeps_its_format() {
        let bench = Bench { term: 3, leader: NodeId(4), voters: [NodeId(1), NodeId(4)].into() };
        assert_golden(&bench, "010304020104");
    }
}

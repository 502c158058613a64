//! The consensus groups of a deployment, and the facts by which they learn of each other.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Resource;
use super::ledger::Owner;
use crate::facts::Collection;
use crate::identity::Role;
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
    /// In order of their lowest id, so that a region which is added later renumbers none.
    regions: Vec<Region>,
    own: Option<usize>,
}

struct Region {
    name: String,
    nodes: Vec<NodeId>,
    residents: Vec<NodeId>,
}

impl Regions {
    pub(super) fn new(context: &Context, regional: bool) -> Self {
        let mut regions: Vec<Region> = Vec::new();
        for certificate in context.roster().certificates() {
            let subject = certificate.subject();
            let index = regions.iter().position(|it| it.name == subject.region);
            let index = index.unwrap_or_else(|| {
                let name = subject.region.clone();
                regions.push(Region { name, nodes: Vec::new(), residents: Vec::new() });
                regions.len() - 1
            });
            regions[index].nodes.push(subject.id);
            regions[index].residents.extend((subject.role == Role::Resident).then_some(subject.id));
        }
        regions.retain(|region| !region.residents.is_empty());
        regions.truncate(u8::MAX.into());
        if !regional || regions.len() < 2 {
            regions.clear();
        }
        let own = regions.iter().position(|region| region.nodes.contains(&context.id()));
        Self { everyone: context.roster().ids(), regions, own }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.regions.is_empty()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.regions.iter().map(|region| &region.name)
    }

    /// Every group.
    pub(super) fn owners(&self) -> impl Iterator<Item = Owner> {
        self.names().cloned().map(Some).chain([None])
    }

    pub(super) fn own(&self) -> Owner {
        self.own.map(|own| self.regions[own].name.clone())
    }

    pub(super) fn is_in_own(&self, node: NodeId) -> bool {
        self.own.is_some_and(|own| self.regions[own].nodes.contains(&node))
    }

    /// The region that a resource's name gives it.
    pub(super) fn named_in(&self, resource: &Resource) -> Owner {
        let (prefix, _) = resource.name.split_once(':')?;
        self.names().find(|name| *name == prefix).cloned()
    }

    pub(super) fn own_group(&self) -> Option<Group> {
        self.own.map(|own| Group::new(own as u8 + 1, self.regions[own].nodes.iter().copied()))
    }

    pub(super) fn fleet_group(&self) -> Group {
        Group::new(0, self.everyone.iter().copied())
    }

    /// The seat in the fleet's group for which each node may stand.
    #[expect(dead_code)]
    fn seats(&self) -> BTreeMap<NodeId, u16> {
        let mut seats = BTreeMap::new();
        for (seat, region) in (0..).zip(&self.regions) {
            seats.extend(region.residents.iter().map(|node| (*node, seat)));
        }
        // Of two seats, neither could be refilled after its holder's death. So the larger region
        // gets a second.
        if let [first, second] = &self.regions[..] {
            let larger = std::cmp::max_by_key(&second.residents, &first.residents, |it| it.len());
            seats.extend(larger.iter().skip(1).step_by(2).map(|node| (*node, 2)));
        }
        seats
    }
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

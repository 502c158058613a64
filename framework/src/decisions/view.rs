//! What this node knows, without asking anyone.

use std::collections::{BTreeMap, BTreeSet};

use super::council::Council;
use super::format::decode;
use super::ledger::{Final, Owner};
use super::provisional::{PROVISIONAL, Position};
use super::regions::{BENCH_SLOT, BENCHES, Bench, FINALS, bench_key};
use super::{Claim, Resource, Shared};
use crate::NodeId;
use crate::facts::{Collection, Facts, Record};
use crate::identity::Tier;
use crate::plugin::Guarantee;

const RECORDS_PER_PAGE: usize = 256;

impl Shared {
    /// The group that this node's facts are committed in.
    pub(super) fn home(&self) -> &Council {
        &self.councils[self.regions.own()]
    }

    pub(super) fn is_linearizable(&self) -> bool {
        self.home().guarantee == Guarantee::Linearizable
    }

    pub(super) fn local_holder(&self, resource: &Resource) -> Option<Claim> {
        let position = self.position(resource);
        let cut_off = position.winner().is_some()
            && !(self.is_linearizable() && self.has_quorum(&self.owner(resource).0));
        position.claim(cut_off)
    }

    pub(super) fn position(&self, resource: &Resource) -> Position {
        let record = self.facts.record(&PROVISIONAL, &resource.key());
        Position::new(self.latest(resource), record.as_ref())
    }

    /// The group that decides about a resource, and the version of the decision that says so.
    pub(super) fn owner(&self, resource: &Resource) -> (Owner, u64) {
        if self.regions.is_empty() {
            return (None, 0);
        }
        let latest = self.latest(resource).map(|latest| (latest.owner, latest.version));
        latest.unwrap_or_else(|| (self.regions.named_in(resource), 0))
    }

    /// The final decisions about a resource that have become facts, by version.
    pub(super) fn published(&self, resource: &Resource) -> BTreeMap<u64, Final> {
        let Some(record) = self.facts.record(&FINALS, &resource.key()) else {
            return BTreeMap::new();
        };
        let versions = record.slots("").into_values().flatten().filter(|it| it.is_signed());
        let decisions = versions.filter_map(|version| decode::<Final>(version.value()).ok());
        decisions.map(|decision| (decision.version, decision)).collect()
    }

    /// Every resource that has been decided about, or those of one kind.
    pub(super) fn resources(&self, kind: Option<&str>) -> BTreeSet<Resource> {
        let mut resources = BTreeSet::new();
        for council in self.councils.values() {
            let ledger = council.machine.ledger();
            let wanted = ledger.resources().filter(|it| kind.is_none_or(|kind| it.kind == kind));
            resources.extend(wanted.cloned());
        }
        let prefix = kind.map(|kind| Resource::new(kind, "").key()).unwrap_or_default();
        for collection in [&PROVISIONAL, &FINALS] {
            let records = records(&self.facts, collection, &prefix);
            resources.extend(records.iter().filter_map(|record| Resource::from_key(record.key())));
        }
        resources
    }

    pub(super) fn bench(&self, owner: &Owner) -> Option<Bench> {
        let record = self.facts.record(&BENCHES, &bench_key(owner))?;
        let versions = record.versions(BENCH_SLOT).into_iter().filter(|it| it.is_signed());
        versions.filter_map(|version| decode(version.value()).ok()).max()
    }

    pub(super) fn has_quorum(&self, owner: &Owner) -> bool {
        if let Some(council) = self.councils.get(owner) {
            return council.has_quorum();
        }
        self.bench(owner).is_some_and(|Bench { voters, .. }| {
            2 * voters.iter().filter(|voter| self.is_present(**voter)).count() > voters.len()
        })
    }

    pub(super) fn is_present(&self, node: NodeId) -> bool {
        self.members.borrow().get(&node).is_some_and(|state| state.is_present())
    }

    pub(super) fn decides(&self, owner: &Owner, resource: &Resource) -> bool {
        if self.is_linearizable() && self.has_quorum(owner) {
            return self.councils.get(owner).is_some_and(Council::leads);
        }
        self.deputy(owner, resource) == Some(self.context.id())
    }

    /// The node that may decide provisionally about a resource just now.
    pub(super) fn deputy(&self, owner: &Owner, resource: &Resource) -> Option<NodeId> {
        let tier = self.authority.tier(resource);
        if !self.is_linearizable() {
            return self.home().leadership.borrow().leader.filter(|_| tier != Tier::Command);
        }
        let window = self.authority.window(resource)?;
        let apart = self.cut_off.lock().get(owner)?.elapsed();
        let deputy =
            if tier == Tier::Node { self.context.id() } else { self.cluster.borrow().lead };
        (window.after..window.until).contains(&apart).then_some(deputy)
    }

    /// Whether the resource has a deputy, or will get one if no quorum comes back.
    pub(super) fn may_get_deputy(&self, owner: &Owner, resource: &Resource) -> bool {
        let apart = self.cut_off.lock().get(owner).map(|since| since.elapsed()).unwrap_or_default();
        self.authority.window(resource).is_some_and(|window| apart < window.until)
    }

    fn latest(&self, resource: &Resource) -> Option<Final> {
        let ledgers = self.councils.values();
        let own = ledgers.filter_map(|council| council.machine.ledger().latest(resource).cloned());
        own.chain(self.published(resource).into_values()).max_by_key(|decision| decision.version)
    }
}

/// The records whose key is longer than `prefix` and starts with it.
pub(super) fn records(facts: &Facts, collection: &Collection, prefix: &str) -> Vec<Record> {
    let mut records: Vec<Record> = Vec::new();
    loop {
        let before = records.len();
        let after = records.last().map_or(prefix, Record::key);
        let page = facts.list(collection, Some(after), RECORDS_PER_PAGE);
        records.extend(page.into_iter().take_while(|record| record.key().starts_with(prefix)));
        if records.len() < before + RECORDS_PER_PAGE {
            return records;
        }
    }
}

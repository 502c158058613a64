//! One consensus group's final decisions: a pure function of the orders that it was given.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::claim::{Claim, Outcome, Refusal, Resource, Standing};
use crate::NodeId;

/// A final grant's token is its version times this. Provisional tokens lie in the gaps, so a final
/// grant fences off every provisional one that it overturns.
pub(super) const TOKENS_PER_VERSION: u64 = 1_000_000;
/// A recovery may have lost decisions, so versions skip ahead of any that those had. Tokens stay
/// exact in JSON for 90 recoveries.
const VERSIONS_PER_EPOCH: u64 = 100_000_000;
/// Beyond this many names, a new one is refused. A released name counts: it is the proof that
/// older provisional claims are void.
const RESOURCES_MAX: usize = 100_000;
/// Beyond this many replaced decisions, the one replaced longest ago leaves the audit.
const REPLACED_MAX: usize = 100_000;

/// The region whose group decides about a resource. `None` is the group of the whole fleet.
pub(super) type Owner = Option<String>;

/// What is wanted of a resource.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Verb {
    Claim {
        holder: String,
        replacing: Option<u64>,
    },
    Release {
        token: u64,
    },
    /// Makes a provisional grant final, unless a final claim stands or came after `base`.
    Ratify {
        holder: String,
        token: u64,
        base: u64,
    },
    /// Frees the resource and hands it to another group.
    Cede {
        to: Owner,
    },
}

/// A request in the consensus log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Order {
    pub(super) resource: Resource,
    pub(super) verb: Verb,
    /// The group that is asked.
    pub(super) owner: Owner,
    /// The version of the decision that names that group as the owner, or 0.
    pub(super) known: u64,
    pub(super) by: NodeId,
    pub(super) at: Duration,
    /// The [epoch](crate::plugin::Command::epoch) of its command, which the log supplies.
    #[serde(skip)]
    pub(super) epoch: u16,
}

/// A final decision.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Final {
    /// Grows with each decision of a group, and with each about one resource in any group.
    pub(super) version: u64,
    pub(super) action: Action,
    /// Who makes the next decision about the resource.
    pub(super) owner: Owner,
    pub(super) by: NodeId,
    pub(super) at: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Action {
    Grant {
        holder: String,
        token: u64,
    },
    /// Keeps a claim against a provisional one that stood in for it.
    Uphold {
        holder: String,
        token: u64,
    },
    Release {
        holder: String,
        token: u64,
    },
    Cede,
}

impl Final {
    /// The token of the claim that this decision grants, upholds or ends.
    pub(super) fn token(&self) -> Option<u64> {
        match self.action {
            Action::Grant { token, .. }
            | Action::Uphold { token, .. }
            | Action::Release { token, .. } => Some(token),
            Action::Cede => None,
        }
    }

    /// The claim that stands after this decision.
    pub(super) fn claim(&self) -> Option<Claim> {
        match &self.action {
            Action::Grant { holder, token } | Action::Uphold { holder, token } => {
                Some(Claim { holder: holder.clone(), token: *token, standing: Standing::Final })
            }
            Action::Release { .. } | Action::Cede => None,
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Ledger {
    /// Each resource's decisions, oldest first. None of the lists is empty.
    histories: BTreeMap<Resource, VecDeque<Final>>,
    /// Names the resource of each replaced decision, in the order of their replacement.
    replaced: VecDeque<Resource>,
    version: u64,
}

/// What an order changed, for the disk.
#[derive(Debug, Default)]
pub(super) struct Edit {
    pub(super) added: Option<Final>,
    pub(super) forgotten: Option<u64>,
}

impl Ledger {
    /// Rebuilds a ledger from its [`Ledger::rows`].
    pub(super) fn from_rows(mut rows: Vec<(Resource, Final)>) -> Self {
        rows.sort_by_key(|(_, decision)| decision.version);
        let mut ledger = Self::default();
        rows.into_iter().for_each(|(resource, decision)| ledger.push(resource, decision));
        ledger
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&Resource, &Final)> {
        (self.histories.iter())
            .flat_map(|(resource, history)| history.iter().map(move |row| (resource, row)))
    }

    pub(super) fn resources(&self) -> impl Iterator<Item = &Resource> {
        self.histories.keys()
    }

    pub(super) fn history(&self, resource: &Resource) -> impl DoubleEndedIterator<Item = &Final> {
        self.histories.get(resource).into_iter().flatten()
    }

    pub(super) fn latest(&self, resource: &Resource) -> Option<&Final> {
        self.history(resource).next_back()
    }

    /// The version of the last decision.
    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn apply(&mut self, order: Order) -> (Outcome, Edit) {
        let version = self.next_version(&order);
        let action = match self.judge(&order, version) {
            Ok(Some(action)) => action,
            Ok(None) => return (Ok(self.claim(&order.resource)), Edit::default()),
            Err(refusal) => return (Err(refusal), Edit::default()),
        };
        let Order { resource, verb, owner, by, at, .. } = order;
        let owner = if let Verb::Cede { to } = verb { to } else { owner };
        let decision = Final { version, action, owner, by, at };
        self.push(resource, decision.clone());
        (Ok(decision.claim()), Edit { added: Some(decision), forgotten: self.forget_oldest() })
    }

    fn claim(&self, resource: &Resource) -> Option<Claim> {
        self.latest(resource).and_then(Final::claim)
    }

    fn next_version(&self, order: &Order) -> u64 {
        let ratified = match order.verb {
            Verb::Ratify { token, .. } => token / TOKENS_PER_VERSION,
            _ => 0,
        };
        let recovered = u64::from(order.epoch) * VERSIONS_PER_EPOCH;
        self.version.max(order.known).max(ratified).max(recovered).saturating_add(1)
    }

    /// What an order does, if anything.
    fn judge(&self, order: &Order, version: u64) -> Result<Option<Action>, Refusal> {
        let latest = self.latest(&order.resource);
        // A group that gave a resource away needs proof of a later decision that gave it back.
        if latest.is_some_and(|it| it.owner != order.owner && it.version >= order.known) {
            return Err(Refusal::Elsewhere);
        }
        let latest_version = latest.map_or(0, |latest| latest.version).max(order.known);
        let action = match (order.verb.clone(), latest.and_then(Final::claim)) {
            (Verb::Claim { holder, .. }, Some(claim)) if claim.holder == holder => return Ok(None),
            (Verb::Claim { replacing, .. }, Some(claim)) if replacing != Some(claim.token) => {
                return Err(Refusal::Held(claim));
            }
            (Verb::Claim { holder, .. }, _) => {
                Action::Grant { holder, token: version.saturating_mul(TOKENS_PER_VERSION) }
            }
            (Verb::Release { token }, Some(claim)) if claim.token == token => {
                Action::Release { holder: claim.holder, token }
            }
            (Verb::Release { .. }, _) => return Err(Refusal::StaleToken),
            (Verb::Ratify { base, .. }, _) if base < latest_version => return Ok(None),
            (Verb::Ratify { .. }, Some(Claim { holder, token, .. })) => {
                Action::Uphold { holder, token }
            }
            (Verb::Ratify { holder, token, .. }, None) => Action::Grant { holder, token },
            (Verb::Cede { to }, _) if to == order.owner => return Ok(None),
            (Verb::Cede { .. }, _) => Action::Cede,
        };
        if latest.is_none() && self.histories.len() >= RESOURCES_MAX {
            return Err(Refusal::Refused(format!(
                "{RESOURCES_MAX} resources have been claimed, which is the limit; reuse a name"
            )));
        }
        Ok(Some(action))
    }

    fn push(&mut self, resource: Resource, decision: Final) {
        self.version = decision.version;
        if self.histories.contains_key(&resource) {
            self.replaced.push_back(resource.clone());
        }
        let history = self.histories.entry(resource);
        history.or_insert_with(|| VecDeque::with_capacity(1)).push_back(decision);
    }

    fn forget_oldest(&mut self) -> Option<u64> {
        if self.replaced.len() <= REPLACED_MAX {
            return None;
        }
        let resource = self.replaced.pop_front()?;
        Some(self.histories.get_mut(&resource)?.pop_front()?.version)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;

    pub(in crate::decisions) fn order(verb: Verb) -> Order {
        let resource = Resource::new("claim", "crane");
        Order {
            resource,
            verb,
            owner: None,
            known: 0,
            by: NodeId(2),
            at: Duration::from_secs(9),
            epoch: 0,
        }
    }

    pub(in crate::decisions) fn claim(holder: &str) -> Verb {
        Verb::Claim { holder: holder.into(), replacing: None }
    }

    fn granted(ledger: &mut Ledger, order: Order) -> Claim {
        ledger.apply(order).0.unwrap().unwrap()
    }

    #[test]
    fn the_first_claim_wins_and_its_holder_may_ask_again() {
        let mut ledger = Ledger::default();
        let first = granted(&mut ledger, order(claim("a")));
        assert_eq!(ledger.apply(order(claim("b"))).0, Err(Refusal::Held(first.clone())));
        assert_eq!(granted(&mut ledger, order(claim("a"))), first);
        assert_eq!(ledger.rows().count(), 1);
    }

    #[test]
    fn only_the_current_token_releases_or_replaces() {
        let mut ledger = Ledger::default();
        let old = granted(&mut ledger, order(claim("a"))).token;
        let replace = |holder: &str| Verb::Claim { holder: holder.into(), replacing: Some(old) };
        let new = granted(&mut ledger, order(replace("b")));
        assert!(new.token > old);
        assert_eq!(ledger.apply(order(replace("c"))).0, Err(Refusal::Held(new.clone())));
        assert_eq!(ledger.apply(order(Verb::Release { token: old })).0, Err(Refusal::StaleToken));
        assert_eq!(ledger.apply(order(Verb::Release { token: new.token })).0, Ok(None));
        assert!(granted(&mut ledger, order(claim("a"))).token > new.token);
    }

    #[test]
    fn ratifying_keeps_the_token_and_never_displaces_a_final_claim() {
        let ratify =
            |holder: &str, token, base| Verb::Ratify { holder: holder.into(), token, base };
        let mut ledger = Ledger::default();
        let first = granted(&mut ledger, order(ratify("a", 7_001_004, 0)));
        assert_eq!((first.token, first.standing), (7_001_004, Standing::Final));
        let base = ledger.version();
        assert_eq!(granted(&mut ledger, order(ratify("b", 8_001_005, base))), first);
        assert_eq!(ledger.apply(order(Verb::Release { token: first.token })).0, Ok(None));
        assert_eq!(ledger.apply(order(ratify("b", 8_001_005, base))).0, Ok(None));
        assert!(granted(&mut ledger, order(claim("c"))).token > 8_001_005);
    }

    #[test]
    fn a_ceded_resource_is_refused_until_it_is_given_back() {
        let region = Some("r2".to_owned());
        let (mut top, mut regional) = (Ledger::default(), Ledger::default());
        top.apply(order(Verb::Cede { to: region.clone() })).0.unwrap();
        assert_eq!(top.apply(order(claim("a"))).0, Err(Refusal::Elsewhere));

        let in_region = |verb| Order { owner: region.clone(), known: 1, ..order(verb) };
        let first = granted(&mut regional, in_region(claim("b")));
        regional.apply(in_region(Verb::Cede { to: None })).0.unwrap();
        assert_eq!(regional.apply(in_region(claim("b"))).0, Err(Refusal::Elsewhere));
        let back = Order { known: regional.version(), ..order(claim("a")) };
        assert!(granted(&mut top, back).token > first.token);
    }

    #[test]
    fn tokens_outgrow_those_that_a_recovery_lost() {
        let lost = granted(&mut Ledger::default(), order(claim("a")));
        assert!(
            granted(&mut Ledger::default(), Order { epoch: 1, ..order(claim("b")) }).token
                > lost.token
        );
    }

    #[test]
    fn both_tables_are_bounded_and_rows_rebuild_the_ledger() {
        let mut ledger = Ledger::default();
        let named = |name: usize, verb| Order {
            resource: Resource::new("claim", name.to_string()),
            ..order(verb)
        };
        let mut token = 0;
        for name in 0..RESOURCES_MAX {
            token = granted(&mut ledger, named(name, claim("a"))).token;
        }
        assert!(matches!(ledger.apply(order(claim("a"))).0, Err(Refusal::Refused(_))));
        for turn in 0..REPLACED_MAX + 5 {
            let verb = Verb::Claim { holder: turn.to_string(), replacing: Some(token) };
            token = granted(&mut ledger, named(RESOURCES_MAX - 1, verb)).token;
        }
        let rows: Vec<_> = ledger.rows().map(|(key, row)| (key.clone(), row.clone())).collect();
        assert_eq!(rows.len(), RESOURCES_MAX + REPLACED_MAX);
        assert!(Ledger::from_rows(rows) == ledger);
    }

    #[test]
    fn rows_keep_their_format() {
        let mut ledger = Ledger::default();
        let row = ledger.apply(order(claim("a"))).1.added.unwrap();
        assert_golden(&(Resource::new("k", "n"), row), "01016b016e01000161c0843d00020900");
    }
}

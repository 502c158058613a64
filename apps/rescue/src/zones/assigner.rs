//! Turns the [plan](super::plan) into claims, on whichever node decides about each zone.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use muster::decisions::{Claim, DecisionError, Decisions, Request, Resource, Standing};
use muster::identity::Role;
use muster::plugin::MemberState;
use tokio::sync::broadcast::Receiver;
use tokio::time::{Instant, sleep};

use super::plan::{self, Searcher, Searchers, Task};
use super::reassignment::HeldApart;
use super::{Zone, ZoneStatus};
use crate::kind::ZONES;
use crate::{Fraction, Rescue};

pub(super) const KIND: &str = "zone";
/// Parts the names of several nodes in one claim's holder.
const NAME_SEPARATOR: &str = ",";
/// How long a burst of changes may gather before a round.
const SETTLE: Duration = Duration::from_millis(50);
/// How often to try again, and to see whether time has delegated authority to this node.
const POLL: Duration = Duration::from_secs(2);
/// How long after a split the nodes beyond it may still seem alive.
const SIDE_DELAY: Duration = Duration::from_secs(10);

pub(crate) async fn assign(rescue: Rescue) {
    let (node, decisions) = (rescue.node(), rescue.node().decisions());
    let (mut members, mut leadership) = (node.members(), decisions.leadership());
    let (mut facts, mut claims) = (node.facts().subscribe(), decisions.subscribe());
    let (side, unmoved) = Default::default();
    let mut assigner = Assigner { rescue: &rescue, decisions, cut_off_at: None, side, unmoved };
    let mut held_apart = HeldApart::default();
    loop {
        let has_zones = node.facts().count(&ZONES) > 0;
        tokio::select! {
            biased;
            Ok(()) = leadership.changed() => {}
            Ok(()) = members.changed() => {}
            () = next(&mut claims, |resource| resource.kind == KIND) => {}
            () = next(&mut facts, |changed| changed.collection() == ZONES.name()) => {}
            () = sleep(POLL), if has_zones => {}
        }
        sleep(SETTLE).await;
        (facts, claims) = (facts.resubscribe(), claims.resubscribe());
        assigner.note_side();
        if has_zones {
            held_apart.review(&rescue);
        }
        if decisions.leads(KIND)
            && let Err(error) = assigner.round().await
        {
            tracing::debug!(%error, "zones wait for the next round");
        }
    }
}

pub(super) fn resource(zone: &str) -> Resource {
    Resource::new(KIND, zone)
}

pub(super) fn holders(claim: &Claim) -> Vec<String> {
    claim.holder.split(NAME_SEPARATOR).map(str::to_owned).collect()
}

/// Waits for a change that matters, or for word that some were missed.
async fn next<T: Clone>(changes: &mut Receiver<T>, matters: impl Fn(&T) -> bool) {
    while changes.recv().await.is_ok_and(|change| !matters(&change)) {}
}

struct Assigner<'a> {
    rescue: &'a Rescue,
    decisions: &'a Decisions,
    cut_off_at: Option<Instant>,
    /// The nodes that have been alive with this one since it was cut off.
    side: BTreeSet<String>,
    /// The zones that the last round could not move. They must not go unsearched meanwhile.
    unmoved: BTreeSet<String>,
}

impl Assigner<'_> {
    /// Every node keeps track, since any may come to lead its side.
    fn note_side(&mut self) {
        let region = &self.rescue.context().credentials().certificate().subject().region;
        if self.decisions.has_quorum(&resource(&format!("{region}:"))) {
            self.cut_off_at = None;
            self.side.clear();
        } else if self.cut_off_at.get_or_insert_with(Instant::now).elapsed() >= SIDE_DELAY {
            let alive = self.searchers().into_iter().filter(|(_, one)| one.available);
            self.side.extend(alive.map(|(name, _)| name));
        }
    }

    async fn round(&mut self) -> Result<(), DecisionError> {
        let searchers = self.searchers();
        let mut zones = self.rescue.zones(None, usize::MAX).items;
        zones.retain(|zone| zone.status == ZoneStatus::Open);
        zones.sort_by_key(|zone| Reverse(zone.priority));
        let mut loads = BTreeMap::new();
        for region in zones.iter().filter_map(|zone| zone.region.clone()) {
            *loads.entry(region).or_default() += 1;
        }
        zones.retain(|zone| self.decisions.decides(&resource(&zone.id)));

        let has_regions = !self.decisions.regions().is_empty();
        let (mut owned, mut transfers) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for zone in zones {
            let Some((task, claim)) = self.task(&zone, &searchers) else { continue };
            let can_move = has_regions && self.decisions.has_quorum(&resource(&zone.id));
            let region =
                can_move.then(|| plan::region(&task, zone.region.as_deref(), &searchers, &loads));
            let region = region.flatten();
            if let Some(region) = region.clone() {
                *loads.entry(region.clone()).or_default() += 1;
                transfers.push((zone.id.clone(), region));
            }
            if region.is_none() || self.unmoved.contains(&zone.id) {
                owned.entry(zone.region).or_default().push((task, (zone.id, claim)));
            }
        }
        for (region, zones) in owned {
            // A node of another region gets a zone only from an operator.
            let mut searchers = searchers.clone();
            for one in searchers.values_mut() {
                one.available &= region.as_ref().is_none_or(|region| *region == one.region);
            }
            self.claim(zones, &searchers).await?;
        }
        self.release_closed().await?;
        self.unmoved.clear();
        for (id, region) in transfers {
            // One region that is out of reach must not hold up the others.
            if let Err(error) = self.decisions.transfer(&resource(&id), &region).await {
                tracing::debug!(%error, zone = id, region, "a zone waits for its region");
                self.unmoved.insert(id);
            }
        }
        Ok(())
    }

    async fn claim(
        &self,
        zones: Vec<(Task, (String, Option<Claim>))>,
        searchers: &Searchers,
    ) -> Result<(), DecisionError> {
        let (tasks, claims): (Vec<_>, Vec<_>) = zones.into_iter().unzip();
        for ((id, claim), holders) in claims.into_iter().zip(plan::plan(&tasks, searchers)) {
            let holder = holders.join(NAME_SEPARATOR);
            let request = Request::new(resource(&id), &holder).provisional(true);
            match claim {
                _ if holder.is_empty() => continue,
                Some(claim) if claim.holder == holder => continue,
                Some(claim) => self.decisions.claim(request.replacing(claim.token)).await?,
                None => self.decisions.claim(request).await?,
            };
        }
        Ok(())
    }

    async fn release_closed(&self) -> Result<(), DecisionError> {
        for (id, claim) in self.decisions.local_claims(KIND) {
            // A claim can arrive before its zone does, so an unknown zone is not a closed one.
            let record = self.rescue.facts().record(&ZONES, &id);
            let is_open = |zone: Zone| zone.status == ZoneStatus::Open;
            let is_closed = record.is_some_and(|r| !self.rescue.zone_view(&r).is_some_and(is_open));
            if is_closed
                && self.decisions.decides(&resource(&id))
                && !self.is_out_of_reach(&id, &claim)
            {
                self.decisions.release(&resource(&id), claim.token).await?;
            }
        }
        Ok(())
    }

    /// `None` for a zone that is with the other side of a split, whose nodes only seem dead.
    fn task(&self, zone: &Zone, searchers: &Searchers) -> Option<(Task, Option<Claim>)> {
        let claim = self.decisions.local_holder(&resource(&zone.id));
        let holders = claim.as_ref().map(holders).unwrap_or_default();
        let fixed = claim.as_ref().is_some_and(|claim| self.is_out_of_reach(&zone.id, claim));
        let is_ours =
            holders.iter().any(|name| self.side.contains(name) || searchers.contains_key(name))
                || zone.requested.iter().any(|name| searchers.contains_key(name));
        let task = Task {
            centre: zone.geometry.centre(),
            priority: zone.priority,
            begun: fixed || zone.coverage > Fraction::default(),
            requested: zone.requested.clone(),
            holders,
        };
        (!fixed || is_ours).then_some((task, claim))
    }

    /// Whether a claim was made by a quorum that this node has lost.
    fn is_out_of_reach(&self, id: &str, claim: &Claim) -> bool {
        claim.standing == Standing::Final && !self.decisions.has_quorum(&resource(id))
    }

    fn searchers(&self) -> Searchers {
        let members = self.rescue.node().members().borrow().clone();
        let present = members.into_iter().filter(|(_, state)| state.is_present());
        let searchers = present.filter_map(|(id, state)| {
            let subject = self.rescue.context().roster().get(id)?.subject().clone();
            let searcher = Searcher {
                region: subject.region,
                position: self.rescue.node_position(&subject.name).map(|node| node.position),
                available: state == MemberState::Alive && subject.role == Role::Resident,
            };
            Some((subject.name, searcher))
        });
        searchers.collect()
    }
}

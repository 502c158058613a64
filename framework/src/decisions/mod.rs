//! Decisions: what must not be done twice.
//!
//! A final decision is an order in a consensus group's ledger. A provisional one is a signed fact,
//! made by the one node that leads where no quorum is. Who holds a resource is a pure function of
//! the two, so nodes that know the same agree.

mod audit;
mod authority;
mod claim;
mod cluster;
mod council;
mod format;
mod ledger;
mod lot;
mod machine;
mod provisional;
mod regions;
mod reunion;
mod route;
mod serve;
mod steward;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use audit::{AuditItem, Class, Conflict, Decision, Rule};
pub use claim::{Claim, DecisionError, Request, Resource, Standing};
pub use cluster::ClusterStatus;
pub use lot::{Stakes, Weights};
use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};
use tokio::time::Instant;

use self::authority::AuthorityConfig;
use self::claim::{Refusal, check_name};
use self::council::Council;
use self::ledger::{Owner, Verb};
use self::regions::Regions;
use crate::facts::{Facts, Receipt};
use crate::net::{Channel, ChannelId, Messenger};
use crate::plugin::{
    BuildError, ConsensusError, ConsensusPlugin, Guarantee, Leadership, Members, StateStore,
};
use crate::{Context, Priority, Profile};

/// A subscriber that is this far behind has to read again.
const CHANGES_QUEUED_MAX: usize = 1024;

/// What [`Decisions`] is built from.
pub(crate) struct Setup {
    pub(crate) context: Context,
    pub(crate) profile: Profile,
    pub(crate) plugin_name: String,
    pub(crate) plugin: Arc<dyn ConsensusPlugin>,
    pub(crate) store: Arc<dyn StateStore>,
    pub(crate) messenger: Messenger,
    pub(crate) members: watch::Receiver<Members>,
    pub(crate) facts: Facts,
}

/// Who holds what. Clones share the state.
#[derive(Clone)]
pub struct Decisions(Arc<Shared>);

struct Shared {
    context: Context,
    authority: AuthorityConfig,
    regions: Regions,
    /// The groups that this node is in: its region's, the fleet's, or both.
    councils: BTreeMap<Owner, Council>,
    facts: Facts,
    messenger: Messenger,
    channel: Channel,
    members: watch::Receiver<Members>,
    cluster: watch::Receiver<cluster::Identity>,
    /// Since when each group that is out of reach has been so.
    cut_off: Mutex<BTreeMap<Owner, Instant>>,
    changes: broadcast::Sender<Resource>,
    conflicts: broadcast::Sender<Conflict>,
}

impl Decisions {
    pub(crate) async fn start(setup: Setup) -> Result<Self, BuildError> {
        let context = setup.context.child("decisions");
        let authority: AuthorityConfig = setup.profile.section();
        let changes = broadcast::Sender::new(CHANGES_QUEUED_MAX);
        let (regions, councils) = join_groups(&setup, authority.regional, &changes).await?;
        let Setup { messenger, members, facts, .. } = setup;
        let (channel, inbox) = messenger.open(ChannelId::DECISIONS)?;
        let cluster = cluster::start(&context, &messenger, members.clone())?;
        let shared = Arc::new(Shared {
            context,
            authority,
            regions,
            councils,
            facts,
            messenger,
            channel,
            members,
            cluster,
            cut_off: Mutex::default(),
            changes,
            conflicts: broadcast::Sender::new(CHANGES_QUEUED_MAX),
        });
        shared.context.spawn(shared.clone().serve_all(inbox));
        steward::start(&shared);
        Ok(Self(shared))
    }

    /// Takes a resource that is free, or that the request [replaces](Request::replacing).
    /// A holder that asks again gets its claim again.
    pub async fn claim(&self, request: Request) -> Result<Claim, DecisionError> {
        let Request { resource, holder, replacing, provisional, priority } = request;
        check_name("a holder", &holder, Resource::NAME_BYTES_MAX)?;
        let verb = Verb::Claim { holder, replacing };
        let answer = self.0.ask(&resource, Some(verb), priority, provisional).await?;
        Ok(answer.claim.ok_or(Refusal::OutcomeUnknown)?)
    }

    /// Like [`Decisions::claim`] where there is a quorum. Elsewhere this node draws a lot, and
    /// grants itself the claim provisionally unless it hears of an earlier intent. `None` means
    /// that it leaves the resource to others; asking again gives the same answer.
    pub async fn claim_by_lot(
        &self,
        request: Request,
        stakes: Stakes,
    ) -> Result<Option<Claim>, DecisionError> {
        check_name("a holder", &request.holder, Resource::NAME_BYTES_MAX)?;
        Ok(self.0.draw(request, stakes).await?)
    }

    /// What the outcomes of earlier lots have taught.
    pub fn weights(&self) -> Weights {
        self.0.weights()
    }

    /// Frees a resource, given the token of its current claim, and says what the release is
    /// worth. A final claim needs a quorum.
    pub async fn release(
        &self,
        resource: &Resource,
        token: u64,
    ) -> Result<Standing, DecisionError> {
        let provisional = self.0.position(resource).is_provisional(token);
        let verb = Some(Verb::Release { token });
        Ok(self.0.ask(resource, verb, Priority::Mission, provisional).await?.standing)
    }

    /// The current claim, as fresh as the consensus plugin's guarantee.
    pub async fn holder(&self, resource: &Resource) -> Result<Option<Claim>, DecisionError> {
        Ok(self.0.ask(resource, None, Priority::Mission, false).await?.claim)
    }

    /// The current claim as far as this node knows. It needs no quorum.
    pub fn local_holder(&self, resource: &Resource) -> Option<Claim> {
        self.0.local_holder(resource)
    }

    /// Every claim of one kind that this node knows, by the resource's name.
    pub fn local_claims(&self, kind: &str) -> Vec<(String, Claim)> {
        let resources = self.0.resources(Some(kind)).into_iter();
        resources.filter_map(|it| self.local_holder(&it).map(|claim| (it.name, claim))).collect()
    }

    /// Whether it falls to this node to hand out any resources of `kind` just now.
    pub fn leads(&self, kind: &str) -> bool {
        let any = Resource::new(kind, "");
        self.0.regions.owners().any(|owner| self.0.decides(&owner, &any))
    }

    /// Whether it falls to this node to hand out `resource` just now: it leads the group that
    /// owns it, or leads a cut-off cluster to which the profile delegates it.
    pub fn decides(&self, resource: &Resource) -> bool {
        self.0.decides(&self.owner(resource), resource)
    }

    /// Whether the group that owns `resource` seems to have a quorum within reach.
    pub fn has_quorum(&self, resource: &Resource) -> bool {
        self.0.has_quorum(&self.owner(resource))
    }

    /// The regions that have a consensus group of their own. Most profiles have none.
    pub fn regions(&self) -> Vec<String> {
        self.0.regions.names().cloned().collect()
    }

    /// The region that decides about `resource` as far as this node knows, or `None` for the
    /// fleet. A resource named `REGION:name` always belongs to that region.
    pub fn owner(&self, resource: &Resource) -> Option<String> {
        self.0.owner(resource).0
    }

    /// Hands a resource to a region, which ends its claim unless that region has it already.
    ///
    /// The old owner gives it up to the fleet's group before that passes it on, so it never has
    /// two owners. After an error it may be left with the fleet.
    pub async fn transfer(&self, resource: &Resource, region: &str) -> Result<(), DecisionError> {
        Ok(self.0.transfer(resource, region).await?)
    }

    /// Follows the resources whose claim or owner may have changed.
    pub fn subscribe(&self) -> broadcast::Receiver<Resource> {
        self.0.changes.subscribe()
    }

    /// Every decision and conflict that this node knows, oldest first.
    pub fn audit(&self) -> Vec<AuditItem> {
        self.0.audit()
    }

    /// Follows the conflicts that this node learns of, and changes to them.
    pub fn subscribe_conflicts(&self) -> broadcast::Receiver<Conflict> {
        self.0.conflicts.subscribe()
    }

    /// Records that a person has dealt with the conflict `id`, if there is one.
    pub async fn review(&self, id: &str) -> Result<Option<Conflict>, DecisionError> {
        Ok(self.0.review(id).await?)
    }

    /// Waits until this node has every decision and fact that its group (where there are regions,
    /// its region's) committed before the call.
    pub async fn barrier(&self) -> Result<(), DecisionError> {
        Ok(self.0.home().barrier(self.0.deadline()).await?)
    }

    /// What the consensus plugin promises.
    pub fn guarantee(&self) -> Guarantee {
        self.0.home().guarantee
    }

    /// Follows who leads this node's group.
    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        self.0.home().leadership.clone()
    }

    /// The connected group that this node is in.
    pub fn cluster(&self) -> ClusterStatus {
        self.0.cluster.borrow().status(self.0.context.roster())
    }

    /// Whether the consensus log can be expected to take an entry to every node, just now.
    pub(crate) fn log_reaches_all(&self) -> bool {
        let home = self.0.home();
        let Leadership { quorum, voters, .. } = &*home.leadership.borrow();
        let is_final = home.guarantee == Guarantee::Linearizable;
        is_final && *quorum && voters.len() > 1 && self.0.regions.is_empty()
    }

    /// Puts a write's entries in the consensus log.
    pub(crate) async fn commit(
        &self,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<(), ConsensusError> {
        self.0.home().commit(&receipt.entries, Instant::now() + timeout).await
    }

    pub(crate) async fn shutdown(&self) {
        self.0.context.tasks().stop();
        futures::future::join_all(self.0.councils.values().map(Council::shutdown)).await;
    }
}

async fn join_groups(
    setup: &Setup,
    regional: bool,
    changes: &broadcast::Sender<Resource>,
) -> Result<(Regions, BTreeMap<Owner, Council>), BuildError> {
    let mut regions = Regions::new(&setup.context, regional);
    let mut councils = BTreeMap::new();
    if regions.own().is_some() {
        let council = Council::join(setup, regions.group(regions.own()), changes.clone()).await?;
        if council.guarantee == Guarantee::Linearizable {
            councils.insert(regions.own().clone(), council);
        } else {
            // Regions divide final decisions, and this plugin makes none.
            council.shutdown().await;
            regions = Regions::new(&setup.context, false);
        }
    }
    let fleet = regions.group(&None);
    if fleet.nodes.contains(&setup.context.id()) {
        councils.insert(None, Council::join(setup, fleet, changes.clone()).await?);
    }
    Ok((regions, councils))
}

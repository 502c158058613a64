use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::guarded_store::GuardedStore;
use super::{Node, Parts};
use crate::decisions::{self, Decisions};
use crate::facts::Facts;
use crate::identity::{CertificateError, Credentials};
use crate::net::{Attachment, Messenger};
use crate::plugin::{
    BuildError, ConsensusPlugin, MembershipPlugin, MembershipSetup, StateStore, StorePlugin,
    TransportPlugin, TransportSetup,
};
use crate::runtime::Environment;
use crate::sync::Replicator;
use crate::trust::{Trust, TrustConfig};
use crate::{Context, Profile};

/// How long a plugin may take to start. A store may have to check its whole file after a crash.
const BUILD_TIMEOUT: Duration = Duration::from_secs(300);

/// Assembles a node from a profile, and from plugins that are handed to it directly.
#[must_use]
pub struct NodeBuilder {
    credentials: Credentials,
    profile: Profile,
    environment: Option<Environment>,
    transports: BTreeMap<String, Arc<dyn TransportPlugin>>,
    membership: Option<(String, Arc<dyn MembershipPlugin>)>,
    consensus: Option<(String, Arc<dyn ConsensusPlugin>)>,
    store: Option<(String, Arc<dyn StorePlugin>)>,
}

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum StartError {
    #[error("no {0} plugin is chosen; set {0}.plugin in the profile")]
    Missing(&'static str),
    #[error("this machine gives no randomness: {0}")]
    Randomness(std::io::Error),
    #[error("the node's credentials are not valid: {0}")]
    Credentials(#[from] CertificateError),
    #[error("{part} did not start: {cause}")]
    Part { part: String, cause: BuildError },
}

/// What must be undone if a later step fails.
#[derive(Default)]
struct Started {
    store: Option<Arc<dyn StateStore>>,
    messenger: Option<Messenger>,
}

impl NodeBuilder {
    /// The settings that the node will run.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub(super) fn new(credentials: Credentials, profile: Profile) -> Self {
        Self {
            credentials,
            environment: None,
            transports: profile.transports().into_iter().collect(),
            membership: profile.membership(),
            consensus: profile.consensus(),
            store: profile.store(),
            profile,
        }
    }

    /// Replaces this machine's randomness and clock, or adds a data folder.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.environment = Some(environment);
        self
    }

    /// Adds a transport, in place of the profile's one of that name.
    pub fn transport(mut self, name: &str, plugin: impl TransportPlugin) -> Self {
        self.transports.insert(name.into(), Arc::new(plugin));
        self
    }

    /// Replaces the profile's failure detector.
    pub fn membership(mut self, name: &str, plugin: impl MembershipPlugin) -> Self {
        self.membership = Some((name.into(), Arc::new(plugin)));
        self
    }

    /// Replaces the profile's consensus protocol.
    pub fn consensus(mut self, name: &str, plugin: impl ConsensusPlugin) -> Self {
        self.consensus = Some((name.into(), Arc::new(plugin)));
        self
    }

    /// Replaces the profile's store.
    pub fn store(mut self, name: &str, plugin: impl StorePlugin) -> Self {
        self.store = Some((name.into(), Arc::new(plugin)));
        self
    }

    /// Starts the parts in order: store, facts, transports, membership, consensus. If one fails,
    /// those before it are stopped again.
    pub async fn start(mut self) -> Result<Node, StartError> {
        let environment = self.environment.take().map_or_else(Environment::system, Ok);
        let context =
            Context::new(self.credentials.clone(), environment.map_err(StartError::Randomness)?)?;
        let mut started = Started::default();
        let node = self.start_parts(context.clone(), &mut started).await;
        if node.is_err() {
            if let Some(messenger) = started.messenger {
                messenger.shutdown().await;
            }
            context.tasks().stop();
            if let Some(store) = started.store {
                store.close().await;
            }
        }
        node
    }

    async fn start_parts(
        self,
        context: Context,
        started: &mut Started,
    ) -> Result<Node, StartError> {
        let Self { profile, transports, membership, consensus, store, .. } = self;
        let (store_name, store) = store.ok_or(StartError::Missing("store"))?;
        let (membership_name, membership) = membership.ok_or(StartError::Missing("membership"))?;
        let (plugin_name, plugin) = consensus.ok_or(StartError::Missing("consensus"))?;
        context.spawn(context.tasks().clone().watch_for_blocking());

        let part = Part::new(&context, format!("store plugin {store_name}"));
        let store = part.start(store.build(part.context.clone())).await?;
        let store: Arc<dyn StateStore> =
            Arc::new(GuardedStore { store, tasks: part.context.tasks().clone() });
        started.store = Some(store.clone());

        let trust: TrustConfig = profile.section();
        let part = Part::new(&context, "the kernel's journal");
        let (facts, arrivals) =
            part.start(Facts::open(part.context.clone(), trust.sign, store.clone())).await?;
        crate::collections::start(&context.child("the kernel's collections"), &facts, &profile);

        let attachments = start_transports(&context, transports, &store).await?;
        let part = Part::new(&context, "the kernel's messenger");
        let messenger = part
            .start(Messenger::start(
                part.context.clone(),
                profile.section(),
                store.clone(),
                attachments,
            ))
            .await?;
        started.messenger = Some(messenger.clone());

        let part = Part::new(&context, "the kernel's clock");
        crate::clock::start(&part.context, &profile.section(), &messenger, &facts)
            .map_err(|error| part.failed(error))?;

        let part = Part::new(&context, "the kernel's sync");
        let replicator = Replicator::start(
            part.context.clone(),
            profile.section(),
            facts.clone(),
            arrivals,
            messenger.clone(),
        );
        let replicator = replicator.map_err(|error| part.failed(error))?;

        let part = Part::new(&context, format!("membership plugin {membership_name}"));
        let membership = part
            .start(membership.build(MembershipSetup::new(part.context.clone(), messenger.clone())))
            .await?;
        let members = part
            .context
            .tasks()
            .catch(|| membership.members())
            .map_err(|fault| part.failed(fault))?;
        let membership_context = part.context;

        let part = Part::new(&context, "the kernel's decisions");
        let setup = decisions::Setup {
            context: part.context.clone(),
            profile: profile.clone(),
            plugin_name,
            plugin,
            store: store.clone(),
            messenger: messenger.clone(),
            members: members.clone(),
            facts: facts.clone(),
        };
        let decisions = part.start(Decisions::start(setup)).await?;

        let trust = Trust::start(
            context.child("the kernel's trust"),
            trust,
            facts.clone(),
            messenger.clone(),
            decisions.clone(),
        );

        tracing::info!(node = context.credentials().certificate().name(), "started");
        let stopped = Default::default();
        let parts = Parts {
            context,
            profile,
            store,
            facts,
            messenger,
            replicator,
            membership,
            membership_context,
            members,
            decisions,
            trust,
            stopped,
        };
        Ok(Node(Arc::new(parts)))
    }
}

async fn start_transports(
    context: &Context,
    plugins: BTreeMap<String, Arc<dyn TransportPlugin>>,
    store: &Arc<dyn StateStore>,
) -> Result<Vec<Attachment>, StartError> {
    let mut attachments = Vec::new();
    for (name, plugin) in plugins {
        let part = Part::new(context, format!("transport plugin {name}"));
        let transport = part
            .start(plugin.build(TransportSetup::new(part.context.clone(), store.clone())))
            .await?;
        attachments.push(Attachment::new(name, part.context, plugin.link(), transport));
    }
    Ok(attachments)
}

/// A part of the node that is starting, under the name by which its faults are reported.
struct Part {
    name: String,
    context: Context,
}

impl Part {
    fn new(node: &Context, name: impl Into<String>) -> Self {
        let name = name.into();
        Self { context: node.child(name.clone()), name }
    }

    async fn start<T, E: Into<BuildError>>(
        &self,
        start: impl Future<Output = Result<T, E>>,
    ) -> Result<T, StartError> {
        tracing::debug!(part = self.name, "starting");
        let outcome = self.context.tasks().guard("starting", BUILD_TIMEOUT, start).await;
        outcome.map_err(|fault| self.failed(fault))?.map_err(|cause| self.failed(cause))
    }

    fn failed(&self, cause: impl Into<BuildError>) -> StartError {
        StartError::Part { part: self.name.clone(), cause: cause.into() }
    }
}

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use muster::node::{NodeBuilder, StartError};
use muster::plugin::Link;
use muster::{Node, Profile};
use parking_lot::Mutex;

use super::{Host, Network, Sim};

type Customise = Box<dyn Fn(&Host, NodeBuilder) -> NodeBuilder + Send + Sync>;
type App = Box<dyn Any + Send>;
type StartApp = Box<dyn Fn(&Node) -> App + Send + Sync>;

/// Real nodes on simulated hosts, known by their hosts' numbers. Clones share them.
///
/// Methods that take a number panic if the cluster has no such host.
#[derive(Clone)]
pub struct Cluster(Arc<Shared>);

struct Shared {
    sim: Sim,
    links: BTreeMap<String, Link>,
    customisers: Vec<Customise>,
    apps: Vec<StartApp>,
    members: Mutex<BTreeMap<usize, Member>>,
}

struct Member {
    host: Host,
    profile: Profile,
    /// The last node that was started here, which may have died since.
    started: Option<(Node, Vec<App>)>,
}

/// Says what a [`Cluster`] runs.
#[must_use = "nothing runs until the cluster is started"]
pub struct ClusterBuilder(Shared);

impl ClusterBuilder {
    /// Gives one host a profile of its own.
    pub fn profile_of(mut self, number: usize, profile: Profile) -> Self {
        member(self.0.members.get_mut(), number).profile = profile;
        self
    }

    /// Has every node's transport `name` declare `link`, and adds it where the profile has none.
    pub fn link(mut self, name: &str, link: Link) -> Self {
        self.0.links.insert(name.to_owned(), link);
        self
    }

    /// Has the last word on each start of each node, to replace a simulated transport or to wrap
    /// a plugin.
    pub fn customise(
        mut self,
        change: impl Fn(&Host, NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.0.customisers.push(Box::new(change));
        self
    }

    /// Starts an application on each start of each node. [`Cluster::app`] finds it by its type.
    pub fn app<A: Any + Send>(
        mut self,
        start: impl Fn(&Node) -> A + Send + Sync + 'static,
    ) -> Self {
        self.0.apps.push(Box::new(move |node| Box::new(start(node))));
        self
    }

    /// The cluster, with every host off.
    pub fn build(self) -> Cluster {
        Cluster(Arc::new(self.0))
    }

    /// The cluster, with every node started.
    pub async fn start(self) -> Cluster {
        let cluster = self.build();
        futures::future::join_all(cluster.numbers().into_iter().map(|n| cluster.restart(n))).await;
        cluster
    }
}

impl Cluster {
    /// Prepares `hosts`, of which there must be one or more, to run `profile`.
    pub fn builder(hosts: Vec<Host>, profile: Profile) -> ClusterBuilder {
        let sim = hosts.first().expect("a cluster has a host").sim().clone();
        let member = |host: Host| (host.number(), Member::new(host, profile.clone()));
        let members = Mutex::new(hosts.into_iter().map(member).collect());
        let (links, customisers, apps) = Default::default();
        ClusterBuilder(Shared { sim, links, customisers, apps, members })
    }

    /// The world that the cluster is in.
    pub fn sim(&self) -> &Sim {
        &self.0.sim
    }

    /// The links between the hosts.
    pub fn network(&self) -> &Network {
        self.sim().network()
    }

    /// Adds a host that is off, or gives one another profile for its next start.
    pub fn add(&self, host: Host, profile: Profile) {
        let mut members = self.0.members.lock();
        let member = members.entry(host.number());
        member.or_insert_with(|| Member::new(host, profile.clone())).profile = profile.clone();
    }

    /// The number of every host.
    pub fn numbers(&self) -> Vec<usize> {
        self.0.members.lock().keys().copied().collect()
    }

    /// The numbers of the hosts whose nodes are neither down nor paused.
    pub fn running(&self) -> Vec<usize> {
        let members = self.0.members.lock();
        members.iter().filter(|(_, member)| member.host.is_running()).map(|(n, _)| *n).collect()
    }

    /// One host, through which to crash or pause its node and to reach its disk and clock.
    pub fn host(&self, number: usize) -> Host {
        self.with(number, |member| member.host.clone())
    }

    /// The profile that a host runs.
    pub fn profile(&self, number: usize) -> Profile {
        self.with(number, |member| member.profile.clone())
    }

    /// The links that a host's transports declare, by name.
    pub fn links(&self, number: usize) -> BTreeMap<String, Link> {
        let transports = self.profile(number).transports().into_iter();
        transports.map(|(name, plugin)| (name, plugin.link())).chain(self.0.links.clone()).collect()
    }

    /// The node on a host, unless it is down.
    pub fn try_node(&self, number: usize) -> Option<Node> {
        self.with(number, |member| member.up().map(|(node, _)| node.clone()))
    }

    /// The node on a host, which must not be down.
    pub fn node(&self, number: usize) -> Node {
        self.try_node(number).unwrap_or_else(|| panic!("n{number} is down"))
    }

    /// The application of type `A` on a host, which must not be down.
    pub fn app<A: Any + Clone>(&self, number: usize) -> A {
        let find =
            |(_, apps): &(Node, Vec<App>)| apps.iter().find_map(|a| a.downcast_ref()).cloned();
        let app = self.with(number, |member| member.up().and_then(find));
        app.unwrap_or_else(|| panic!("n{number} does not run {}", std::any::type_name::<A>()))
    }

    /// Starts a call at once as one of a node's tasks, so that it pauses and dies with the node.
    /// The result is `None` if the node is down, or dies first.
    pub fn call<C, F>(
        &self,
        number: usize,
        call: C,
    ) -> impl Future<Output = Option<F::Output>> + Send + use<C, F>
    where
        C: FnOnce(Node) -> F,
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let task = self.try_node(number).map(|node| self.host(number).run(call(node)));
        async move { task?.await }
    }

    /// Starts a host's node, after crashing any that runs there.
    pub async fn try_restart(&self, number: usize) -> Result<Node, StartError> {
        let (host, profile) = (self.host(number), self.profile(number));
        host.crash();
        let store = profile.store();
        let mut builder =
            Node::builder(host.credentials().clone(), profile).environment(host.environment());
        for (name, link) in self.links(number) {
            builder = builder.transport(&name, host.transport(&name, link));
        }
        // A store that forgets has no disk to replace.
        if store.is_none_or(|(_, plugin)| plugin.durable()) {
            builder = builder.store("simulated", host.disk().clone());
        }
        let builder = self.0.customisers.iter().fold(builder, |built, change| change(&host, built));
        let node = builder.start().await.inspect_err(|_| self.network().unplug(number))?;
        host.adopt(node.context().clone());
        let apps = self.0.apps.iter().map(|start| start(&node)).collect();
        self.with(number, |member| member.started = Some((node.clone(), apps)));
        Ok(node)
    }

    /// Like [`Cluster::try_restart`], for a node that must start.
    pub async fn restart(&self, number: usize) -> Node {
        let started = self.try_restart(number).await;
        started.unwrap_or_else(|error| panic!("n{number} did not start: {error}"))
    }

    /// Shuts a node down cleanly.
    pub async fn stop(&self, number: usize) {
        let host = self.host(number);
        if let Some(node) = self.try_node(number) {
            host.resume();
            node.shutdown().await;
        }
        host.crash();
    }

    /// The leader that all of `numbers` name, if they agree and have a quorum.
    pub fn leader_of(&self, numbers: &[usize]) -> Option<usize> {
        let leader = unanimous(numbers.iter().map(|&number| {
            let leadership = self.try_node(number)?.decisions().leadership();
            let leadership = leadership.borrow();
            leadership.leader.filter(|_| leadership.quorum)
        }))?;
        numbers.iter().copied().find(|&number| self.host(number).id() == leader)
    }

    /// Whether all of `numbers` are up and have equal digests.
    pub fn agree(&self, numbers: &[usize]) -> bool {
        unanimous(numbers.iter().map(|&n| Some(self.try_node(n)?.facts().digests()))).is_some()
    }

    /// Waits for the running nodes to agree on one of them as leader, and panics after `limit`.
    pub async fn elect(&self, limit: Duration) -> usize {
        let leader = || self.leader_of(&self.running());
        self.sim().until("a leader", limit, || leader().is_some()).await;
        leader().expect("no time has passed")
    }

    /// Waits for the running nodes to have equal digests, says how long that took, and panics
    /// after `limit`.
    pub async fn converge(&self, limit: Duration) -> Duration {
        self.sim().until("equal digests", limit, || self.agree(&self.running())).await
    }

    fn with<T>(&self, number: usize, act: impl FnOnce(&mut Member) -> T) -> T {
        act(member(&mut self.0.members.lock(), number))
    }
}

impl Member {
    fn new(host: Host, profile: Profile) -> Self {
        Self { host, profile, started: None }
    }

    fn up(&self) -> Option<&(Node, Vec<App>)> {
        self.host.context().and(self.started.as_ref())
    }
}

fn member(members: &mut BTreeMap<usize, Member>, number: usize) -> &mut Member {
    members.get_mut(&number).unwrap_or_else(|| panic!("the cluster has no host {number}"))
}

/// The one answer that all give.
fn unanimous<T: PartialEq>(mut answers: impl Iterator<Item = Option<T>>) -> Option<T> {
    let first = answers.next()??;
    answers.all(|answer| answer.as_ref() == Some(&first)).then_some(first)
}

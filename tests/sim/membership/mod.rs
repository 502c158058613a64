//! The failure detectors on the real messenger.

mod beacon;
mod swim;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use muster::NodeId;
use muster::plugin::{Link, MemberState, Membership, MembershipPlugin, MembershipSetup};
use muster_testkit::Host;

/// Hosts that run a failure detector and nothing else, by number.
struct Fleet<P> {
    plugin: P,
    link: Link,
    hosts: Vec<Host>,
    detectors: BTreeMap<usize, Arc<dyn Membership>>,
}

impl<P: MembershipPlugin> Fleet<P> {
    async fn start(hosts: Vec<Host>, plugin: P, link: Link) -> Self {
        let mut fleet = Self { plugin, link, hosts, detectors: BTreeMap::new() };
        for number in 1..=fleet.hosts.len() {
            fleet.restart(number).await;
        }
        fleet
    }

    async fn restart(&mut self, number: usize) {
        let (context, _, messenger) = self.host(number).connect(self.link).await;
        let detector = self.plugin.build(MembershipSetup::new(context, messenger)).await.unwrap();
        self.detectors.insert(number, detector);
    }

    fn host(&self, number: usize) -> &Host {
        &self.hosts[number - 1]
    }

    fn state(&self, observer: usize, subject: usize) -> MemberState {
        self.detectors[&observer].members().borrow()[&NodeId(subject as u16)]
    }

    fn see(&self, observers: Numbers, subjects: Numbers, state: MemberState) -> bool {
        observers.into_iter().all(|by| subjects.clone().all(|of| self.state(by, of) == state))
    }

    fn is_whole(&self) -> bool {
        self.see(1..=self.hosts.len(), 1..=self.hosts.len(), MemberState::Alive)
    }

    /// How many deaths a node has declared since it started.
    fn verdicts(&self, observer: usize) -> u64 {
        self.host(observer).context().unwrap().health().counter("members_declared_dead").get()
    }
}

type Numbers = RangeInclusive<usize>;

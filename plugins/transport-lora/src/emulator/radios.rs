use std::collections::BTreeMap;
use std::sync::Arc;

use muster::node::NodeBuilder;
use muster_testkit::radio::Air;
use muster_testkit::{ClusterBuilder, Host, Sim};
use parking_lot::Mutex;

use super::Modem;
use crate::LoraConfig;
use crate::config::NAME;

/// The modems of a simulation, one for each host that needs one. Clones share them.
#[derive(Clone)]
pub struct Radios {
    air: Air,
    modems: Arc<Mutex<BTreeMap<usize, Modem>>>,
}

impl Radios {
    /// Radios that follow the simulated network's link `lora`.
    pub fn new(sim: &Sim) -> Self {
        Self { air: Air::simulated(sim, NAME), modems: Arc::default() }
    }

    /// Runs the real `lora` transport on every node whose profile has it.
    pub fn equip(&self, cluster: ClusterBuilder) -> ClusterBuilder {
        let radios = self.clone();
        cluster.customise(move |host, node| radios.wire(host, node))
    }

    /// The channel, in which each station has its host's number.
    pub fn air(&self) -> &Air {
        &self.air
    }

    /// A host's modem, once its node has started. It outlives the node's crashes.
    pub fn modem(&self, host: usize) -> Option<Modem> {
        self.modems.lock().get(&host).cloned()
    }

    fn wire(&self, host: &Host, node: NodeBuilder) -> NodeBuilder {
        let Some(config) = LoraConfig::of(node.profile()) else { return node };
        let start = || Modem::start(&config, &self.air, host.number(), host.sim().rng());
        let mut modems = self.modems.lock();
        node.transport(NAME, modems.entry(host.number()).or_insert_with(start).transport(&config))
    }
}

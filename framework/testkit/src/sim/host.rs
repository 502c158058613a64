use std::sync::Arc;

use muster::identity::Credentials;
use muster::net::{Attachment, Messenger, NetworkConfig};
use muster::plugin::{Link, StateStore, TransportPlugin};
use muster::runtime::Environment;
use muster::{Context, NodeId};
use parking_lot::Mutex;
use rand::RngExt;

use super::port::Socket;
use super::{Disk, HostClock, Sim};

/// A simulated machine, with its keys, disk and clock. Clones share it.
///
/// It runs one process at a time: a [`Cluster`](super::Cluster)'s node, or whatever a test builds
/// on the context from [`Host::boot`].
#[derive(Clone)]
pub struct Host(Arc<Machine>);

struct Machine {
    sim: Sim,
    number: usize,
    credentials: Credentials,
    disk: Disk,
    clock: HostClock,
    process: Mutex<Option<Process>>,
}

struct Process {
    context: Context,
    paused: bool,
}

impl Host {
    /// The name of the link that [`Host::connect`] uses.
    pub const LINK: &str = "sim";

    pub(super) fn new(sim: Sim, number: usize, credentials: Credentials) -> Self {
        let disk = Disk::new(number, sim.rng(), sim.0.trace.clone());
        let clock = HostClock::new(sim.elapsed());
        Self(Arc::new(Machine { sim, number, credentials, disk, clock, process: Mutex::default() }))
    }

    /// The world that the host is in.
    pub fn sim(&self) -> &Sim {
        &self.0.sim
    }

    /// The host's number on the [`Network`](super::Network), from 1. A founder's is its id.
    pub fn number(&self) -> usize {
        self.0.number
    }

    /// The id in the host's certificate.
    pub fn id(&self) -> NodeId {
        self.0.credentials.id()
    }

    /// The name in the host's certificate.
    pub fn name(&self) -> &str {
        self.0.credentials.certificate().name()
    }

    /// The host's keys.
    pub fn credentials(&self) -> &Credentials {
        &self.0.credentials
    }

    /// The host's disk.
    pub fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// The host's time of day.
    pub fn clock(&self) -> &HostClock {
        &self.0.clock
    }

    /// The host's clock and a fresh seed.
    pub fn environment(&self) -> Environment {
        Environment::new(self.sim().rng().random(), Arc::new(self.clock().clone()))
    }

    /// A simulated transport, which joins the hosts that have one of the same name.
    pub fn transport(&self, name: &str, link: Link) -> impl TransportPlugin + use<> {
        self.socket(name, link)
    }

    /// Starts a process with nothing in it, after crashing any that runs.
    pub fn boot(&self) -> Context {
        self.crash();
        let context = Context::new(self.credentials().clone(), self.environment());
        let context = context.expect("the host's certificates come from one issuer");
        self.adopt(context.clone());
        context
    }

    /// Starts a simulated transport in the running process.
    pub fn attach(&self, name: &str, link: Link) -> Attachment {
        let context = self.context().expect("the host has booted").child(name);
        let transport = self.socket(name, link).plug_in(&context);
        Attachment::new(name, context, link, transport)
    }

    /// Boots, opens the disk and starts a messenger on `link`: all that a plugin is built from.
    pub async fn connect(&self, link: Link) -> (Context, Arc<dyn StateStore>, Messenger) {
        let (context, store) = (self.boot(), self.disk().open());
        let transports = vec![self.attach(Self::LINK, link)];
        let config = NetworkConfig::default();
        let messenger =
            Messenger::start(context.child("network"), config, store.clone(), transports);
        let messenger = messenger.await.expect("the disk works");
        (context, store, messenger)
    }

    /// The root context of the running process.
    pub fn context(&self) -> Option<Context> {
        self.0.process.lock().as_ref().map(|process| process.context.clone())
    }

    /// Whether a process runs and is not paused.
    pub fn is_running(&self) -> bool {
        self.0.process.lock().as_ref().is_some_and(|process| !process.paused)
    }

    /// Starts `task` at once in the running process, with which it pauses and dies. The result
    /// is `None` if there is no process, or it dies first.
    pub fn run<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        task: F,
    ) -> impl Future<Output = Option<T>> + Send + use<T, F> {
        let task = self.context().map(|context| context.tasks().spawn(task));
        async move {
            match task?.await {
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                outcome => outcome.ok(),
            }
        }
    }

    /// Kills the process. What it wrote survives, synced or not.
    pub fn crash(&self) {
        if self.end_process() {
            self.disk().crash();
        }
    }

    /// Kills the process, and discards all that the disk had not synced.
    pub fn power_off(&self) {
        self.end_process();
        self.disk().lose_power();
    }

    /// Freezes the process. Time passes, and frames wait for it.
    pub fn pause(&self) {
        self.set_paused(true);
    }

    /// Thaws the process.
    pub fn resume(&self) {
        self.set_paused(false);
    }

    pub(super) fn adopt(&self, context: Context) {
        self.sim().trace("boot", self.number(), &context.incarnation().to_le_bytes());
        *self.0.process.lock() = Some(Process { context, paused: false });
    }

    fn socket(&self, name: &str, link: Link) -> Socket {
        let network = self.sim().network().clone();
        Socket { network, name: name.into(), host: self.number(), link }
    }

    fn set_paused(&self, paused: bool) {
        if let Some(process) = &mut *self.0.process.lock() {
            self.sim().trace("pause", self.number(), &[paused.into()]);
            process.paused = paused;
            process.context.tasks().set_paused(paused);
        }
    }

    fn end_process(&self) -> bool {
        let Some(process) = self.0.process.lock().take() else { return false };
        self.sim().trace("crash", self.number(), &[]);
        process.context.tasks().stop();
        self.sim().network().unplug(self.number());
        true
    }
}

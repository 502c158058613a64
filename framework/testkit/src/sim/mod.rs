mod clock;
mod cluster;
mod disk;
mod host;
mod log;
mod network;
mod port;
mod tables;
#[cfg(test)]
mod tests;
mod trace;
mod wiring;

use std::sync::Arc;
use std::time::Duration;

pub use clock::HostClock;
pub use cluster::{Cluster, ClusterBuilder};
pub use disk::Disk;
pub use host::Host;
use muster::NodeId;
use muster::identity::{Credentials, Issuer, Subject};
use muster::plugin::Link;
use muster::runtime::Rng;
pub use network::{Network, Traffic};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
pub use tables::Image;
use tokio::time::Instant;
use trace::Trace;
pub use wiring::Conditions;

/// Whether a seed replays exactly, which needs a build with `--cfg tokio_unstable`.
pub const REPLAY_IS_EXACT: bool = cfg!(tokio_unstable);

/// Runs `scenario` in virtual time, on this thread, with all randomness drawn from `seed`.
///
/// `MUSTER_LOG`, such as `info,openraft=warn`, sends the nodes' log to stderr.
///
/// # Panics
///
/// If it is called from within a tokio runtime.
pub fn simulate<T>(seed: u64, scenario: impl AsyncFnOnce(Sim) -> T) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true);
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    let runtime = builder.build().expect("a runtime without I/O needs nothing from the system");
    runtime.block_on(async {
        let sim = Sim::new(seed);
        let _log = log::start(&sim);
        let _epitaph = Epitaph(sim.clone());
        scenario(sim).await
    })
}

/// How long a check waits for something that should come about over `link`: a minute, or else as
/// long as 20,000 frames take, each with one small entry.
pub(crate) fn patience(link: Link) -> Duration {
    Duration::from_secs(60).max(20_000 * link.transit(80))
}

/// One simulated world. Clones share it.
#[derive(Clone)]
pub struct Sim(Arc<World>);

struct World {
    seed: u64,
    rng: Mutex<Rng>,
    trace: Trace,
    network: Network,
    issuer: Issuer,
    hosts: Mutex<usize>,
}

impl Sim {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let trace = Trace::new();
        Self(Arc::new(World {
            seed,
            network: Network::new(Rng::from_rng(&mut rng), trace.clone()),
            issuer: Issuer::from_secret(rng.random()),
            rng: Mutex::new(rng),
            trace,
            hosts: Mutex::new(0),
        }))
    }

    /// The seed of this run.
    pub fn seed(&self) -> u64 {
        self.0.seed
    }

    /// A new generator, independent of every other.
    pub fn rng(&self) -> Rng {
        Rng::from_rng(&mut *self.0.rng.lock())
    }

    /// The links between the hosts.
    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// The issuer of the simulated deployment.
    pub fn issuer(&self) -> &Issuer {
        &self.0.issuer
    }

    /// Founds the deployment with hosts `n1` to `nN`, whose ids are 1 to N.
    pub fn hosts(&self, count: usize) -> Vec<Host> {
        self.hosts_with(count, |_| {})
    }

    /// Like [`Sim::hosts`], with a say in each certificate.
    pub fn hosts_with(&self, count: usize, mut edit: impl FnMut(&mut Subject)) -> Vec<Host> {
        let mut rng = self.rng();
        let founders = (1..=count).map(|number| {
            let mut subject = Subject::new(NodeId(number as u16), format!("n{number}"));
            edit(&mut subject);
            (subject, rng.random())
        });
        self.issuer().found(founders).into_iter().map(|keys| self.add_host(keys)).collect()
    }

    /// Adds a host with the next number: a newcomer, a stranger or, with another host's
    /// credentials, a clone.
    pub fn add_host(&self, credentials: Credentials) -> Host {
        let number = {
            let mut hosts = self.0.hosts.lock();
            *hosts += 1;
            *hosts
        };
        Host::new(self.clone(), number, credentials)
    }

    /// The virtual time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.0.trace.elapsed()
    }

    /// Lets virtual time pass.
    pub async fn sleep(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    /// Waits for `condition`, and says how long that took, or `None` once `limit` has passed.
    pub async fn within(
        &self,
        limit: Duration,
        mut condition: impl FnMut() -> bool,
    ) -> Option<Duration> {
        let start = Instant::now();
        while !condition() {
            let waited = start.elapsed();
            let left = limit.checked_sub(waited).filter(|left| !left.is_zero())?;
            // Looking less often as time passes keeps the answer within 2 % at little cost.
            self.sleep((waited / 50).max(Duration::from_millis(2)).min(left)).await;
        }
        Some(start.elapsed())
    }

    /// Like [`Sim::within`], but panics with `what` once `limit` has passed.
    pub async fn until(
        &self,
        what: &str,
        limit: Duration,
        condition: impl FnMut() -> bool,
    ) -> Duration {
        let waited = self.within(limit, condition).await;
        waited.unwrap_or_else(|| panic!("waited {limit:?} in vain for: {what}"))
    }

    /// Adds an event at `host` to the trace.
    pub fn trace(&self, event: &str, host: usize, bytes: &[u8]) {
        self.0.trace.record(event, host, bytes);
    }

    /// A digest of every frame, disk write and fault so far, each with its time.
    pub fn trace_digest(&self) -> String {
        self.0.trace.digest()
    }
}

/// Says where a run was when it panicked.
struct Epitaph(Sim);

impl Drop for Epitaph {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let caveat = if REPLAY_IS_EXACT { "" } else { " (replay is not exact in this build)" };
            eprintln!("seed {} failed at {:?}{caveat}", self.0.seed(), self.0.elapsed());
        }
    }
}

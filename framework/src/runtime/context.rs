use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::{Rng as _, SeedableRng};

use super::{Health, Tasks};
use crate::clock::{Clock, SystemClock, WallClock};
use crate::identity::{CertificateError, Credentials, NodeId, Roster};

/// The random generator that a [`Context`] hands out. It is fit for keys.
pub type Rng = rand::rngs::ChaCha12Rng;

/// What a node takes from the machine that it runs on. The simulator supplies its own.
#[derive(Clone)]
#[non_exhaustive]
pub struct Environment {
    /// The source of all randomness. It must differ at every start.
    pub seed: [u8; 32],
    /// The time of day, which may be wrong and may jump.
    pub wall_clock: Arc<dyn WallClock>,
    /// The folder for the node's data, if it has one.
    pub data_dir: Option<PathBuf>,
}

impl Environment {
    /// An environment with no data folder.
    pub fn new(seed: [u8; 32], wall_clock: Arc<dyn WallClock>) -> Self {
        Self { seed, wall_clock, data_dir: None }
    }

    /// This machine's randomness and clock.
    pub fn system() -> std::io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        Ok(Self::new(seed, Arc::new(SystemClock)))
    }

    /// Sets the folder for the node's data.
    #[must_use]
    pub fn with_data_dir(mut self, data_dir: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(data_dir.into());
        self
    }
}

/// One part's view of its node. Clones are cheap.
///
/// Code that takes everything from here, and monotonic time from [`tokio::time`], runs unchanged
/// in the simulator.
#[derive(Clone)]
pub struct Context {
    node: Arc<Shared>,
    tasks: Tasks,
}

struct Shared {
    credentials: Credentials,
    incarnation: u32,
    roster: Roster,
    clock: Clock,
    rng: Mutex<Rng>,
    health: Health,
    data_dir: Option<PathBuf>,
}

impl Context {
    /// The root context of one start of a node.
    pub fn new(
        credentials: Credentials,
        environment: Environment,
    ) -> Result<Self, CertificateError> {
        let mut rng = Rng::from_seed(environment.seed);
        let health = Health::default();
        let tasks = Tasks::root(credentials.certificate().name(), health.clone());
        let node = Shared {
            roster: Roster::new(&credentials)?,
            credentials,
            incarnation: rng.next_u32(),
            clock: Clock::new(environment.wall_clock),
            rng: Mutex::new(rng),
            health,
            data_dir: environment.data_dir,
        };
        Ok(Self { node: Arc::new(node), tasks })
    }

    /// A context whose tasks stop on their own, and whose faults are reported under `name`.
    #[must_use]
    pub fn child(&self, name: impl Into<String>) -> Self {
        Self { node: self.node.clone(), tasks: self.tasks.child(name.into()) }
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.node.credentials.id()
    }

    /// A random number that tells this start of the node from every other, and from a clone's.
    pub fn incarnation(&self) -> u32 {
        self.node.incarnation
    }

    /// This node's keys and certificate.
    pub fn credentials(&self) -> &Credentials {
        &self.node.credentials
    }

    /// The nodes of the deployment.
    pub fn roster(&self) -> &Roster {
        &self.node.roster
    }

    /// The time of day.
    pub fn clock(&self) -> &Clock {
        &self.node.clock
    }

    /// A new generator, independent of every other.
    pub fn rng(&self) -> Rng {
        Rng::from_rng(&mut *self.node.rng.lock())
    }

    /// The node's warnings and counters.
    pub fn health(&self) -> &Health {
        &self.node.health
    }

    /// The folder for the node's data, if it has one.
    pub fn data_dir(&self) -> Option<&Path> {
        self.node.data_dir.as_deref()
    }

    /// This part's tasks.
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// Runs `task` until it ends or this part stops. A panic becomes a warning.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }
}

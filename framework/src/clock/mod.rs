//! The time of day, which no node can be trusted to know.
//!
//! Nodes keep a shared *mesh time*: the time on which the most wall clocks agree. Writes are
//! stamped with it. A node that finds its mesh time was wrong publishes a correction as a fact, and
//! stamps from the future that nobody corrects are quarantined by a fact too. So every node orders
//! concurrent writes alike, and a wrong clock wins nothing.

mod beacon;
mod config;
mod corrections;
mod driver;
mod mesh;
mod pace;
mod peer;
mod stamps;
mod status;
#[cfg(test)]
mod tests;
mod timestamp;
mod witness;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use config::ClockConfig;
pub(crate) use corrections::Corrections;
pub(crate) use driver::start;
use mesh::Mesh;
use parking_lot::{Mutex, MutexGuard};
pub use status::{ClockStatus, PeerClock};
pub use timestamp::Timestamp;
use timestamp::{duration, micros};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::facts::Dot;

/// A source of the time of day.
pub trait WallClock: Send + Sync + 'static {
    /// The time since the Unix epoch.
    fn now(&self) -> Duration;
}

pub(crate) struct SystemClock;

impl WallClock for SystemClock {
    fn now(&self) -> Duration {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

/// A node's mesh time and its hybrid logical clock.
pub struct Clock {
    wall: Arc<dyn WallClock>,
    started: Instant,
    mesh: Mutex<Mesh>,
    corrections: watch::Sender<Arc<Corrections>>,
    /// Wakes the driver when the wall clock has stepped.
    stepped: Notify,
    /// Wakes the witness when there is something to correct or to quarantine.
    evidence: Notify,
}

impl Clock {
    /// Mesh time since the Unix epoch. It goes back only when it is found to have been wrong by
    /// more than [`ClockConfig::skew_max`].
    pub fn now(&self) -> Duration {
        duration(self.mesh().show_time())
    }

    /// How far [`Clock::now`] may be from the clock that the mesh follows.
    pub fn error(&self) -> Duration {
        duration(self.mesh().error())
    }

    /// How long ago this clock was last compared with another node's.
    pub fn partition_age(&self) -> Duration {
        duration(self.mesh().partition_age())
    }

    pub(crate) fn new(wall: Arc<dyn WallClock>) -> Self {
        Self {
            mesh: Mutex::new(Mesh::new(micros(wall.now()))),
            wall,
            started: Instant::now(),
            corrections: watch::Sender::default(),
            stepped: Notify::new(),
            evidence: Notify::new(),
        }
    }

    /// The timestamp for a new write.
    pub(crate) fn stamp(&self, dot: Dot) -> Timestamp {
        let mut mesh = self.mesh();
        let time = mesh.show_time();
        mesh.stamps.next(dot.counter, time)
    }

    /// Takes note of a timestamp from a peer or from disk. One from the future moves nothing.
    pub(crate) fn observe(&self, timestamp: Timestamp) {
        let mut mesh = self.mesh();
        if timestamp.micros() <= mesh.time() + mesh.limits.skew {
            mesh.stamps.follow(timestamp);
        } else {
            mesh.stamps.saw_future = true;
            self.evidence.notify_one();
        }
    }

    /// What replicated evidence says about wrong timestamps.
    pub(crate) fn corrections(&self) -> Arc<Corrections> {
        self.corrections.borrow().clone()
    }

    /// Follows the corrections, with which the values of records can change.
    pub(crate) fn watch_corrections(&self) -> watch::Receiver<Arc<Corrections>> {
        self.corrections.subscribe()
    }

    /// The mesh, brought up to this moment.
    fn mesh(&self) -> MutexGuard<'_, Mesh> {
        let mut mesh = self.mesh.lock();
        if mesh.handle_reading(micros(self.started.elapsed()), micros(self.wall.now())) {
            self.stepped.notify_one();
        }
        mesh
    }
}

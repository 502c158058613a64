//! One suite for each plugin trait, which holds a plugin to what the kernel relies on.
//!
//! Each is one call from an ordinary `#[test]`. It brings its own runtime, and stops at the first
//! case that fails.

/// Fails the case with a message, unless a condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($message)+).into());
        }
    };
}

mod consensus;
mod group;
mod membership;
mod store;
mod transport;

use std::fmt;
use std::time::Duration;

pub use consensus::consensus;
pub use membership::membership;
use muster::plugin::BuildError;
pub use store::store;
pub use transport::{Seat, transport};

use crate::Sim;

/// A case in real time that takes longer has hung. It is generous, for busy machines.
const REAL_TIME_MAX: Duration = Duration::from_secs(120);
/// The suites are the same on every run.
const SEED: u64 = 1;

/// A case that a plugin failed.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{case}: {cause}")]
#[non_exhaustive]
pub struct Failure {
    /// What must hold.
    pub case: &'static str,
    /// What happened instead.
    pub cause: String,
}

/// A test that returns or unwraps a failure shows this form, so it is the readable one.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

type Outcome<T = ()> = Result<T, BuildError>;

fn in_virtual_time(
    case: &'static str,
    limit: Duration,
    body: impl AsyncFnOnce(Sim) -> Outcome,
) -> Result<(), Failure> {
    crate::simulate(SEED, async |sim| limited(case, limit, body(sim)).await)
}

/// For plugins that use real files or sockets. The world supplies only identities and disks.
fn in_real_time(case: &'static str, body: impl AsyncFnOnce(Sim) -> Outcome) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Failure { case, cause: error.to_string() })?;
    runtime.block_on(async { limited(case, REAL_TIME_MAX, body(Sim::new(SEED))).await })
}

async fn limited(
    case: &'static str,
    limit: Duration,
    body: impl Future<Output = Outcome>,
) -> Result<(), Failure> {
    let outcome = tokio::time::timeout(limit, body).await;
    let outcome = outcome.unwrap_or_else(|_| Err(format!("it hung for {limit:?}").into()));
    outcome.map_err(|cause| Failure { case, cause: cause.to_string() })
}

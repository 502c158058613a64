//! The four traits that a plugin implements, and the registry in which profiles find it.
//!
//! A plugin is three things. Its config is a type that implements one of [`TransportPlugin`],
//! [`MembershipPlugin`], [`ConsensusPlugin`] and [`StorePlugin`]. That trait's `build` returns the
//! running part. One [`Registration`] gives it a name.

mod consensus;
mod membership;
mod registry;
mod store;
mod transport;

pub use consensus::*;
pub use membership::*;
pub use registry::*;
pub use store::*;
pub use transport::*;

/// Why a plugin could not start. The message is shown to the operator.
pub type BuildError = Box<dyn std::error::Error + Send + Sync>;

//! How far to believe a member whose keys are valid: sensors go wrong, and devices get stolen.
//!
//! Neighbours judge each other's claims with an application's [`Plausibility`] check, and publish
//! their verdicts as signed facts. Every node computes the same reputations from those. Nothing is
//! ever refused for its writer's reputation, which only weighs in when a record is read.

mod config;
mod evidence;
mod exposure;
mod motion;
mod quorum;
mod reputation;
mod revocation;
mod witness;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use config::{QuorumConfig, TrustConfig};
pub use evidence::{Corroboration, Verdict};
pub use exposure::Exposure;
pub use motion::{Motion, VoteError};
use parking_lot::Mutex;
pub use quorum::{QuorumCertificate, QuorumError, Vote};
pub use reputation::Reputation;
pub(crate) use reputation::Reputations;
pub use revocation::ProclaimError;
pub use witness::{Observation, Plausibility};

use self::evidence::Opinion;
use crate::decisions::Decisions;
use crate::facts::{Collection, Dot, Facts};
use crate::net::Messenger;
use crate::{Context, NodeId};

/// A node's view of how far each member can be believed. Clones share it.
#[derive(Clone)]
pub struct Trust(Arc<Shared>);

struct Shared {
    context: Context,
    config: TrustConfig,
    facts: Facts,
    messenger: Messenger,
    decisions: Decisions,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By subject, then witness.
    opinions: BTreeMap<(NodeId, NodeId), Opinion>,
    exposures: BTreeMap<NodeId, Exposure>,
    checks_claims: bool,
    /// Whether the roster has changed since the evidence was read.
    is_stale: bool,
}

impl Trust {
    pub(crate) fn start(
        context: Context,
        config: TrustConfig,
        facts: Facts,
        messenger: Messenger,
        decisions: Decisions,
    ) -> Self {
        let has_sealed_links = messenger.links().iter().any(|link| !link.authenticates);
        context.spawn(revocation::watch_decrees(context.clone(), has_sealed_links));
        let trust = Self(Arc::new(Shared {
            context,
            config,
            facts,
            messenger,
            decisions,
            state: Mutex::default(),
        }));
        trust.follow_evidence();
        trust
    }

    /// A node's reputation. Nodes that hold the same facts agree on it.
    pub fn reputation(&self, node: NodeId) -> Reputation {
        self.0.facts.reputations().of(node)
    }

    /// What the neighbours made of the write at `dot` to a record. Only the verdicts on a
    /// record's latest write are kept.
    pub fn corroboration(&self, collection: &Collection, key: &str, dot: Dot) -> Corroboration {
        let Shared { context, config, facts, .. } = &*self.0;
        let reputations = facts.reputations();
        let witnesses = context.roster().ids().into_iter();
        let believed = witnesses.filter(|witness| {
            *witness != dot.writer.node && !reputations.of(*witness).is_distrusted()
        });
        let verdicts =
            believed.filter_map(|witness| evidence::verdict(facts, witness, collection, key));
        Corroboration::of(
            verdicts.filter(|(judged, _)| *judged == dot).map(|(_, verdict)| verdict),
            config.confirmations,
        )
    }

    /// The nodes that have signed two different things for one slot, each with the pair.
    pub fn exposures(&self) -> Vec<Exposure> {
        self.0.state.lock().exposures.values().cloned().collect()
    }
}

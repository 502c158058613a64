//! Profiles: which plugins a node runs, and with what settings.
#![allow(unused, clippy::todo)]

use std::any::Any;
use std::sync::Arc;

use crate::plugin::{ConsensusPlugin, Link, MembershipPlugin, StorePlugin, TransportPlugin};

/// The config type of a top-level table that belongs to no plugin.
pub trait Section: Any + Send + Sync {
    /// Reports settings that cannot work.
    fn check(&self, _review: &mut Review) {}
}

/// Settings that have been merged, parsed and checked. The default chooses no plugin.
#[derive(Clone, Default)]
pub struct Profile {}

/// A plugin's name and config.
pub(crate) type Chosen<P> = (String, Arc<P>);

impl Profile {
    /// Reads a profile that extends no other.
    pub fn parse(toml: &str) -> Result<Self, Problems> {
        todo!()
    }

    /// The settings of a registered section, or its defaults where the profile has none.
    pub fn section<S: Section + Clone + Default>(&self) -> S {
        S::default()
    }

    /// The transports, by name.
    pub fn transports(&self) -> Vec<Chosen<dyn TransportPlugin>> {
        Vec::new()
    }

    /// The failure detector and its name.
    pub fn membership(&self) -> Option<Chosen<dyn MembershipPlugin>> {
        None
    }

    /// The consensus protocol and its name.
    pub fn consensus(&self) -> Option<Chosen<dyn ConsensusPlugin>> {
        None
    }

    /// The state store and its name.
    pub fn store(&self) -> Option<Chosen<dyn StorePlugin>> {
        None
    }
}

/// Builds a [`Profile`] from layers, of which a later one overrides an earlier one.
#[derive(Clone, Default)]
pub struct Loader {}

impl Loader {
    /// Offers a profile that a layer can name in `extends`.
    #[must_use]
    pub fn built_in(self, name: &str, toml: &str) -> Self {
        todo!()
    }

    /// Adds a layer of TOML, which problems will call `origin`.
    #[must_use]
    pub fn text(self, origin: &str, toml: &str) -> Self {
        todo!()
    }

    /// Adds one `KEY=VALUE`.
    #[must_use]
    pub fn set(self, assignment: &str) -> Self {
        todo!()
    }

    /// Says how many nodes will run the profile, for the checks that depend on it.
    #[must_use]
    pub fn nodes(self, nodes: usize) -> Self {
        todo!()
    }

    /// Merges, parses and checks the layers.
    pub fn load(&self) -> Result<Profile, Problems> {
        todo!()
    }
}

/// Everything that is wrong with a profile.
#[derive(Debug, thiserror::Error)]
#[error("the profile has problems")]
pub struct Problems {}

/// Lets a config see the rest of its profile, and collects what it finds wrong.
pub struct Review {}

impl Review {
    /// The links of the profile's transports.
    pub fn links(&self) -> &[Link] {
        todo!()
    }

    /// How many nodes will run the profile, where that is known.
    pub fn nodes(&self) -> Option<usize> {
        todo!()
    }

    /// Whether the profile's store outlives its process.
    pub fn store_is_durable(&self) -> bool {
        todo!()
    }

    /// Refuses the profile because of `key`, which is relative to the config's own table.
    pub fn problem(&mut self, key: &str, what: impl Into<String>, remedy: impl Into<String>) {
        todo!()
    }

    /// Adds a line of information to the check's output.
    pub fn note(&mut self, text: impl Into<String>) {
        todo!()
    }
}

//! Profiles: which plugins a node runs, and with what settings.
//!
//! A [`Loader`] merges layers of TOML, holds the result against the JSON schema of each
//! [registered](crate::plugin::Registration) config type, and lets each config [`Review`] the
//! whole. What comes out is a [`Profile`], or all of its [`Problems`] at once.

mod assembly;
mod conform;
mod layer;
mod loader;
mod problems;
mod review;
pub(crate) mod schema;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::sync::Arc;

pub use loader::Loader;
pub use problems::{Problem, Problems};
pub use review::Review;
pub use schema::Setting;

use crate::plugin::{ConsensusPlugin, MembershipPlugin, StorePlugin, TransportPlugin};

/// The config type of a top-level table that belongs to no plugin.
pub trait Section: Any + Send + Sync {
    /// Reports settings that cannot work.
    fn check(&self, _review: &mut Review) {}
}

/// Settings that have been merged, parsed and checked. The default chooses no plugin.
#[derive(Clone, Default)]
pub struct Profile {
    transports: Vec<Chosen<dyn TransportPlugin>>,
    membership: Option<Chosen<dyn MembershipPlugin>>,
    consensus: Option<Chosen<dyn ConsensusPlugin>>,
    store: Option<Chosen<dyn StorePlugin>>,
    sections: Vec<Chosen<dyn Section>>,
    settings: Arc<toml::Table>,
    notes: Vec<String>,
}

/// A plugin's name and config.
pub(crate) type Chosen<P> = (String, Arc<P>);

impl Profile {
    /// Reads a profile that extends no other.
    pub fn parse(toml: &str) -> Result<Self, Problems> {
        Loader::default().text("profile", toml).load()
    }

    /// The settings of a registered section, or its defaults where the profile has none.
    pub fn section<S: Section + Clone + Default>(&self) -> S {
        let mut sections = self.sections.iter().map(|(_, section)| &**section as &dyn Any);
        sections.find_map(<dyn Any>::downcast_ref).cloned().unwrap_or_default()
    }

    /// The transports, by name.
    pub fn transports(&self) -> Vec<Chosen<dyn TransportPlugin>> {
        self.transports.clone()
    }

    /// The failure detector and its name.
    pub fn membership(&self) -> Option<Chosen<dyn MembershipPlugin>> {
        self.membership.clone()
    }

    /// The consensus protocol and its name.
    pub fn consensus(&self) -> Option<Chosen<dyn ConsensusPlugin>> {
        self.consensus.clone()
    }

    /// The state store and its name.
    pub fn store(&self) -> Option<Chosen<dyn StorePlugin>> {
        self.store.clone()
    }

    /// What the layers say under a dotted key. Defaults are not filled in.
    pub fn setting<T: serde::de::DeserializeOwned>(&self, key: &str) -> Option<T> {
        let path: Vec<_> = key.split('.').map(String::from).collect();
        layer::lookup(&self.settings, &path)?.clone().try_into().ok()
    }

    /// The merged layers, as one profile that extends no other.
    pub fn to_toml(&self) -> String {
        self.settings.to_string()
    }

    /// What the checks found worth saying, short of a problem.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}

impl std::fmt::Debug for Profile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Profile").field(&self.settings).finish()
    }
}

use super::Profile;
use super::problems::Fault;
use crate::plugin::{Kind, Link};

/// Lets a config see the rest of its profile, and collects what it finds wrong.
pub struct Review {
    profile: Profile,
    links: Vec<Link>,
    nodes: Option<usize>,
    /// The table of the config whose turn it is.
    table: Vec<String>,
    faults: Vec<Fault>,
    notes: Vec<String>,
}

impl Review {
    /// The links of the profile's transports.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// How many nodes will run the profile, where that is known.
    pub fn nodes(&self) -> Option<usize> {
        self.nodes
    }

    /// Whether the profile's store outlives its process.
    pub fn store_is_durable(&self) -> bool {
        self.profile.store.as_ref().is_none_or(|(_, store)| store.durable())
    }

    /// The other plugins and sections, as far as they could be read.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Refuses the profile because of `key`, which is relative to the config's own table.
    pub fn problem(&mut self, key: &str, what: impl Into<String>, remedy: impl Into<String>) {
        let mut path = self.table.clone();
        path.extend(key.split('.').filter(|part| !part.is_empty()).map(String::from));
        self.faults.push(Fault::new(&path, what, remedy));
    }

    /// Adds a line of information to the check's output.
    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    /// Gives every config its turn, and returns their faults and notes.
    pub(super) fn all(profile: &Profile, nodes: Option<usize>) -> (Vec<Fault>, Vec<String>) {
        let mut review = Self {
            profile: profile.clone(),
            links: profile.transports.iter().map(|(_, transport)| transport.link()).collect(),
            nodes,
            table: Vec::new(),
            faults: Vec::new(),
            notes: Vec::new(),
        };
        for (name, transport) in &profile.transports {
            transport.check(review.at(&[Kind::Transport.name(), name]));
        }
        if let Some((_, membership)) = &profile.membership {
            membership.check(review.at(&[Kind::Membership.name()]));
        }
        if let Some((_, consensus)) = &profile.consensus {
            consensus.check(review.at(&[Kind::Consensus.name()]));
        }
        if let Some((_, store)) = &profile.store {
            store.check(review.at(&[Kind::Store.name()]));
        }
        for (name, section) in &profile.sections {
            section.check(review.at(&[name]));
        }
        (review.faults, review.notes)
    }

    fn at(&mut self, table: &[&str]) -> &mut Self {
        self.table = table.iter().map(|key| (*key).to_owned()).collect();
        self
    }
}

use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ConsensusPlugin, MembershipPlugin, StorePlugin, TransportPlugin};
use crate::profile::schema::Schema;
use crate::profile::{Section, Setting};

/// Describes every plugin and section that is linked in, by kind and name.
pub fn registered() -> Result<Vec<Description>, DuplicateName> {
    Ok(Registry::linked()?.0.into_iter().map(Registration::describe).collect())
}

/// Gives a config type the name by which profiles choose it. Pass it to
/// [`register!`](crate::register).
///
/// The linker drops a crate that nothing mentions, so a binary needs `use my_plugin as _;`.
pub struct Registration {
    pub(crate) name: &'static str,
    schema: fn() -> schemars::Schema,
    pub(crate) parse: Parser,
}

type Parse<T> = fn(toml::Value) -> Result<Arc<T>, ParseError>;
pub(crate) type ParseError = serde_path_to_error::Error<toml::de::Error>;

pub(crate) enum Parser {
    Transport(Parse<dyn TransportPlugin>),
    Membership(Parse<dyn MembershipPlugin>),
    Consensus(Parse<dyn ConsensusPlugin>),
    Store(Parse<dyn StorePlugin>),
    Section(Parse<dyn Section>),
}

inventory::collect!(Registration);

impl Registration {
    /// A transport, configured under `[transport.NAME]`.
    pub const fn transport<C: TransportPlugin + DeserializeOwned + JsonSchema>(
        name: &'static str,
    ) -> Self {
        Self::new::<C>(name, Parser::Transport(|value| Ok(Arc::new(parse::<C>(value)?))))
    }

    /// A failure detector, chosen by `membership.plugin`.
    pub const fn membership<C: MembershipPlugin + DeserializeOwned + JsonSchema>(
        name: &'static str,
    ) -> Self {
        Self::new::<C>(name, Parser::Membership(|value| Ok(Arc::new(parse::<C>(value)?))))
    }

    /// A consensus protocol, chosen by `consensus.plugin`.
    pub const fn consensus<C: ConsensusPlugin + DeserializeOwned + JsonSchema>(
        name: &'static str,
    ) -> Self {
        Self::new::<C>(name, Parser::Consensus(|value| Ok(Arc::new(parse::<C>(value)?))))
    }

    /// A state store, chosen by `store.plugin`.
    pub const fn store<C: StorePlugin + DeserializeOwned + JsonSchema>(name: &'static str) -> Self {
        Self::new::<C>(name, Parser::Store(|value| Ok(Arc::new(parse::<C>(value)?))))
    }

    /// An application's own `[NAME]` table.
    pub const fn section<C: Section + DeserializeOwned + JsonSchema>(name: &'static str) -> Self {
        Self::new::<C>(name, Parser::Section(|value| Ok(Arc::new(parse::<C>(value)?))))
    }

    const fn new<C: JsonSchema>(name: &'static str, parse: Parser) -> Self {
        Self { name, schema: || schemars::schema_for!(C), parse }
    }

    pub(crate) fn kind(&self) -> Kind {
        match self.parse {
            Parser::Transport(_) => Kind::Transport,
            Parser::Membership(_) => Kind::Membership,
            Parser::Consensus(_) => Kind::Consensus,
            Parser::Store(_) => Kind::Store,
            Parser::Section(_) => Kind::Section,
        }
    }

    pub(crate) fn schema(&self) -> Schema {
        Schema::new((self.schema)())
    }

    /// The keys that lead to the config's table in a profile.
    pub(crate) fn table(&self) -> Vec<String> {
        match self.kind() {
            Kind::Transport => vec![Kind::Transport.name().into(), self.name.into()],
            Kind::Section => vec![self.name.into()],
            kind => vec![kind.name().into()],
        }
    }

    fn describe(&self) -> Description {
        let schema = self.schema();
        Description {
            kind: self.kind(),
            name: self.name,
            table: self.table().join("."),
            summary: schema.summary(),
            options: schema.settings(),
        }
    }
}

/// What a registered config type is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// A [`TransportPlugin`].
    Transport,
    /// A [`MembershipPlugin`].
    Membership,
    /// A [`ConsensusPlugin`].
    Consensus,
    /// A [`StorePlugin`].
    Store,
    /// A [`Section`].
    Section,
}

impl Kind {
    /// The kinds of which a profile chooses one, with the key `plugin`.
    pub(crate) const CHOSEN: [Self; 3] = [Self::Membership, Self::Consensus, Self::Store];

    /// The name in listings, and of a plugin's table in profiles.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Transport => "transport",
            Self::Membership => "membership",
            Self::Consensus => "consensus",
            Self::Store => "store",
            Self::Section => "section",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A plugin or section, as its config type describes it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Description {
    /// What it is for.
    pub kind: Kind,
    /// Its name in profiles.
    pub name: &'static str,
    /// The table that holds its options.
    pub table: String,
    /// The first paragraph of the type's documentation.
    pub summary: String,
    /// Its options.
    pub options: Vec<Setting>,
}

/// Two registrations claim one name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the {kind} name {name:?} is registered twice in this program")]
pub struct DuplicateName {
    kind: Kind,
    name: &'static str,
}

/// Registrations by kind and name, because the linker's order differs between builds.
pub(crate) struct Registry(Vec<&'static Registration>);

impl Registry {
    pub(crate) fn linked() -> Result<Self, DuplicateName> {
        Self::new(inventory::iter::<Registration>)
    }

    pub(crate) fn new(
        registrations: impl IntoIterator<Item = &'static Registration>,
    ) -> Result<Self, DuplicateName> {
        let mut all: Vec<_> = registrations.into_iter().collect();
        let id = |registration: &Registration| (registration.kind(), registration.name);
        all.sort_by_key(|registration| id(registration));
        match all.windows(2).find(|pair| id(pair[0]) == id(pair[1])) {
            Some(pair) => Err(DuplicateName { kind: pair[0].kind(), name: pair[0].name }),
            None => Ok(Self(all)),
        }
    }

    pub(crate) fn of(&self, kind: Kind) -> impl Iterator<Item = &'static Registration> {
        self.0.iter().copied().filter(move |registration| registration.kind() == kind)
    }

    pub(crate) fn names(&self, kind: Kind) -> Vec<&'static str> {
        self.of(kind).map(|registration| registration.name).collect()
    }

    pub(crate) fn find(&self, kind: Kind, name: &str) -> Option<&'static Registration> {
        self.of(kind).find(|registration| registration.name == name)
    }
}

fn parse<C: DeserializeOwned>(value: toml::Value) -> Result<C, ParseError> {
    serde_path_to_error::deserialize(value)
}

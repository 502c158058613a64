use std::sync::Arc;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use super::{ConsensusPlugin, MembershipPlugin, StorePlugin, TransportPlugin};
use crate::profile::Section;

/// Gives a config type the name by which profiles choose it. Pass it to
/// [`register!`](crate::register).
///
/// The linker drops a crate that nothing mentions, so a binary needs `use my_plugin as _;`.
pub struct Registration {
    pub(crate) name: &'static str,
    pub(crate) schema: fn() -> schemars::Schema,
    pub(crate) parse: Parser,
}

type Parse<T> = fn(toml::Value) -> Result<Arc<T>, toml::de::Error>;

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
        Self::new::<C>(name, Parser::Transport(|value| Ok(Arc::new(value.try_into::<C>()?))))
    }

    /// A failure detector, chosen by `membership.plugin`.
    pub const fn membership<C: MembershipPlugin + DeserializeOwned + JsonSchema>(
        name: &'static str,
    ) -> Self {
        Self::new::<C>(name, Parser::Membership(|value| Ok(Arc::new(value.try_into::<C>()?))))
    }

    /// A consensus protocol, chosen by `consensus.plugin`.
    pub const fn consensus<C: ConsensusPlugin + DeserializeOwned + JsonSchema>(
        name: &'static str,
    ) -> Self {
        Self::new::<C>(name, Parser::Consensus(|value| Ok(Arc::new(value.try_into::<C>()?))))
    }

    /// A state store, chosen by `store.plugin`.
    pub const fn store<C: StorePlugin + DeserializeOwned + JsonSchema>(name: &'static str) -> Self {
        Self::new::<C>(name, Parser::Store(|value| Ok(Arc::new(value.try_into::<C>()?))))
    }

    /// An application's own `[NAME]` table.
    pub const fn section<C: Section + DeserializeOwned + JsonSchema>(name: &'static str) -> Self {
        Self::new::<C>(name, Parser::Section(|value| Ok(Arc::new(value.try_into::<C>()?))))
    }

    const fn new<C: JsonSchema>(name: &'static str, parse: Parser) -> Self {
        Self { name, schema: || schemars::schema_for!(C), parse }
    }
}

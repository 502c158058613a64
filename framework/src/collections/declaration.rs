use std::collections::BTreeMap;
use std::sync::Arc;

use super::{CollectionError, Records, agreement};
use crate::facts::Collection;
use crate::merge::{AnyRule, Field, Rule};
use crate::{Node, Priority};

const NAME_BYTES_MAX: usize = 64;

/// A collection's name, its priority and the rule of each field.
#[derive(Clone)]
pub struct Declaration {
    pub(super) name: String,
    pub(super) priority: Priority,
    pub(super) permanent: bool,
    pub(super) fields: BTreeMap<String, Arc<dyn AnyRule>>,
}

impl Declaration {
    /// A collection with no fields yet. Its name starts with a capital, which keeps it apart from
    /// those of profiles.
    pub fn new(name: impl Into<String>, priority: Priority) -> Self {
        Self { name: name.into(), priority, permanent: false, fields: BTreeMap::new() }
    }

    /// Adds a field.
    #[must_use]
    pub fn field<R: Rule>(mut self, field: &Field<R>) -> Self {
        self.fields.extend([field.erased()]);
        self
    }

    /// Exempts the records from pruning, as some rules do by themselves.
    #[must_use]
    pub fn permanent(mut self) -> Self {
        self.permanent = true;
        self
    }

    /// Opens the collection on `node`, which warns if another node declares it differently.
    pub fn open(self, node: &Node) -> Result<Records, CollectionError> {
        let durable = node.profile().store().is_none_or(|(_, store)| store.durable());
        self.check(durable).map_err(CollectionError::Declaration)?;
        agreement::publish(node.context(), node.facts(), &self.name, Some(self.to_string()));
        Ok(Records::new(node, self))
    }

    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The priority of its entries.
    pub fn priority(&self) -> Priority {
        self.priority
    }

    /// Each field's name, and its rule with any options.
    pub fn rules(&self) -> BTreeMap<String, String> {
        self.fields.iter().map(|(name, rule)| (name.clone(), rule.describe())).collect()
    }

    pub(super) fn collection(&self) -> Collection {
        let collection = Collection::named(&self.name, self.priority);
        if self.is_permanent() { collection.permanent() } else { collection }
    }

    fn is_permanent(&self) -> bool {
        self.permanent || self.fields.values().any(|rule| rule.forbids_pruning())
    }

    fn check(&self, durable: bool) -> Result<(), String> {
        check_name(&self.name, char::is_ascii_uppercase, "a capital")?;
        self.fields.iter().try_for_each(|(name, rule)| {
            check_field_name(name)?;
            rule.check_options(durable).map_err(|cause| format!("field {name:?}: {cause}"))
        })
    }
}

/// What nodes compare to find that their declarations differ.
impl std::fmt::Display for Declaration {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.priority, if self.is_permanent() { ", permanent" } else { "" })?;
        self.rules().iter().try_for_each(|(field, rule)| write!(f, "; {field} = {rule}"))
    }
}

pub(super) fn check_field_name(name: &str) -> Result<(), String> {
    check_name(name, char::is_ascii_alphabetic, "a letter")
}

pub(super) fn check_name(name: &str, starts: fn(&char) -> bool, start: &str) -> Result<(), String> {
    let valid = name.len() <= NAME_BYTES_MAX
        && name.chars().next().as_ref().is_some_and(starts)
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'));
    valid.then_some(()).ok_or_else(|| {
        format!("{name:?} must start with {start}, and have at most {NAME_BYTES_MAX} of A-Z, a-z, 0-9, - and _")
    })
}

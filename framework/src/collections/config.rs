use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Declaration;
use super::declaration::{check_field_name, check_name};
use crate::Priority;
use crate::merge::{AnyRule, RuleRegistration};
use crate::plugin::Registration;
use crate::profile::{Review, Section};

/// Collections of records, by name. Every node should declare the same.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
pub struct CollectionsConfig(BTreeMap<String, CollectionConfig>);

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CollectionConfig {
    /// How soon its writes travel, and how late they are pruned.
    priority: Priority,
    /// Exempts it from pruning under the storage budget, as some rules do by themselves.
    #[serde(default)]
    permanent: bool,
    /// Each field's merge rule: a name, or a table with `rule` and that rule's options.
    fields: BTreeMap<String, Value>,
}

crate::register!(Registration::section::<CollectionsConfig>("collections"));

impl CollectionsConfig {
    /// The declarations. A checked profile has no rule that fails to build.
    pub(super) fn declarations(&self) -> impl Iterator<Item = Declaration> {
        self.0.iter().map(|(name, config)| Declaration {
            name: name.clone(),
            priority: config.priority,
            permanent: config.permanent,
            fields: (config.fields.iter())
                .filter_map(|(field, rule)| Some((field.clone(), build(rule).ok()?)))
                .collect(),
        })
    }
}

impl Section for CollectionsConfig {
    fn check(&self, review: &mut Review) {
        for (name, config) in &self.0 {
            if let Err(what) = check_name(name, char::is_ascii_lowercase, "a small letter") {
                review.problem(name, what, "rename the collection");
            }
            if config.fields.is_empty() {
                review.problem(&format!("{name}.fields"), "is empty", "add NAME = \"last-writer\"");
            }
            for (field, rule) in &config.fields {
                if let Err((what, remedy)) = check_field(field, rule, review.store_is_durable()) {
                    review.problem(&format!("{name}.fields.{field}"), what, remedy);
                }
            }
        }
    }
}

fn check_field(name: &str, rule: &Value, durable: bool) -> Result<(), (String, String)> {
    check_field_name(name).map_err(|what| (what, "rename the field".into()))?;
    build(rule)?.check_options(durable).map_err(|what| (what, "change the rule's options".into()))
}

fn build(rule: &Value) -> Result<Arc<dyn AnyRule>, (String, String)> {
    let mut options = rule.as_object().cloned().unwrap_or_else(Map::new);
    match options.remove("rule").as_ref().unwrap_or(rule) {
        Value::String(name) => RuleRegistration::build(name, options.into()),
        _ => Err(("it names no rule".into(), "write \"RULE\", or { rule = \"RULE\", ... }".into())),
    }
}

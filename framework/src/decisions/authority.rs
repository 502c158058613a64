//! Who may decide what, and for how long, where no quorum is.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Resource;
use crate::identity::Tier;
use crate::plugin::Registration;
use crate::profile::{Review, Section};

crate::register!(Registration::section::<AuthorityConfig>("authority"));

/// Who may decide what where no quorum is, and whether regions decide for themselves.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AuthorityConfig {
    /// Gives each region a consensus group of its own, under a group with a seat for each.
    pub(super) regional: bool,
    /// When a cut-off cluster's lead may decide, provisionally, for each tier.
    delegate: Delegations,
    /// The tiers of resources, under names of your choice. The longest matching prefix counts.
    /// A resource that no rule matches is of tier `fleet`.
    rules: BTreeMap<String, Rule>,
}

/// Tier `node` needs no delegation, and tier `command` never gets any.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Delegations {
    /// For resources of tier `cluster`.
    cluster: Option<Window>,
    /// For resources of tier `fleet`.
    fleet: Option<Window>,
}

/// A stretch of time, counted from the loss of the quorum.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Window {
    /// When delegation starts. Too short, and an ordinary election leads to provisional grants.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub(super) after: Duration,
    /// When it ends. From then on the cluster decides nothing until it has a quorum again.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub(super) until: Duration,
}

/// How some resources are decided.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rule {
    /// The kind of resource, such as `claim` or `zone`.
    kind: String,
    /// How their names start. By default, any name matches.
    #[serde(default)]
    prefix: String,
    /// The authority that deciding takes: `node`, `cluster`, `fleet` or `command`.
    tier: Tier,
    /// Whether acting on a grant cannot be undone, so that a conflict needs a person.
    #[serde(default)]
    irreversible: bool,
}

impl AuthorityConfig {
    pub(super) fn tier(&self, resource: &Resource) -> Tier {
        self.rule(resource).map_or(Tier::Fleet, |rule| rule.tier)
    }

    pub(super) fn is_irreversible(&self, resource: &Resource) -> bool {
        self.rule(resource).is_some_and(|rule| rule.irreversible)
    }

    /// When `resource` may be decided without a quorum, if ever.
    pub(super) fn window(&self, resource: &Resource) -> Option<Window> {
        match self.tier(resource) {
            Tier::Node => Some(Window { after: Duration::ZERO, until: Duration::MAX }),
            Tier::Cluster => self.delegate.cluster,
            Tier::Fleet => self.delegate.fleet,
            Tier::Command => None,
        }
    }

    fn rule(&self, resource: &Resource) -> Option<&Rule> {
        let matches =
            |rule: &&Rule| rule.kind == resource.kind && resource.name.starts_with(&rule.prefix);
        self.rules.values().filter(matches).max_by_key(|rule| rule.prefix.len())
    }
}

impl Section for AuthorityConfig {
    fn check(&self, review: &mut Review) {
        for (tier, window) in [("cluster", self.delegate.cluster), ("fleet", self.delegate.fleet)] {
            if window.is_some_and(|window| window.until < window.after) {
                let what = "delegation would end before it starts";
                review.problem(&format!("delegate.{tier}.until"), what, "set it above `after`");
            }
        }
        let mut seen = BTreeMap::new();
        for (name, rule) in &self.rules {
            if let Some(other) = seen.insert((&rule.kind, &rule.prefix), name) {
                let what = format!("rule `{other}` matches the same resources");
                review.problem(&format!("rules.{name}"), what, "remove one, or change its prefix");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_counts_and_command_is_never_delegated() {
        let config: AuthorityConfig = toml::from_str(
            r#"
            delegate.cluster = { after = "1s", until = "1h" }
            rules.all = { kind = "claim", tier = "cluster" }
            rules.demolition = { kind = "claim", prefix = "demolish", tier = "command" }
            "#,
        )
        .unwrap();
        let until = |kind, name| config.window(&Resource::new(kind, name)).map(|it| it.until);
        assert_eq!(until("claim", "crane"), Some(Duration::from_secs(3600)));
        assert_eq!(until("claim", "demolish-tower"), None);
        assert_eq!(until("other", "crane"), None);
        let command = r#"delegate.command = { after = "1s", until = "1h" }"#;
        assert!(toml::from_str::<AuthorityConfig>(command).is_err());
    }
}

//! The record of decisions and of the conflicts between them: a pure function of what is known.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use schemars::JsonSchema;
use serde::Serialize;

use super::ledger::{Action, Final};
use super::provisional::{Provisional, SLOT, release_of};
use super::{Resource, Standing};
use crate::facts::{Record, Version, key_from_bytes};
use crate::identity::Roster;

/// RFC 3339 ends with the year 9999, and a wrong clock may not.
const TIME_MAX: Duration = Duration::from_secs(253_402_300_799);

/// One line of the audit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "lowercase")]
#[non_exhaustive]
pub enum AuditItem {
    /// Something was decided.
    Decision(Decision),
    /// A provisional grant lost to another decision.
    Conflict(Conflict),
}

impl AuditItem {
    /// Names the item, the same on every node.
    pub fn id(&self) -> &str {
        self.parts().0
    }

    /// Its time in RFC 3339. The audit is in order of time, then of id.
    pub fn at(&self) -> &str {
        self.parts().1
    }

    /// The name of the resource that it concerns.
    pub fn resource(&self) -> &str {
        self.parts().2
    }

    fn parts(&self) -> (&str, &str, &str) {
        match self {
            Self::Decision(Decision { id, at, resource, .. })
            | Self::Conflict(Conflict { id, at, resource, .. }) => (id, at, resource),
        }
    }
}

/// A decision, whether or not it still stands.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Decision {
    /// Names the decision.
    pub id: String,
    /// When it was made by its maker's clock, in RFC 3339.
    pub at: String,
    /// The kind of resource.
    pub kind: String,
    /// The resource's name.
    pub resource: String,
    /// `grant`, `release`, `uphold` (against a provisional stand-in) or `transfer`.
    pub action: &'static str,
    /// Who got or gave up the resource.
    pub holder: Option<String>,
    /// The claim's token.
    pub token: Option<u64>,
    /// Orders the final decisions about one resource, whatever the clocks said.
    pub version: Option<u64>,
    /// What the decision was worth when it was made.
    pub standing: Standing,
    /// The node that asked for it.
    pub by: String,
    /// The region that owns the resource after a final decision.
    pub region: Option<String>,
    /// How a provisional decision relates to those made elsewhere, as far as they are known.
    pub class: Option<Class>,
}

/// A provisional grant that lost, and what it lost to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Conflict {
    /// Names the conflict.
    pub id: String,
    /// When the losing grant was made, in RFC 3339.
    pub at: String,
    /// The kind of resource.
    pub kind: String,
    /// The resource's name.
    pub resource: String,
    /// The holder that prevailed, or the region that the resource had been handed to.
    pub winner: String,
    /// The token of the claim that prevailed.
    pub winner_token: Option<u64>,
    /// The holder that lost.
    pub loser: String,
    /// The token that is void.
    pub loser_token: u64,
    /// The nodes that asked for the losing grant and made it.
    pub loser_nodes: BTreeSet<String>,
    /// What settled it.
    pub rule: Rule,
    /// Whether the two sides did the same thing or opposed things.
    pub class: Class,
    /// Whether acting on the grant cannot be undone, and no person has looked into it yet.
    pub needs_review: bool,
    /// The node at which a person marked it as dealt with.
    pub reviewed_by: Option<String>,
}

/// What settles a conflict. The first that tells the two sides apart counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rule {
    /// A final decision beats a provisional one.
    Final,
    /// The more urgent request wins.
    Priority,
    /// The request from the node of the higher tier wins.
    Tier,
    /// The higher token wins.
    TieBreak,
}

/// How decisions that were made apart relate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Class {
    /// They do not overlap, and all stand.
    Complementary,
    /// Both named the same holder, or both drew the lot for the same task.
    Redundant,
    /// They gave one resource to two holders.
    Conflicting,
}

/// All that is known about one resource.
pub(super) struct Dossier<'a> {
    pub(super) resource: &'a Resource,
    /// In order of version.
    pub(super) finals: Vec<Final>,
    pub(super) record: Option<&'a Record>,
    pub(super) irreversible: bool,
    pub(super) roster: &'a Roster,
}

type Made<'a> = (Provisional, Version<'a>);

/// What a provisional grant lost to.
struct Victor {
    name: String,
    token: Option<u64>,
    rule: Rule,
    by_lot: bool,
}

/// The slot in which a person marks the loss of a token as dealt with.
pub(super) fn review_slot(loser_token: u64) -> String {
    format!("r{loser_token}")
}

impl Dossier<'_> {
    pub(super) fn items(&self) -> Vec<AuditItem> {
        let conflicts = self.conflicts();
        let finals = self.finals.iter().map(|decision| self.describe_final(decision));
        let history = self.history();
        let provisional = history.iter().map(|made| self.describe(made, &history, &conflicts));
        let decisions: Vec<_> = finals.chain(provisional).map(AuditItem::Decision).collect();
        decisions.into_iter().chain(conflicts.into_iter().map(AuditItem::Conflict)).collect()
    }

    /// Each grant that neither its own side ended nor a group ratified either stands or has lost.
    pub(super) fn conflicts(&self) -> Vec<Conflict> {
        let history = self.history();
        let ratified = self.finals.iter().filter_map(Final::claim).map(|claim| claim.token);
        let carried_on: BTreeSet<_> =
            history.iter().map(|(decision, _)| decision.after).chain(ratified).collect();
        let ends = history.iter().filter(|(decision, _)| !carried_on.contains(&decision.token));
        ends.filter_map(|made| self.conflict(made, self.victor(made, &history)?)).collect()
    }

    fn history(&self) -> Vec<Made<'_>> {
        let versions = self.record.map(|record| record.history(SLOT)).unwrap_or_default();
        versions.into_iter().filter_map(|it| Some((Provisional::read(&it)?, it))).collect()
    }

    fn victor(&self, (loser, version): &Made<'_>, history: &[Made<'_>]) -> Option<Victor> {
        let decisions = || history.iter().map(|(decision, _)| decision);
        let with_token = |token| decisions().find(|it| it.token == token);
        let outranks = |rival: &&Provisional| rival.rank() > loser.rank();
        // Whoever decided next knew both sides, and went on from the winner.
        let next =
            history.iter().find(|(it, later)| it.base <= loser.base && later.follows(version));
        if let Some((next, _)) = next {
            return Victor::provisional(
                with_token(next.after).filter(outranks).unwrap_or(next),
                loser,
            );
        }
        let was_released = |decision: &Final| {
            let release =
                self.record.zip(decision.token()).and_then(|(all, it)| release_of(all, it));
            release.is_some_and(|release| version.follows(&release))
        };
        let Some(decision) =
            self.finals.iter().find(|it| it.version > loser.base && !was_released(it))
        else {
            let heads = self.record?.versions(SLOT);
            let open =
                heads.iter().filter_map(Provisional::read).filter(|it| it.base >= loser.base);
            let best = open.max_by(|a, b| a.rank().cmp(&b.rank()))?;
            return Victor::provisional(Some(&best).filter(outranks)?, loser);
        };
        let (_, holder, token) = parts(decision);
        let ratified = token.and_then(with_token);
        if let Some(rival) = ratified.filter(|it| it.base >= loser.base).filter(outranks) {
            return Victor::provisional(rival, loser);
        }
        let name = holder.or(decision.owner.as_ref()).map_or("the fleet", |name| name).into();
        let by_lot = ratified.is_some_and(|rival| rival.grounds.by_lot);
        Some(Victor { name, token, rule: Rule::Final, by_lot })
    }

    fn conflict(&self, (decision, version): &Made<'_>, victor: Victor) -> Option<Conflict> {
        let loser = decision.holder.clone()?;
        let same = loser == victor.name;
        let redundant = same || (decision.grounds.by_lot && victor.by_lot);
        let review = self.record?.latest(&review_slot(decision.token)).filter(|it| it.is_signed());
        Some(Conflict {
            id: self.id("conflict", decision.token),
            at: rfc3339(version.timestamp().to_unix()),
            kind: self.resource.kind.clone(),
            resource: self.resource.name.clone(),
            winner: victor.name,
            winner_token: victor.token,
            loser,
            loser_token: decision.token,
            loser_nodes: [decision.grounds.by, version.node()]
                .map(|it| self.roster.name(it))
                .into(),
            rule: victor.rule,
            class: if redundant { Class::Redundant } else { Class::Conflicting },
            needs_review: self.irreversible && !same && review.is_none(),
            reviewed_by: review.map(|review| self.roster.name(review.node())),
        })
    }

    fn describe_final(&self, decision: &Final) -> Decision {
        let (action, holder, token) = parts(decision);
        Decision {
            id: self.id("final", decision.version),
            at: rfc3339(decision.at),
            kind: self.resource.kind.clone(),
            resource: self.resource.name.clone(),
            action,
            holder: holder.cloned(),
            token,
            version: Some(decision.version),
            standing: Standing::Final,
            by: self.roster.name(decision.by),
            region: decision.owner.clone(),
            class: None,
        }
    }

    fn describe(&self, made: &Made<'_>, history: &[Made<'_>], conflicts: &[Conflict]) -> Decision {
        let (decision, version) = made;
        let (action, token) = if decision.holder.is_some() {
            ("grant", decision.token)
        } else {
            ("release", decision.after)
        };
        let grant = history.iter().find(|(grant, _)| grant.token == token);
        let involved = |it: &&Conflict| {
            [Some(it.loser_token), it.winner_token].contains(&Some(decision.token))
        };
        Decision {
            id: self.id("provisional", decision.token),
            at: rfc3339(version.timestamp().to_unix()),
            kind: self.resource.kind.clone(),
            resource: self.resource.name.clone(),
            action,
            holder: grant.and_then(|(grant, _)| grant.holder.clone()),
            token: Some(token),
            version: None,
            standing: Standing::Provisional,
            by: self.roster.name(decision.grounds.by),
            region: None,
            class: Some(
                conflicts.iter().find(involved).map_or(Class::Complementary, |it| it.class),
            ),
        }
    }

    fn id(&self, sort: &str, number: u64) -> String {
        let hash = blake3::hash(format!("{sort} {number} {}", self.resource).as_bytes());
        key_from_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes"))
    }
}

impl Victor {
    fn provisional(winner: &Provisional, loser: &Provisional) -> Option<Self> {
        let (ours, theirs) = (winner.grounds, loser.grounds);
        let rule = if ours.priority < theirs.priority {
            Rule::Priority
        } else if ours.tier > theirs.tier {
            Rule::Tier
        } else {
            Rule::TieBreak
        };
        Some(Self {
            name: winner.holder.clone()?,
            token: Some(winner.token),
            rule,
            by_lot: ours.by_lot,
        })
    }
}

fn parts(decision: &Final) -> (&'static str, Option<&String>, Option<u64>) {
    match &decision.action {
        Action::Grant { holder, token } => ("grant", Some(holder), Some(*token)),
        Action::Uphold { holder, token } => ("uphold", Some(holder), Some(*token)),
        Action::Release { holder, token } => ("release", Some(holder), Some(*token)),
        Action::Cede => ("transfer", None, None),
    }
}

fn rfc3339(time: Duration) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + time.min(TIME_MAX)).to_string()
}

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::counters::grow;
use super::{Author, Edit, Refusal, Rule, Slots};

/// A stock that is never oversold: each node spends only its own quota, and can hand quota over.
///
/// That holds as long as a node remembers what it has spent. One that may have forgotten is
/// *held*: it neither spends nor gives until a [`StockUpdate::Resume`].
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Escrow {
    hold_after_restart: bool,
}

/// An update of an [`Escrow`].
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum StockUpdate {
    /// Adds new stock to this node's quota.
    Add(u64),
    /// Spends from this node's quota.
    Spend(u64),
    /// Hands some of this node's quota to another.
    Give {
        /// The other node's name.
        to: String,
        /// How much.
        amount: u64,
    },
    /// Lifts a hold.
    Resume {
        /// What the node spent that no node remembers, which is written off.
        #[serde(default)]
        forgotten: u64,
    },
}

/// The value of an [`Escrow`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stock {
    /// What is left everywhere, as far as this node has heard.
    pub total: i64,
    /// What has been spent.
    pub spent: u64,
    /// What each node may spend. A quota below zero is waiting for news of a gift, or else shows
    /// that a cloned or rolled-back node has spent it twice.
    pub quotas: BTreeMap<String, i64>,
}

/// All that one writer has done. Every amount only grows.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Ledger {
    #[serde(rename = "n")]
    node: String,
    #[serde(rename = "a")]
    added: u64,
    #[serde(rename = "s")]
    spent: u64,
    #[serde(rename = "g", default, skip_serializing_if = "BTreeMap::is_empty")]
    given: BTreeMap<String, u64>,
    /// The hold that it lifted.
    #[serde(rename = "r", default, skip_serializing_if = "Option::is_none")]
    resumed: Option<u64>,
}

impl Escrow {
    /// An escrow that holds a node after every start, and not just after a restore. A node cannot
    /// tell that its disk was cloned, wiped or put back from an image, so only this covers those.
    pub fn held_after_restart() -> Self {
        Self { hold_after_restart: true }
    }

    /// What names the hold on `author`, if there is one.
    fn hold(&self, author: &Author) -> Option<u64> {
        if self.hold_after_restart {
            Some(author.writer.incarnation.into())
        } else {
            author.restored
        }
    }

    fn check_quota(&self, edit: &Edit<'_>, amount: u64) -> Result<(), Refusal> {
        let (author, ledgers) = (edit.author(), ledgers(&edit.seen()));
        let (name, hold) = (&author.name, self.hold(author));
        if hold.is_some() && !ledgers.iter().any(|it| it.node == *name && it.resumed == hold) {
            return Err(Refusal::Conflict(format!(
                "{name} may have forgotten what it spent; let it catch up with the other nodes, \
                 then send {{\"resume\": {{}}}}"
            )));
        }
        let quota = quotas(&ledgers).get(&**name).copied().unwrap_or(0);
        if quota < amount.into() {
            return Err(Refusal::Conflict(format!("the quota of {name} is {quota}, not {amount}")));
        }
        Ok(())
    }
}

impl Rule for Escrow {
    const NAME: &'static str = "escrow";
    type Update = StockUpdate;
    type Value = Stock;

    fn read(&self, slots: &Slots<'_>) -> Option<Stock> {
        let ledgers = ledgers(slots);
        let narrow = |amount: i128| amount.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        let quotas = quotas(&ledgers);
        Some(Stock {
            spent: ledgers.iter().map(|ledger| ledger.spent).reduce(u64::saturating_add)?,
            total: narrow(quotas.values().sum()),
            quotas: quotas.into_iter().map(|(node, quota)| (node.into(), narrow(quota))).collect(),
        })
    }

    fn update(&self, edit: &mut Edit<'_>, update: StockUpdate) -> Result<(), Refusal> {
        let author = edit.author();
        let own = edit.seen().part::<Ledger>(&author.own_part()).pop().map(|written| written.value);
        let mut ledger = Ledger { node: author.name.clone(), ..own.unwrap_or_default() };
        match update {
            StockUpdate::Add(amount) => ledger.added = grow(ledger.added, amount)?,
            StockUpdate::Spend(amount) => {
                self.check_quota(edit, amount)?;
                ledger.spent = grow(ledger.spent, amount)?;
            }
            StockUpdate::Give { to, amount } => {
                if !author.nodes.contains(&to) {
                    return Err(Refusal::Invalid(format!("no node is called {to:?}")));
                }
                self.check_quota(edit, amount)?;
                let given = ledger.given.entry(to).or_default();
                *given = grow(*given, amount)?;
            }
            StockUpdate::Resume { forgotten } => {
                ledger.spent = grow(ledger.spent, forgotten)?;
                ledger.resumed = self.hold(author);
            }
        }
        edit.set_part(&author.own_part(), &ledger)
    }

    fn delete(&self, edit: &mut Edit<'_>) -> Result<(), Refusal> {
        match self.read(&edit.seen()) {
            Some(_) => Err(Refusal::Conflict(
                "a stock cannot be deleted, because other nodes may be spending it".into(),
            )),
            None => Ok(()),
        }
    }

    fn is_permanent(&self) -> bool {
        true
    }

    fn check(&self, durable: bool) -> Result<(), String> {
        let cause = "this store forgets what was spent, so escrow needs hold_after_restart = true";
        (durable || self.hold_after_restart).then_some(()).ok_or_else(|| cause.into())
    }
}

fn ledgers(slots: &Slots<'_>) -> Vec<Ledger> {
    slots.parts().into_values().flatten().map(|written| written.value).collect()
}

/// A node knows all that lowers its own quota, so what it has not heard can only raise it.
fn quotas(ledgers: &[Ledger]) -> BTreeMap<&str, i128> {
    let mut quotas = BTreeMap::<&str, i128>::new();
    for Ledger { node, added, spent, given, .. } in ledgers {
        *quotas.entry(node).or_default() += i128::from(*added) - i128::from(*spent);
        for (to, amount) in given {
            *quotas.entry(node).or_default() -= i128::from(*amount);
            *quotas.entry(to).or_default() += i128::from(*amount);
        }
    }
    quotas
}

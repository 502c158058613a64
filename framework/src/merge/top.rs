use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::sets::part;
use super::{Datum, Edit, Refusal, Rule, SetUpdate, Slots};

const K_MAX: usize = 1000;

/// The `k` elements with the highest scores, highest first.
///
/// Each node keeps its own best in `k` parts and forgets the rest, so the state is bounded however
/// many are offered. Adding an element again rescores it; of concurrent scores the highest counts.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, bound = "")]
pub struct TopK<T = Value> {
    k: usize,
    #[serde(skip)]
    values: PhantomData<fn() -> T>,
}

/// An element of a [`TopK`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a value and a score")]
pub struct Scored<T> {
    /// The element.
    pub value: T,
    /// The higher is kept.
    pub score: f64,
}

/// A score and an element's JSON. A part holds one, unless a node and its clone both used it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Item(f64, String);

impl Item {
    fn rank(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0).then_with(|| other.1.cmp(&self.1))
    }
}

impl<T> TopK<T> {
    /// Keeps `k` elements.
    pub fn new(k: usize) -> Self {
        Self { k, values: PhantomData }
    }
}

impl<T: Datum> Rule for TopK<T> {
    const NAME: &'static str = "top-k";
    type Update = SetUpdate<Scored<T>, T>;
    type Value = Vec<Scored<T>>;

    fn read(&self, slots: &Slots<'_>) -> Option<Self::Value> {
        let mut items: Vec<_> = items(slots).into_values().flatten().collect();
        items.sort_by(|a, b| b.rank(a));
        let mut seen = BTreeSet::new();
        let distinct = items.iter().filter(|Item(_, element)| seen.insert(element));
        let scored = distinct.filter_map(|Item(score, element)| {
            Some(Scored { value: serde_json::from_str(element).ok()?, score: *score })
        });
        Some(scored.take(self.k).collect::<Vec<_>>()).filter(|top| !top.is_empty())
    }

    fn update(&self, edit: &mut Edit<'_>, update: Self::Update) -> Result<(), Refusal> {
        let before = items(&edit.seen());
        let mut after = before.clone();
        let node = edit.author().writer.node.0;
        let own: Vec<_> = (0..self.k).map(|number| format!("{node:x}.{number}")).collect();
        for element in &update.remove {
            remove(&mut after, &part(element)?);
        }
        for Scored { value, score } in &update.add {
            let item = Item(*score, part(value)?);
            remove(&mut after, &item.1);
            let best_in = |part: &String| after.get(part)?.iter().max_by(|a, b| a.rank(b));
            let lower = |a: Option<&Item>, b: Option<&Item>| match (a, b) {
                (Some(a), Some(b)) => a.rank(b),
                _ => a.is_some().cmp(&b.is_some()),
            };
            let weakest = own.iter().min_by(|a, b| lower(best_in(a), best_in(b)));
            if let Some(part) = weakest.filter(|part| lower(best_in(part), Some(&item)).is_lt()) {
                after.insert(part.clone(), vec![item]);
            }
        }
        // An element that is added again is written again, so that it beats a concurrent removal.
        let added: BTreeSet<_> = update.add.iter().filter_map(|it| part(&it.value).ok()).collect();
        for (part, items) in &after {
            if items.is_empty() {
                edit.clear_part(part);
            } else if before.get(part) != Some(items) || added.contains(&items[0].1) {
                edit.set_part(part, items)?;
            }
        }
        Ok(())
    }

    fn check(&self, _durable: bool) -> Result<(), String> {
        (1..=K_MAX)
            .contains(&self.k)
            .then_some(())
            .ok_or_else(|| format!("k must be from 1 to {K_MAX}"))
    }
}

fn items(slots: &Slots<'_>) -> BTreeMap<String, Vec<Item>> {
    let parts = slots.parts::<Vec<Item>>().into_iter();
    parts
        .map(|(part, lists)| (part.into(), lists.into_iter().flat_map(|it| it.value).collect()))
        .collect()
}

fn remove(parts: &mut BTreeMap<String, Vec<Item>>, element: &str) {
    parts.values_mut().for_each(|items| items.retain(|item| item.1 != element));
}

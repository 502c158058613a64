//! Every rule gives one value under any order, repetition and compaction of entries.

use std::sync::Mutex;

use muster::merge::*;
use muster::runtime::Rng;
use muster_testkit::rules::check;
use rand::RngExt;
use serde::Serialize;

use crate::support::secs;

const SEEDS: std::ops::Range<u64> = 0..64;

fn small(rng: &mut Rng) -> u8 {
    rng.random_range(0..5)
}

fn add_or_remove(rng: &mut Rng, _: &Author) -> SetUpdate<u8> {
    SetUpdate { add: vec![small(rng)], remove: (0..small(rng) / 2).map(|_| small(rng)).collect() }
}

macro_rules! order_independent {
    ($($name:ident: $rule:expr, $draw:expr;)*) => {$(
        #[test]
        fn $name() {
            check($rule, SEEDS, $draw).unwrap();
        }
    )*};
}

order_independent! {
    last_writer: LastWriter::<u8>::default(), |rng, _| small(rng);
    multi_value: MultiValue::<u8>::default(), |rng, _| small(rng);
    max: Max::<u8>::default(), |rng, _| small(rng);
    min: Min::<u8>::default(), |rng, _| small(rng);
    all_agree: AllAgree::default(), |rng, _| rng.random_bool(0.7);
    measurement: Measurement::within(0.6), |rng, _| rng.random();
    confidence_wins: ConfidenceWins::<u8>::default(),
        |rng, _| Confident { value: rng.random(), confidence: f64::from(small(rng)) / 4.0 };
    priority_then_authority: PriorityThenAuthority::<u8>::default(),
        |rng, _| Prioritised { value: rng.random(), priority: small(rng) / 2 };
    grow_counter: GrowCounter::default(), |rng, _| Add { add: small(rng).into() };
    up_down_counter: UpDownCounter::default(), |rng, _| Add { add: rng.random_range(-5..5) };
    sliding_window: SlidingWindow::over(secs(12)), |rng, _| Add { add: small(rng).into() };
    grow_set: GrowSet::<u8>::default(), |rng, _| SetUpdate::add(small(rng));
    two_phase_set: TwoPhaseSet::<u8>::default(), add_or_remove;
    observed_remove_set: ObservedRemoveSet::<u8>::default(), add_or_remove;
    top_k: TopK::<u8>::new(2), |rng, _| match small(rng) {
        0 => SetUpdate::remove(small(rng)),
        _ => SetUpdate::add(Scored { value: small(rng), score: small(rng).into() }),
    };
    escrow: Escrow::default(), |rng, _| stock_update(rng);
}

pub(super) fn stock_update(rng: &mut Rng) -> StockUpdate {
    let amount = small(rng).into();
    match small(rng) {
        0 => StockUpdate::Add(2 * amount),
        1 | 2 => StockUpdate::Spend(amount),
        _ => StockUpdate::Give { to: format!("n{}", rng.random_range(1..=3)), amount },
    }
}

/// Keeps the value that it showed last for as long as that is live, so that a display does not
/// flicker. Which one that is depends on what a node saw first.
#[derive(Default, Serialize)]
struct Sticky(#[serde(skip)] Mutex<Option<u8>>);

impl Rule for Sticky {
    const NAME: &'static str = "sticky";
    type Update = u8;
    type Value = u8;

    fn read(&self, slots: &Slots<'_>) -> Option<u8> {
        let (values, mut shown) = (slots.values::<u8>(), self.0.lock().unwrap());
        if !values.iter().any(|written| Some(written.value) == *shown) {
            *shown = values.last().map(|written| written.value);
        }
        *shown
    }

    fn update(&self, edit: &mut Edit<'_>, value: u8) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

/// Takes whichever value a hash table yields first.
#[derive(Serialize)]
struct Unordered;

impl Rule for Unordered {
    const NAME: &'static str = "unordered";
    type Update = u8;
    type Value = u8;

    fn read(&self, slots: &Slots<'_>) -> Option<u8> {
        let values = slots.values().into_iter().map(|written| written.value);
        values.collect::<std::collections::HashSet<_>>().into_iter().next()
    }

    fn update(&self, edit: &mut Edit<'_>, value: u8) -> Result<(), Refusal> {
        edit.set(&value)
    }
}

#[test]
fn the_check_rejects_rules_that_depend_on_order() {
    let sticky = check(Sticky::default(), SEEDS, |rng, _| rng.random()).unwrap_err();
    assert!(sticky.to_string().contains("sticky read the same entries"), "{sticky}");
    check(Unordered, SEEDS, |rng, _| rng.random()).unwrap_err();
}

//! What each rule makes of writes that did not see each other.

use muster::merge::*;
use muster::runtime::Rng;
use muster_testkit::rules::Bench;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::orders::stock_update;
use crate::support::secs;

/// One field on three nodes, written and read as JSON. Each write is a second after the last.
struct Trial<R> {
    bench: Bench,
    field: Field<R>,
}

impl<R: Rule> Trial<R> {
    fn new(rule: R) -> Self {
        Self { bench: Bench::new(3), field: Field::new("f", rule) }
    }

    /// Null deletes.
    fn try_write(&mut self, node: usize, update: Value) -> Result<(), Refusal> {
        self.bench.now += secs(1);
        let update = match update {
            Value::Null => self.field.deletion(),
            update => self.field.update(serde_json::from_value(update).unwrap()),
        };
        self.bench.write(node, update)
    }

    /// Makes the first update on the first node, and so on, and then merges.
    #[track_caller]
    fn apart(&mut self, updates: Value, merged: Value) -> &mut Self {
        for (index, update) in updates.as_array().unwrap().iter().enumerate() {
            self.try_write(index % 3 + 1, update.clone()).unwrap();
        }
        self.bench.merge();
        assert_eq!(json!(self.bench.read(3, &self.field)), merged, "{} after {updates}", R::NAME);
        self
    }
}

#[test]
fn registers_settle_what_is_concurrent_and_yield_to_what_follows() {
    Trial::new(LastWriter::<u8>::default()).apart(json!([1, 2, 3, 4]), json!(4));
    (Trial::new(MultiValue::<u8>::default()).apart(json!([7, 2, 7]), json!([7, 2])))
        .apart(json!([5]), json!([5]));
    Trial::new(Max::<u8>::default()).apart(json!([1, 9, 3]), json!(9)).apart(json!([2]), json!(2));
    Trial::new(Min::<u8>::default()).apart(json!([4, 1, 3]), json!(1)).apart(json!([8]), json!(8));
    (Trial::new(AllAgree::default()).apart(json!([false, true, true]), json!(false)))
        .apart(json!([true, true]), json!(true));
}

#[test]
fn measurements_average_within_the_tolerance_and_otherwise_conflict() {
    Trial::new(Measurement::within(0.1))
        .apart(
            json!([1.0, 1.1]),
            json!({ "value": 1.05, "conflict": false, "readings": [1.0, 1.1] }),
        )
        .apart(
            json!([1.0, 1.08, 1.16]),
            json!({ "value": null, "conflict": true, "readings": [1.0, 1.08, 1.16] }),
        );
    let field = Field::new("f", Measurement::within(0.1));
    assert!(Bench::new(1).write(1, field.update(f64::NAN)).is_err());
}

#[test]
fn confidence_and_priority_beat_time_and_authority_breaks_ties() {
    let sure = json!({ "value": 1, "confidence": 0.9 });
    Trial::new(ConfidenceWins::<u8>::default())
        .apart(json!([sure, { "value": 2, "confidence": 0.4 }]), sure);
    let ranked = |value, priority| json!({ "value": value, "priority": priority });
    Trial::new(PriorityThenAuthority::<u8>::default())
        .apart(json!([ranked(1, 9), ranked(2, 1), ranked(3, 1)]), ranked(1, 9))
        .apart(json!([ranked(1, 5), ranked(2, 5), ranked(3, 4), ranked(4, 5)]), ranked(2, 5));
}

#[test]
fn a_counter_loses_nothing_to_a_wiped_node_and_no_deleted_count_returns() {
    let mut trial = Trial::new(UpDownCounter::default());
    trial.apart(json!([{ "add": 10 }, { "add": 5 }, { "add": -20 }]), json!(-5));
    trial.bench.wipe(1);
    trial
        .apart(json!([{ "add": 1 }]), json!(-4))
        .apart(json!([null, { "add": 2 }]), json!(2))
        .apart(json!([null, null]), json!(null));
    let mut trial = Trial::new(GrowCounter::default());
    trial.apart(json!([{ "add": u64::MAX }, { "add": 1 }]), json!(u64::MAX));
    assert!(trial.try_write(1, json!({ "add": 1 })).is_err());
}

#[test]
fn a_window_forgets_old_counts_and_stays_small() {
    let mut trial = Trial::new(SlidingWindow::over(secs(24)));
    trial.apart(json!([{ "add": 100 }, { "add": 200 }]), json!(300));
    (0..500).for_each(|_| trial.try_write(1, json!({ "add": 1 })).unwrap());
    assert!((24..=26).contains(&trial.bench.read(1, &trial.field).unwrap()));
    assert!(trial.bench.entries_held(1) <= 15);
    trial.bench.now += secs(24);
    trial.apart(json!([]), json!(0));
}

#[test]
fn sets_differ_in_what_beats_a_removal() {
    let (add, remove) = (json!({ "add": [1] }), json!({ "remove": [1] }));
    let mut trial = Trial::new(GrowSet::<u8>::default());
    trial.apart(json!([{ "add": [2, 1] }, add]), json!([1, 2]));
    assert!(trial.try_write(1, remove.clone()).is_err());
    Trial::new(ObservedRemoveSet::<u8>::default())
        .apart(json!([add]), json!([1]))
        .apart(json!([add, remove]), json!([1]))
        .apart(json!([remove]), json!(null))
        .apart(json!([add]), json!([1]));
    let mut trial = Trial::new(TwoPhaseSet::<u8>::default());
    trial.apart(json!([{ "add": [1, 2] }]), json!([1, 2])).apart(json!([remove, add]), json!([2]));
    assert!(trial.try_write(2, add).is_err());
}

#[test]
fn top_k_keeps_the_best_in_bounded_space() {
    let scored = |value: u32, score: f64| json!({ "value": value, "score": score });
    let mut trial = Trial::new(TopK::<u32>::new(2));
    let offers: Vec<_> =
        (0..300).map(|value| json!({ "add": [scored(value, value.into())] })).collect();
    trial.apart(offers.into(), json!([scored(299, 299.0), scored(298, 298.0)]));
    assert_eq!(trial.bench.entries_held(1), 6);
    let updates =
        json!([{ "remove": [299] }, { "add": [scored(298, 1.0)] }, { "add": [scored(7, 500.0)] }]);
    trial.apart(updates, json!([scored(7, 500.0), scored(297, 297.0)]));
}

#[test]
fn escrow_never_oversells_whatever_each_node_has_heard() {
    for seed in 0..32 {
        let (mut rng, mut trial) = (Rng::seed_from_u64(seed), Trial::new(Escrow::default()));
        let (mut added, mut spent) = (0, 0);
        for _ in 0..80 {
            let (node, update) = (rng.random_range(1..=3), stock_update(&mut rng));
            trial.bench.hear_some(node, |_| rng.random_ratio(1, 4));
            if rng.random_ratio(1, 20) {
                trial.bench.restart(node);
            }
            match (trial.bench.write(node, trial.field.update(update.clone())), update) {
                (Ok(()), StockUpdate::Add(amount)) => added += amount,
                (Ok(()), StockUpdate::Spend(amount)) => spent += amount,
                _ => {}
            }
            assert!(spent <= added, "seed {seed}");
        }
        trial.bench.merge();
        let stock = trial.bench.read(1, &trial.field).unwrap();
        assert_eq!((stock.total, stock.spent), ((added - spent) as i64, spent), "seed {seed}");
        assert!(spent > 0 && stock.quotas.values().all(|quota| *quota >= 0), "seed {seed}");
    }
}

#[test]
fn escrow_can_hold_every_start_until_it_is_resumed() {
    let mut trial = Trial::new(Escrow::held_after_restart());
    for update in [json!({ "add": 9 }), json!({ "resume": {} }), json!({ "spend": 4 })] {
        trial.try_write(1, update).unwrap();
    }
    trial.bench.restart(1);
    assert!(trial.try_write(1, json!({ "spend": 1 })).is_err());
    trial.try_write(1, json!({ "resume": { "forgotten": 2 } })).unwrap();
    trial.apart(json!([{ "spend": 3 }]), json!({ "total": 0, "spent": 9, "quotas": { "n1": 0 } }));
    assert!(trial.try_write(1, Value::Null).is_err());
}

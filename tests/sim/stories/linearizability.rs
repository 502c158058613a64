//! The simulator's checker against porcupine-rs, with a model that shares no code with it.

use std::collections::BTreeSet;

use muster::runtime::Rng;
use muster_testkit::check::{Answer, Ask, History};
use porcupine_rs::{Model, Operation};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const CALLS: usize = 9;
/// No history reaches this token, so an unheard grant has one of those below.
const TOKENS: u64 = CALLS as u64 + 3;

/// The holder and the last token.
type World = (Option<String>, u64);

#[test]
fn both_checkers_give_the_same_verdicts() {
    let mut refused = 0;
    for seed in 0..2000 {
        let lies = seed % 2 == 1;
        let history = record(&mut Rng::seed_from_u64(seed), lies);
        let calls = history.operations().remove("crane").unwrap();
        let theirs = calls.iter().map(|call| Operation::<Claims> {
            client_id: None,
            call_time: call.began as i64,
            return_time: call.ended.as_ref().map_or(i64::MAX, |(ended, _)| *ended as i64),
            op: (call.ask.clone(), call.ended.clone().map(|(_, answer)| answer)),
            metadata: None,
        });
        let theirs = porcupine_rs::check_operations(&theirs.collect::<Vec<_>>());
        assert_eq!(history.claims_are_linearizable().is_ok(), theirs, "seed {seed}: {calls:#?}");
        assert!(theirs || lies, "seed {seed}: an honest history was refused");
        refused += usize::from(!theirs);
    }
    assert!(refused > 200, "only {refused} histories were refused");
}

/// Overlapping calls to one resource, some never answered. A liar sometimes uses an old state.
fn record(rng: &mut Rng, lies: bool) -> History {
    let (history, mut worlds) = (History::default(), vec![World::default()]);
    let (mut sent, mut flying) = (0, Vec::new());
    while sent < CALLS || !flying.is_empty() {
        if sent < CALLS && (flying.is_empty() || rng.random_bool(0.3)) {
            sent += 1;
            let last = worlds.last().unwrap().1;
            let holder = ["a", "b", "c"].choose(rng).unwrap().to_string();
            let asks = [Ask::Read, Ask::Claim(holder), Ask::Release(last.max(1))];
            let ask = asks.choose(rng).unwrap().clone();
            flying.push((history.begin("n1", "crane", ask.clone()), ask, None));
            continue;
        }
        match flying.swap_remove(rng.random_range(0..flying.len())) {
            _ if rng.random_bool(0.08) => {}
            (pending, _, Some(answer)) => pending.answered(answer),
            (pending, ask, None) => {
                let world =
                    if lies && rng.random_bool(0.3) { worlds.choose(rng) } else { worlds.last() };
                let world = world.unwrap().clone();
                let (answer, next) = serve(&world, &ask, world.1 + 1);
                if next != world {
                    worlds.push(next);
                }
                flying.push((pending, ask, Some(answer)));
            }
        }
    }
    history
}

fn serve(world: &World, ask: &Ask, new_token: u64) -> (Answer, World) {
    let token = world.1;
    let answer = match (ask, &world.0) {
        (Ask::Claim(asker), None) => {
            return (Answer::Granted(new_token), (Some(asker.clone()), new_token));
        }
        (Ask::Release(given), Some(_)) if *given == token => {
            return (Answer::Released, (None, token));
        }
        (Ask::Release(_), _) => Answer::Stale,
        (Ask::Claim(asker), Some(holder)) if asker == holder => Answer::Granted(token),
        (_, Some(holder)) => Answer::Held(holder.clone(), Some(token)),
        (_, None) => Answer::Free,
    };
    (answer, world.clone())
}

#[derive(Clone)]
struct Claims;

impl Model for Claims {
    /// Every world that explains the calls so far.
    type State = BTreeSet<World>;
    type Op = (Ask, Option<Answer>);
    type Metadata = ();

    fn init() -> Self::State {
        [World::default()].into()
    }

    fn step(worlds: &Self::State, (ask, heard): &Self::Op) -> (bool, Self::State) {
        let mut next = if heard.is_none() { worlds.clone() } else { BTreeSet::new() };
        for world in worlds {
            let outcomes = (world.1 + 1..=world.1 + TOKENS).map(|token| serve(world, ask, token));
            let fitting =
                outcomes.filter(|(answer, _)| heard.as_ref().is_none_or(|heard| heard == answer));
            next.extend(fitting.map(|(_, world)| world));
        }
        (!next.is_empty(), next)
    }
}

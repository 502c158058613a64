//! Story lines about moving nodes, clusters, regions and the audit.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use muster::decisions::{AuditItem, Decision, Request, Resource, Stakes};
use muster_testkit::check::Verdict;
use muster_testkit::story::{Probe, Stage, Step, Vocabulary, Words};
use rand::RngExt;
use serde_json::json;

/// How often the nodes in flight learn who is in range.
const FLIGHT_STEP: Duration = Duration::from_secs(1);
/// In metres, between the nodes of a formation. Each strays from its place by up to a quarter.
const SPACING: f64 = 100.0;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .event(
            "course NODES EAST NORTH",
            "Sends the nodes to a square formation at this place, in metres and 100 apart.",
            course,
        )
        .event(
            "fly TIME range METRES",
            "Moves all nodes along their courses. Only those within range hear each other.",
            fly,
        )
        .event("transfer NODE RESOURCE REGION", "Hands a resource to a region.", transfer)
        .event("lot NODES RESOURCE value N cost N", "Has each node draw a lot for a resource.", lot)
        .expectation("clusters COUNT", "The nodes name so many clusters between them.", clusters)
        .expectation("owner RESOURCE REGION|fleet", "This group decides about it.", owner)
        .expectation(
            "conflict RESOURCE WINNER LOSER final|priority|tier|tie-break",
            "The audit has this conflict, settled by this rule.",
            conflict,
        )
        .check("all nodes name one holder", one_holder)
        .check("nothing ever has two owners", one_owner)
}

type Place = [f64; 2];

/// Where each node is, and where it is going. All start at the origin.
#[derive(Default)]
struct Sky(BTreeMap<usize, (Place, Place)>);

/// Where a node is, in metres east and north.
pub(super) fn place(stage: &Stage, number: usize) -> Place {
    stage.remember(|sky: &mut Sky| sky.0.get(&number).map(|(here, _)| *here).unwrap_or_default())
}

fn course(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    let (east, north): (i32, i32) = (words.parse("metres east")?, words.parse("metres north")?);
    Ok(Step::instant(move |stage| {
        let numbers = nodes.resolve(stage)?;
        let width = numbers.len().isqrt();
        for (index, number) in numbers.into_iter().enumerate() {
            let goal = [(east, index % width), (north, index / width)].map(|(corner, rank)| {
                let stray = stage.with_rng(|rng| rng.random_range(-0.25..0.25));
                f64::from(corner) + (rank as f64 + stray) * SPACING
            });
            stage.remember(|sky: &mut Sky| sky.0.entry(number).or_default().1 = goal);
        }
        Ok(())
    }))
}

fn fly(words: &mut Words<'_>) -> Result<Step, String> {
    let range: u32 =
        words.clause("range", |it| it.parse("metres"))?.ok_or("the range is missing")?;
    let steps = words.duration()?.div_duration_f64(FLIGHT_STEP) as u64;
    Ok(Step::new(move |stage| async move {
        let numbers = stage.cluster().numbers();
        for steps_left in (1..=steps.max(1)).rev() {
            let advance = |sky: &mut Sky, number: usize| {
                let (here, goal) = sky.0.entry(number).or_default();
                *here =
                    [0, 1].map(|axis| here[axis] + (goal[axis] - here[axis]) / steps_left as f64);
                (number, *here)
            };
            let places: Vec<_> =
                stage.remember(|sky| numbers.iter().map(|n| advance(sky, *n)).collect());
            let in_range = places.iter().flat_map(|&(a, [x, y])| {
                let near = move |(b, [u, v]): &&(usize, Place)| {
                    a < *b && (x - u).hypot(y - v) <= range.into()
                };
                places.iter().filter(near).map(move |(b, _)| (a, *b))
            });
            stage.sim().network().set_topology(in_range.collect::<Vec<_>>());
            if steps > 0 {
                stage.sim().sleep(FLIGHT_STEP).await;
            }
        }
        Ok(())
    }))
}

fn resource(words: &mut Words<'_>) -> Result<Resource, String> {
    Ok(Resource::new("claim", words.word("a resource")?))
}

/// A transfer frees a resource behind the back of the check for linearizability, so stories claim
/// what they transfer with `lot`, which that check does not follow.
fn transfer(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, resource, region) = (words.nodes()?, resource(words)?, words.word("a region")?);
    Ok(Step::new(|stage| async move {
        let call =
            |node: muster::Node| async move { node.decisions().transfer(&resource, &region).await };
        stage.call(node.one(&stage)?, call).await
    }))
}

fn lot(words: &mut Words<'_>) -> Result<Step, String> {
    let value = words.clause("value", |it| it.parse("a value"))?.ok_or("the value is missing")?;
    let cost = words.clause("cost", |it| it.parse("a cost"))?.ok_or("the cost is missing")?;
    let (nodes, resource) = (words.nodes()?, resource(words)?);
    Ok(Step::new(move |stage| async move {
        let numbers = nodes.resolve(&stage)?;
        let stakes = Stakes::new(value, cost, numbers.len() as u16);
        let draws = numbers.iter().map(|number| {
            let request = Request::new(resource.clone(), format!("n{number}"));
            stage.call(*number, move |node| async move {
                node.decisions().claim_by_lot(request, stakes).await
            })
        });
        // A node that finds the resource held has drawn too.
        futures::future::join_all(draws).await;
        Ok(())
    }))
}

fn clusters(words: &mut Words<'_>) -> Result<Probe, String> {
    let wanted: usize = words.parse("a count")?;
    Ok(Probe::new(move |stage, numbers| {
        let id = |number: &usize| Ok(stage.node(*number)?.decisions().cluster().id);
        let ids = numbers.iter().map(id).collect::<Result<BTreeSet<_>, String>>()?;
        if ids.len() == wanted { Ok(()) } else { Err(format!("they name {}", ids.len())) }
    }))
}

fn owner(words: &mut Words<'_>) -> Result<Probe, String> {
    let (resource, wanted) = (resource(words)?, words.word("a region")?);
    Ok(Probe::each(move |stage, number| {
        let owner = stage.node(number)?.decisions().owner(&resource).unwrap_or("fleet".into());
        if owner == wanted { Ok(()) } else { Err(format!("says {owner}")) }
    }))
}

fn conflict(words: &mut Words<'_>) -> Result<Probe, String> {
    let (resource, winner, loser) =
        (resource(words)?, words.word("a winner")?, words.word("a loser")?);
    let wanted = json!([winner, loser, words.word("a rule")?]);
    Ok(Probe::each(move |stage, number| {
        let found =
            stage.node(number)?.decisions().audit().into_iter().filter_map(|item| match item {
                AuditItem::Conflict(it) if it.resource == resource.name => {
                    Some(json!([it.winner, it.loser, it.rule]))
                }
                _ => None,
            });
        let found: Vec<_> = found.collect();
        if found.contains(&wanted) { Ok(()) } else { Err(format!("has {}", json!(found))) }
    }))
}

fn one_holder(stage: &Stage) -> Verdict {
    let claims = |number| Ok::<_, String>(stage.node(number)?.decisions().local_claims("claim"));
    let first = claims(1)?;
    for number in stage.cluster().numbers() {
        let theirs = claims(number)?;
        let mut all = first.iter().chain(&theirs);
        if let Some((name, _)) = all.find(|it| !(first.contains(it) && theirs.contains(it))) {
            return Err(format!("n1 and n{number} differ on {name}"));
        }
    }
    Ok(format!("{} claims", first.len()))
}

fn one_owner(stage: &Stage) -> Verdict {
    let mut histories = BTreeMap::<_, BTreeMap<_, _>>::new();
    for number in stage.cluster().numbers() {
        for item in stage.node(number)?.decisions().audit() {
            let AuditItem::Decision(decision) = item else { continue };
            let Some(version) = decision.version else { continue };
            let history = histories.entry(format!("{} {}", decision.kind, decision.resource));
            let known = history.or_default().entry(version).or_insert_with(|| decision.clone());
            if *known != decision {
                return Err(format!("two groups decided at once: {known:?} and {decision:?}"));
            }
        }
    }
    let mut transfers = 0;
    for (resource, history) in histories {
        let step = |(version, it): (u64, Decision)| (version, it.action == "transfer", it.region);
        let history: Vec<_> = history.into_iter().map(step).collect();
        transfers += history.iter().filter(|(_, is_transfer, _)| *is_transfer).count();
        if !passes_in_turn(history.clone()) {
            return Err(format!("{resource} went {history:?}"));
        }
    }
    Ok(format!("{transfers} transfers"))
}

/// Whether the owner changes only by a transfer, to or from the fleet. Each decision is given as
/// its version, whether it is a transfer, and the owner after it.
fn passes_in_turn(mut history: Vec<(u64, bool, Option<String>)>) -> bool {
    history.sort();
    history.array_windows().all(|[(_, _, before), (_, is_transfer, after)]| match is_transfer {
        true => before.is_some() != after.is_some(),
        false => before == after,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_that_decides_after_giving_a_resource_up_is_caught() {
        let region = |name: &str| Some(name.to_owned());
        let mut history = vec![(1, true, region("r1")), (2, true, None), (3, true, region("r2"))];
        assert!(passes_in_turn(history.clone()));
        history.push((4, false, region("r1")));
        assert!(!passes_in_turn(history));
    }
}

//! Story lines about survivors and zones. Every node of a story runs the rescue application.

use muster::node::Ack;
use muster_rescue::{
    Amendment, Error, Geometry, NewZone, Position, Report, Rescue, Triage, Written, ZoneAmendment,
    ZoneStatus,
};
use muster_testkit::story::{Nodes, Probe, Step, Vocabulary, Words};
use rand::RngExt;

/// The south-west corner of the simulated site, and its size, in degrees.
const SITE: (f64, f64) = (47.0, 8.0);
const SITE_SIZE: f64 = 0.05;
const ZONE_SIZE: f64 = 0.002;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .prepare(|_, cluster| cluster.app(Rescue::start))
        .event(
            "report NODE ID TRIAGE [ack ACK]",
            "Reports a survivor somewhere on the site.",
            report,
        )
        .event("assess NODE ID TRIAGE [ack ACK]", "Changes a survivor's triage.", assess)
        .event("zone NODE ID [priority N]", "Draws a zone somewhere on the site.", zone)
        .event("clear NODE ID", "Marks a zone as searched.", clear)
        .expectation("survivors COUNT", "So many are listed.", survivors)
        .expectation("survivor ID TRIAGE", "This is the survivor's triage.", survivor)
        .expectation(
            "assigned ID|all [to NODES]",
            "The nodes agree who searches this zone, or each open one: one of them, or of NODES.",
            assigned,
        )
}

/// A step that writes through one node's application, given a random place on the site.
fn write<F>(
    node: Nodes,
    wanted: Ack,
    write: impl FnOnce(Rescue, Position) -> F + Send + 'static,
) -> Result<Step, String>
where
    F: Future<Output = Result<Written, Error>> + Send + 'static,
{
    Ok(Step::new(move |stage| async move {
        let number = node.one(&stage)?;
        let (north, east): (f64, f64) = stage.with_rng(|rng| rng.random());
        let place = position(SITE.0 + north * SITE_SIZE, SITE.1 + east * SITE_SIZE);
        let written = |_| {
            let written = write(stage.cluster().app(number), place);
            async { written.await.map(|written| written.receipt) }
        };
        stage.write(number, wanted, written).await
    }))
}

fn position(lat: f64, lon: f64) -> Position {
    Position::new(lat, lon).expect("the site is on Earth")
}

fn report(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, id, triage) = (words.nodes()?, words.word("an id")?, words.parse("a triage")?);
    write(node, words.ack()?, move |rescue, place| async move {
        rescue.report(Report::new(place, triage).with_id(id)).await
    })
}

fn assess(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, id, triage) = (words.nodes()?, words.word("an id")?, words.parse("a triage")?);
    write(node, words.ack()?, move |rescue, _| async move {
        rescue.amend(&id, Amendment::triage(triage)).await
    })
}

fn zone(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, id) = (words.nodes()?, words.word("an id")?);
    let priority = words.clause("priority", |words| words.parse("a priority"))?;
    write(node, Ack::Local, move |rescue, corner| async move {
        let opposite = position(corner.lat() + ZONE_SIZE, corner.lon() + ZONE_SIZE);
        let mut zone = NewZone::new(&id, Geometry::rectangle(corner, opposite)).with_id(id);
        if let Some(priority) = priority {
            zone = zone.with_priority(priority);
        }
        rescue.add_zone(zone).await
    })
}

fn clear(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, id) = (words.nodes()?, words.word("an id")?);
    write(node, Ack::Local, |rescue, _| async move {
        rescue.amend_zone(&id, ZoneAmendment::status(ZoneStatus::Cleared)).await
    })
}

fn survivors(words: &mut Words<'_>) -> Result<Probe, String> {
    let wanted: usize = words.parse("a count")?;
    Ok(Probe::each(move |stage, number| {
        let total = stage.cluster().app::<Rescue>(number).survivors(None, 1).total;
        if total == wanted { Ok(()) } else { Err(format!("lists {total}")) }
    }))
}

fn survivor(words: &mut Words<'_>) -> Result<Probe, String> {
    let (id, wanted): (_, Triage) = (words.word("an id")?, words.parse("a triage")?);
    Ok(Probe::each(move |stage, number| {
        let survivor = stage.cluster().app::<Rescue>(number).survivor(&id);
        let triage = survivor.ok_or("knows of no such survivor")?.triage;
        if triage == wanted { Ok(()) } else { Err(format!("says {triage}")) }
    }))
}

fn assigned(words: &mut Words<'_>) -> Result<Probe, String> {
    let id = if words.keyword("all") { None } else { Some(words.word("an id")?) };
    let searchers = words.clause("to", Words::nodes)?;
    Ok(Probe::new(move |stage, nodes| {
        let searchers =
            searchers.as_ref().map_or(Ok(nodes.to_vec()), |them| them.resolve(stage))?;
        let may_search = |name: &String| searchers.iter().any(|n| *name == format!("n{n}"));
        let mut agreed = None;
        for &number in nodes {
            let mut zones = stage.cluster().app::<Rescue>(number).zones(None, usize::MAX).items;
            zones.retain(|zone| {
                id.as_ref().map_or(zone.status != ZoneStatus::Cleared, |id| *id == zone.id)
            });
            let plan: Vec<_> = zones.into_iter().map(|zone| (zone.id, zone.assigned)).collect();
            if plan.is_empty() {
                return Err(format!("n{number} knows of no such zone"));
            }
            let amiss =
                |(_, names): &&(_, Vec<_>)| names.is_empty() || !names.iter().all(may_search);
            if let Some((zone, names)) = plan.iter().find(amiss) {
                return Err(format!("n{number} has {zone} assigned to {names:?}"));
            }
            if *agreed.get_or_insert_with(|| plan.clone()) != plan {
                return Err(format!("n{} and n{number} differ", nodes[0]));
            }
        }
        Ok(())
    }))
}

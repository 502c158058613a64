//! Story lines about lying nodes, reputation and high-stakes votes.

use std::collections::BTreeSet;

use muster::facts::Collection;
use muster::node::Ack;
use muster::trust::{Observation, QuorumCertificate, Trust, Verdict};
use muster::{NodeId, Priority};
use muster_testkit::story::{Probe, Stage, Step, Vocabulary, Words};

use super::decisions::place;

const SIGHTINGS: Collection = Collection::new("story-positions", Priority::Operational);
const SLOT: &str = "p";
/// How far, in metres, a claim may be from where a witness senses the node.
const TOLERANCE: f64 = 50.0;
const LIE: f64 = 500.0;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .event(
            "witness NODES range METRES [liars NODES]",
            "The nodes check the positions of those in range. Liars give the opposite verdict.",
            witness,
        )
        .event(
            "locate NODES [falsely]",
            "The nodes say where they are, or where they are not.",
            locate,
        )
        .event("vote NODES MOTION CHOICE", "The nodes vote on a high-stakes decision.", vote)
        .expectation(
            "distrusted NODES|none",
            "Exactly these nodes have lost their weight.",
            distrusted,
        )
        .expectation("exposed NODES|none", "Exactly these nodes have signed two ways.", exposed)
        .expectation(
            "votes MOTION CHOICE COUNT",
            "So many nodes have voted for this choice.",
            votes,
        )
        .expectation(
            "decided MOTION CHOICE|nothing",
            "This choice alone has a quorum certificate.",
            decided,
        )
}

fn witness(words: &mut Words<'_>) -> Result<Step, String> {
    let range: f64 =
        words.clause("range", |it| it.parse("metres"))?.ok_or("the range is missing")?;
    let (liars, nodes) = (words.clause("liars", Words::nodes)?, words.nodes()?);
    Ok(Step::instant(move |stage| {
        let liars = liars.map_or(Ok(Vec::new()), |liars| liars.resolve(stage))?;
        for number in nodes.resolve(stage)? {
            let (world, lies) = (stage.clone(), liars.contains(&number));
            stage.node(number)?.trust().validate(SIGHTINGS, move |seen: &Observation| {
                let claimed = serde_json::from_slice(seen.claim.latest(SLOT)?.value()).ok()?;
                let sensed = place(&world, seen.writer.0.into());
                let fits = distance(claimed, sensed) <= TOLERANCE;
                let verdict = if fits == lies { Verdict::Denied } else { Verdict::Confirmed };
                (distance(place(&world, number), sensed) <= range).then_some(verdict)
            });
        }
        Ok(())
    }))
}

fn distance([x, y]: [f64; 2], [u, v]: [f64; 2]) -> f64 {
    (x - u).hypot(y - v)
}

fn locate(words: &mut Words<'_>) -> Result<Step, String> {
    let (nodes, error) = (words.nodes()?, if words.keyword("falsely") { LIE } else { 0.0 });
    Ok(Step::new(move |stage| async move {
        for number in nodes.resolve(&stage)? {
            let claimed = place(&stage, number).map(|metres| metres + error);
            let change = SIGHTINGS
                .change(number.to_string())
                .set(SLOT, serde_json::json!(claimed).to_string());
            stage
                .write(number, Ack::Local, |node| async move { node.facts().write(change).await })
                .await?;
        }
        Ok(())
    }))
}

fn vote(words: &mut Words<'_>) -> Result<Step, String> {
    let (nodes, motion, choice) =
        (words.nodes()?, words.word("a motion")?, words.word("a choice")?);
    Ok(Step::new(move |stage| async move {
        for number in nodes.resolve(&stage)? {
            let (motion, choice) = (motion.clone(), choice.clone());
            stage
                .write(number, Ack::Local, |node| async move {
                    node.trust().vote(&motion, &choice).await
                })
                .await?;
        }
        Ok(())
    }))
}

fn distrusted(words: &mut Words<'_>) -> Result<Probe, String> {
    exactly(words, "distrusts", |trust, node| trust.reputation(node).is_distrusted())
}

fn exposed(words: &mut Words<'_>) -> Result<Probe, String> {
    exactly(words, "has exposed", |trust, node| {
        trust.exposures().iter().any(|it| it.node() == node)
    })
}

/// Expects every node to find that `holds` of the nodes that `words` name, and of no other.
fn exactly(
    words: &mut Words<'_>,
    verb: &'static str,
    holds: fn(&Trust, NodeId) -> bool,
) -> Result<Probe, String> {
    let wanted = if words.keyword("none") { None } else { Some(words.nodes()?) };
    Ok(Probe::each(move |stage: &Stage, number| {
        let wanted = wanted.as_ref().map_or(Ok(Vec::new()), |nodes| nodes.resolve(stage))?;
        let trust = stage.node(number)?.trust().clone();
        let all = stage.cluster().numbers().into_iter();
        let found: BTreeSet<_> = all.filter(|n| holds(&trust, NodeId(*n as u16))).collect();
        if found == wanted.into_iter().collect() {
            Ok(())
        } else {
            Err(format!("{verb} {found:?}"))
        }
    }))
}

fn votes(words: &mut Words<'_>) -> Result<Probe, String> {
    let (motion, choice) = (words.word("a motion")?, words.word("a choice")?);
    let wanted: usize = words.parse("a count")?;
    Ok(Probe::each(move |stage, number| {
        let voters = stage.node(number)?.trust().motion(&motion).ok_or("knows of no vote")?.voters;
        let count = voters.get(&choice).map_or(0, BTreeSet::len);
        if count == wanted { Ok(()) } else { Err(format!("counts {count}")) }
    }))
}

fn decided(words: &mut Words<'_>) -> Result<Probe, String> {
    let (motion, wanted) = (words.word("a motion")?, words.word("a choice")?);
    Ok(Probe::each(move |stage, number| {
        let motion = stage.node(number)?.trust().motion(&motion).ok_or("knows of no vote")?;
        let quorum = QuorumCertificate::size(stage.cluster().numbers().len());
        if motion.voters.values().filter(|voters| voters.len() >= quorum).count() > 1 {
            return Err("has the votes for two opposite certificates".into());
        }
        match motion.outcome {
            Ok(certificate) if certificate.choice() == wanted => Ok(()),
            Ok(certificate) => Err(format!("has a certificate for {}", certificate.choice())),
            Err(_) if wanted == "nothing" => Ok(()),
            Err(lack) => Err(format!("has no certificate: {lack}")),
        }
    }))
}

use std::collections::BTreeMap;
use std::convert::Infallible;

use muster::decisions::{Claim, DecisionError, Request, Resource, Standing};
use muster::node::Ack;
use muster::plugin::ConsensusError;
use muster::{Node, Priority};
use rand::RngExt;
use tokio::time::Instant;

use super::facts;
use crate::check::{Answer, Ask};
use crate::story::report::after;
use crate::story::{Nodes, Probe, Stage, Step, Vocabulary, Words};

/// Progress is tried this many times within its limit, at most.
const PROGRESS_TRIES: u32 = 50;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .event(
            "claim NODE RESOURCE HOLDER [provisional] [gives final|provisional|held|no-quorum]",
            "Claims a resource, and fails unless it is granted or the outcome is the one given.",
            claim,
        )
        .event("release NODE RESOURCE", "Releases the claim that the node knows of.", release)
        .event(
            "contend NODE RESOURCE [provisional]",
            "Claims, releases or reads at random. Only the standing checks judge the answer.",
            contend,
        )
        .event(
            "expect progress [on NODES] [within TIME]",
            "Each node gets a new claim granted and a write committed.",
            progress,
        )
        .expectation(
            "holder RESOURCE HOLDER|none [final|provisional]",
            "This is the claim.",
            holder,
        )
}

/// The resource that a story calls `name`: the one that the command line would.
pub(in crate::story) fn resource(name: &str) -> Resource {
    Resource::new("claim", name)
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Outcome {
    Granted(Standing),
    Held,
    NoQuorum,
}

/// What the story's clients remember.
#[derive(Default)]
struct Clients {
    /// The last token that any of them heard of, by resource.
    tokens: BTreeMap<String, u64>,
    names_taken: u64,
}

/// Asks a node about a resource, and records both question and answer.
async fn ask(
    stage: &Stage,
    number: usize,
    name: &str,
    ask: Ask,
    provisional: bool,
) -> Result<Result<Option<Claim>, DecisionError>, String> {
    stage.node(number)?;
    let pending = stage.history().begin(&format!("n{number}"), name, ask.clone());
    let resource = resource(name);
    let call = |node: Node| async move {
        let decisions = node.decisions();
        let reply = match &ask {
            Ask::Claim(holder) => decisions
                .claim(Request::new(resource, holder).provisional(provisional))
                .await
                .map(Some),
            Ask::Release(token) => match decisions.release(&resource, *token).await {
                // It may become final later, or never, like a call with no answer.
                Ok(Standing::Provisional) => return Ok(Ok(None)),
                released => released.map(|_| None),
            },
            Ask::Read => decisions.holder(&resource).await,
        };
        let is_final = decisions.guarantee() == muster::plugin::Guarantee::Linearizable;
        if let Some(answer) = answer(&ask, &reply) {
            pending.answered(if is_final { answer } else { Answer::Nothing });
        }
        Ok::<_, Infallible>(reply)
    };
    let reply = stage.call(number, call).await?;
    if let Ok(Some(claim)) | Err(DecisionError::Held(claim)) = &reply
        && claim.standing == Standing::Final
    {
        stage.remember(|clients: &mut Clients| clients.tokens.insert(name.into(), claim.token));
    }
    Ok(reply)
}

/// What a reply says for certain about final claims.
fn answer(ask: &Ask, reply: &Result<Option<Claim>, DecisionError>) -> Option<Answer> {
    Some(match (ask, reply) {
        (_, Ok(Some(claim)) | Err(DecisionError::Held(claim)))
            if claim.standing != Standing::Final =>
        {
            // A provisional grant that nobody opposes becomes final later.
            return (*ask == Ask::Read || reply.is_err()).then_some(Answer::Nothing);
        }
        (Ask::Claim(_), Ok(Some(claim))) => Answer::Granted(claim.token),
        (_, Ok(Some(claim)) | Err(DecisionError::Held(claim))) => {
            Answer::Held(claim.holder.clone(), Some(claim.token))
        }
        (Ask::Read, Ok(None)) => Answer::Free,
        (_, Ok(None)) => Answer::Released,
        (_, Err(DecisionError::StaleToken)) => Answer::Stale,
        (_, Err(DecisionError::Consensus(ConsensusError::OutcomeUnknown))) => return None,
        (_, Err(_)) => Answer::Nothing,
    })
}

fn fresh_name(stage: &Stage, prefix: &str) -> String {
    stage.remember(|clients: &mut Clients| {
        clients.names_taken += 1;
        format!("{prefix}-{}", clients.names_taken)
    })
}

fn claim(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, name, holder) = (words.nodes()?, words.word("a resource")?, words.word("a holder")?);
    let outcomes = [
        ("final", Outcome::Granted(Standing::Final)),
        ("provisional", Outcome::Granted(Standing::Provisional)),
        ("held", Outcome::Held),
        ("no-quorum", Outcome::NoQuorum),
    ];
    let wanted = words.clause("gives", |words| words.choice(&outcomes))?;
    let provisional = words.keyword("provisional");
    Ok(Step::new(move |stage| async move {
        let reply = ask(&stage, node.one(&stage)?, &name, Ask::Claim(holder), provisional).await?;
        let outcome = match &reply {
            Ok(claim) => claim.as_ref().map(|claim| Outcome::Granted(claim.standing)),
            Err(DecisionError::Held(_)) => Some(Outcome::Held),
            Err(DecisionError::Consensus(ConsensusError::NoQuorum)) => Some(Outcome::NoQuorum),
            Err(_) => None,
        };
        match (reply, outcome) {
            _ if wanted.is_some() && outcome == wanted => Ok(()),
            (Err(error), _) => Err(error.to_string()),
            (_, Some(Outcome::Granted(standing))) if wanted.is_some() => {
                Err(format!("it was granted as {standing:?}").to_lowercase())
            }
            _ => Ok(()),
        }
    }))
}

fn release(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, name) = (words.nodes()?, words.word("a resource")?);
    Ok(Step::new(|stage| async move {
        let number = node.one(&stage)?;
        let claim = stage.node(number)?.decisions().local_holder(&resource(&name));
        let token = claim.ok_or_else(|| format!("n{number} knows of no claim"))?.token;
        let reply = ask(&stage, number, &name, Ask::Release(token), false).await?;
        reply.map(drop).map_err(|error| error.to_string())
    }))
}

fn contend(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, name) = (words.nodes()?, words.word("a resource")?);
    let provisional = words.keyword("provisional");
    Ok(Step::new(move |stage| async move {
        let Ok(number) = node.one(&stage) else { return Ok(()) };
        let token = stage.remember(|clients: &mut Clients| clients.tokens.get(&name).copied());
        let question = match (stage.with_rng(|rng| rng.random_range(0..3)), token) {
            (0, _) => Ask::Read,
            (1, Some(token)) => Ask::Release(token),
            _ => Ask::Claim(fresh_name(&stage, "client")),
        };
        ask(&stage, number, &name, question, provisional).await.ok();
        Ok(())
    }))
}

fn progress(words: &mut Words<'_>) -> Result<Step, String> {
    let limit = words.clause("within", Words::duration)?;
    let nodes = words.clause("on", Words::nodes)?.unwrap_or_else(Nodes::running);
    Ok(Step::new(move |stage| async move {
        let (numbers, limit) = (nodes.resolve(&stage)?, limit.unwrap_or(stage.patience()));
        let start = Instant::now();
        let persist = async |&number: &usize| loop {
            match decide_once(&stage, number).await {
                Err(error) if start.elapsed() >= limit => return Err(error),
                Err(_) => stage.sim().sleep(limit / PROGRESS_TRIES).await,
                Ok(()) if start.elapsed() > limit => return Err(format!("n{number} took longer")),
                Ok(()) => return Ok(()),
            }
        };
        futures::future::try_join_all(numbers.iter().map(persist)).await?;
        let (connected, all) = (numbers.len(), stage.cluster().numbers().len());
        let waited = start.elapsed();
        stage.judge(&format!("progress on {connected} of {all} nodes"), Ok(after(waited)));
        Ok(())
    }))
}

async fn decide_once(stage: &Stage, number: usize) -> Result<(), String> {
    let name = fresh_name(stage, "progress");
    let reply = ask(stage, number, &name, Ask::Claim(format!("n{number}")), false).await?;
    reply.map_err(|error| format!("n{number}: {error}"))?;
    facts::store(
        stage,
        number,
        Ack::Committed,
        vec![facts::change(Priority::Safety, &name, "made")],
    )
    .await
}

fn holder(words: &mut Words<'_>) -> Result<Probe, String> {
    let resource = resource(&words.word("a resource")?);
    let holder = if words.keyword("none") { None } else { Some(words.word("a holder")?) };
    let standings = [("final", Standing::Final), ("provisional", Standing::Provisional)];
    let standing = (!words.is_empty()).then(|| words.choice(&standings)).transpose()?;
    Ok(Probe::each(move |stage, number| {
        match stage.node(number)?.decisions().local_holder(&resource) {
            None if holder.is_none() => Ok(()),
            None => Err("knows of no claim".into()),
            Some(claim) if holder.as_ref() != Some(&claim.holder) => {
                Err(format!("says that {} holds it", claim.holder))
            }
            Some(claim) if standing.is_some_and(|wanted| wanted != claim.standing) => {
                Err(format!("says that the claim is {:?}", claim.standing).to_lowercase())
            }
            Some(_) => Ok(()),
        }
    }))
}

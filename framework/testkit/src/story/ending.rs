//! The end of every story: all is mended, and the standing checks are run.

use std::collections::BTreeSet;
use std::time::Duration;

use muster::decisions::Standing;

use super::report::after;
use super::verbs::claims::resource;
use super::vocabulary::Judge;
use super::{LinkReport, Report, Stage, Vocabulary, stage};
use crate::check::{self, Verdict};

/// Traffic is measured over this fraction of the story's patience.
const WINDOWS_IN_PATIENCE: u32 = 12;
/// So many windows may pass before traffic has to be idle.
const WINDOWS_TO_SETTLE: usize = 3;

/// A standing check that a story may skip.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Optional {
    Idle,
    Panics,
}

pub(super) async fn play(
    stage: &Stage,
    skipped: &BTreeSet<Optional>,
    vocabulary: &Vocabulary,
) -> Report {
    if let Err(error) = mend(stage).await {
        stage.judge("the nodes start", Err(error));
        return stage.report();
    }
    let all = stage.cluster().numbers();
    let converged = stage.eventually(stage.patience(), || digests_agree(stage, &all)).await;
    let converged = converged.inspect(|(_, waited)| stage.converged_after(*waited));
    stage.judge(
        "digests converge",
        converged.map(|(all, waited)| format!("{all} {}", after(waited))),
    );
    let links = LinkReport::all(stage.sim().network());

    stage.judge("no acknowledged write is lost", no_write_lost(stage));
    stage.judge("final claims are linearizable", stage.history().claims_are_linearizable());
    let own = [("no final claim is overturned", none_overturned as Judge)];
    for (name, check) in own.iter().chain(&vocabulary.checks) {
        let verdict = stage.eventually(stage.patience(), || check(stage)).await;
        stage.judge(name, verdict.map(|(summary, _)| summary));
    }
    if !skipped.contains(&Optional::Idle) {
        stage.judge("traffic falls back to idle", falls_idle(stage).await);
    }
    if !skipped.contains(&Optional::Panics) {
        stage.judge("nothing panics", no_panics(stage));
    }
    Report { links, ..stage.report() }
}

pub(super) fn digests_agree(stage: &Stage, numbers: &[usize]) -> Verdict {
    let digests = |&n: &usize| Ok((format!("n{n}"), stage.node(n)?.facts().digests()));
    check::digests_agree(numbers.iter().map(digests).collect::<Result<Vec<_>, String>>()?)
}

/// The topology, the links' conditions and the clocks stay as the story left them.
async fn mend(stage: &Stage) -> Result<(), String> {
    let cluster = stage.cluster();
    cluster.network().heal();
    let mut down = cluster.numbers();
    for host in down.iter().map(|number| cluster.host(*number)) {
        host.disk().set_full(false);
        host.disk().set_error_rate(0.0);
        host.resume();
    }
    down.retain(|number| cluster.try_node(*number).is_none());
    stage.start(&down).await
}

fn on_every_node(stage: &Stage, check: impl Fn(&str, muster::Node) -> Verdict) -> Verdict {
    let mut numbers = stage.cluster().numbers().into_iter();
    numbers.try_fold(String::new(), |_, n| check(&format!("n{n}"), stage.node(n)?))
}

fn no_write_lost(stage: &Stage) -> Verdict {
    on_every_node(stage, |name, node| {
        stage.history().no_write_lost(name, |address| stage::versions(&node, address))
    })
}

fn none_overturned(stage: &Stage) -> Verdict {
    on_every_node(stage, |name, node| {
        stage.history().no_final_claim_overturned(name, |claimed| {
            let claim = node.decisions().local_holder(&resource(claimed))?;
            (claim.standing == Standing::Final).then_some(claim.token)
        })
    })
}

/// What is idle depends on the profile and the terrain, so it is measured too: on the same hosts,
/// started again with empty disks.
async fn falls_idle(stage: &Stage) -> Verdict {
    let window = stage.patience() / WINDOWS_IN_PATIENCE;
    let mut lowest = f64::INFINITY;
    for _ in 0..WINDOWS_TO_SETTLE {
        lowest = lowest.min(bytes_per_second(stage, window).await);
    }
    let all = stage.cluster().numbers();
    for host in all.iter().map(|number| stage.cluster().host(*number)) {
        host.power_off();
        host.disk().wipe();
    }
    stage.start(&all).await?;
    stage.sim().sleep(window).await;
    check::traffic_is_idle(lowest, bytes_per_second(stage, window).await)
}

async fn bytes_per_second(stage: &Stage, window: Duration) -> f64 {
    let before = stage.sim().network().traffic();
    stage.sim().sleep(window).await;
    (stage.sim().network().traffic() - before).bytes as f64 / window.as_secs_f64()
}

fn no_panics(stage: &Stage) -> Verdict {
    let healths = stage.healths();
    for (number, health) in &healths {
        let mut warnings = health.warnings().into_iter();
        if let Some(fault) = warnings.find(|warning| warning.code == "plugin-panicked") {
            return Err(format!("on n{number}, {}", fault.message));
        }
    }
    Ok(format!("{} starts", healths.len()))
}

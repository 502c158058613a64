//! What the demo does to its nodes. Each line that it prints reports what they really did.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use muster::decisions::{Request, Resource, Standing};
use muster::node::Status;
use muster::plugin::{Guarantee, MemberState};
use muster_rescue::{Amendment, Triage, Zone};

use super::sample;
use super::stage::Stage;
use crate::api::App;
use crate::commands::check::summary;
use crate::commands::status::DIGEST_CHARS;
use crate::output::{self, Table};

const STEP_WAIT_MAX: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The survivor whom both sides of the split assess.
pub(super) const DISPUTED: &str = "sample-1";

pub(super) struct Story<'a> {
    pub(super) stage: &'a Arc<Stage>,
    chapter: usize,
}

impl<'a> Story<'a> {
    /// Tells the story, and returns the URL of a node's page.
    pub(super) async fn tell(stage: &'a Arc<Stage>, profile: &str) -> anyhow::Result<String> {
        output::line(format_args!(
            "Demo of {profile}: {}.\nThe {} nodes, their sockets and their disks are real. \
             The survivors and zones are SAMPLE DATA.",
            summary(stage.profile()),
            stage.nodes().len(),
        ))?;
        let mut story = Self { stage, chapter: 0 };
        #[cfg(feature = "lora")]
        let start = tokio::time::Instant::now();
        #[cfg(feature = "lora")]
        stage.bench().map_or(Ok(()), |bench| story.line_up(bench))?;
        let leader = story.start().await?;
        let witness = usize::from(leader == 0);
        let url = stage.url(witness).context("a node has been stopped")?;
        say(format_args!("Watch on {}'s page: {url}", stage.name(witness)))?;
        #[cfg(feature = "lora")]
        if let Some(bench) = stage.bench() {
            return story.on_the_air(bench, start).await.map(|()| url);
        }
        story.divide_zones().await?;
        story.report().await?;
        story.crash().await?;
        story.split().await?;
        story.heal().await?;
        Ok(url)
    }

    async fn start(&mut self) -> anyhow::Result<usize> {
        self.chapter("The nodes start and find each other")?;
        for node in self.stage.nodes() {
            self.stage.start(node).await?;
        }
        let took = self.until_whole().await?;
        let leader = self.leader_for(0).await?;
        say(format_args!("After {took} all see each other, and {} leads.", self.name(leader)))?;
        Ok(leader)
    }

    async fn divide_zones(&mut self) -> anyhow::Result<()> {
        self.chapter("Zones are drawn, and divided among the nodes")?;
        let first = self.app(0)?;
        for node in self.stage.nodes() {
            first.rescue.place_node(self.name(node), sample::post(node)).await?;
        }
        for node in self.stage.nodes() {
            first.rescue.add_zone(sample::zone(node)).await?;
        }
        let assigned = || zones(&first).iter().all(|zone| !zone.assigned.is_empty());
        until("every zone is assigned", assigned).await?;
        let mut table = Table::new(["ZONE", "SEARCHED BY"]);
        zones(&first).iter().for_each(|zone| table.row([&zone.name, &zone.assigned.join(" ")]));
        say(table)
    }

    pub(super) async fn report(&mut self) -> anyhow::Result<()> {
        self.chapter("Reports spread")?;
        for (number, node) in (0..3).zip(self.stage.nodes().cycle()) {
            let id = self.report_on(node, number).await?;
            let everywhere = || self.apps().all(|app| app.rescue.survivor(&id).is_some());
            let took = until("the report reaches every node", everywhere).await?;
            say(format_args!("  It is on every node's disk after {took}."))?;
        }
        self.claim(0, "crane", "team-a").await?;
        self.claim(self.last(), "crane", "team-b").await
    }

    async fn crash(&mut self) -> anyhow::Result<()> {
        let leader = self.leader_for(0).await?;
        let witness = usize::from(leader == 0);
        let (name, app) = (self.stage.name(leader), self.app(witness)?);
        self.chapter(format_args!("The leader, {name}, is killed"))?;
        let its = |zone: &Zone| zone.assigned.iter().any(|node| node == name);
        let orphans: Vec<_> = zones(&app).into_iter().filter(its).collect();
        let start = Instant::now();
        self.stage.crash(leader).await;
        let successor = self.name(self.leader_for(witness).await?);
        say(format_args!("{successor} is the new leader after {}.", spell(start.elapsed())))?;
        let covered = || zones(&app).iter().all(|zone| !zone.assigned.is_empty() && !its(zone));
        until("the dead node's zones move", covered).await?;
        for zone in orphans.iter().filter_map(|zone| app.rescue.zone(&zone.id)) {
            say(format_args!("{} moves from {name} to {}.", zone.name, zone.assigned.join(" ")))?;
        }
        self.stage.start(leader).await?;
        let took = self.until_whole().await?;
        say(format_args!("{name} restarts from its disk, and is back among them after {took}."))
    }

    async fn split(&mut self) -> anyhow::Result<()> {
        let (nodes, last) = (self.stage.nodes(), self.last());
        let region = self.app(last)?.node.status().region;
        let in_region =
            |node: &usize| self.app(*node).is_ok_and(|it| it.node.status().region == region);
        let regional = !in_region(&0);
        let first = nodes.clone().find(in_region).filter(|_| regional);
        let side = first.unwrap_or(nodes.end - (nodes.end * 2 / 5).max(1))..nodes.end;
        let names = |nodes: std::ops::Range<usize>| {
            nodes.map(|node| self.stage.name(node)).collect::<Vec<_>>().join(" ")
        };
        let title =
            format!("The network splits: {} | {}", names(0..side.start), names(side.clone()));
        self.chapter(title)?;
        self.stage.split(side.clone());
        let noticed = |status: Status| {
            let present = status.members.iter().filter(|it| it.state.is_present()).count();
            let cut_off = self.stage.find(&status.node).is_some_and(|it| side.contains(&it));
            present == if cut_off { side.len() } else { side.start }
        };
        let took = until("both sides notice", || self.statuses().all(&noticed)).await?;
        say(format_args!("After {took} each side has given the other up."))?;
        for (node, number, triage) in [(0, 3, Triage::Minor), (last, 4, Triage::Immediate)] {
            self.report_on(node, number).await?;
            self.app(node)?.rescue.amend(DISPUTED, Amendment::triage(triage)).await?;
            say(format_args!("{} reassesses {DISPUTED} as {triage}.", self.name(node)))?;
        }
        self.leader_for(0).await?;
        if regional {
            self.claim(last, &format!("{region}:generator"), "team-b").await?;
        }
        self.claim(last, "ambulance", "team-b").await?;
        self.claim(0, "ambulance", "team-a").await?;
        say(self.overview())
    }

    async fn heal(&mut self) -> anyhow::Result<()> {
        self.chapter("The network heals")?;
        self.stage.split([]);
        let took = until("the digests agree", || self.agree()).await?;
        say(format_args!("After {took} all nodes hold the same facts."))?;
        self.until_whole().await?;
        // Zones that moved during the split are still being written down.
        let mut overview = self.overview();
        until("the digests agree", || {
            let before = self.agree();
            overview = self.overview();
            before && self.agree()
        })
        .await?;
        say(overview)?;
        say("The digests are equal. Of two assessments made apart, the more urgent one stands.")
    }

    pub(super) async fn report_on(&self, node: usize, number: usize) -> anyhow::Result<String> {
        let report = sample::survivor(number);
        let (id, triage) = (report.id.clone().unwrap_or_default(), report.triage);
        self.app(node)?.rescue.report(report).await?;
        say(format_args!("{} reports {id}, {triage}.", self.name(node)))?;
        Ok(id)
    }

    async fn claim(&self, node: usize, resource: &str, holder: &str) -> anyhow::Result<()> {
        let request = Request::new(Resource::new("claim", resource), holder);
        let answer = match self.app(node)?.node.decisions().claim(request).await {
            Ok(claim) if claim.standing == Standing::Final => "granted, final".to_owned(),
            Ok(_) => "granted, provisional".to_owned(),
            Err(refusal) => format!("not granted, {refusal}"),
        };
        say(format_args!("{holder} asks {} for the {resource}: {answer}.", self.name(node)))
    }

    pub(super) fn overview(&self) -> Table {
        let mut table = Table::new(["NODE", "DECISIONS", "SURVIVORS", DISPUTED, "SAFETY DIGEST"]);
        for app in self.apps() {
            let status = app.node.status();
            let decisions = match (status.quorum, status.guarantee) {
                (false, _) => "no quorum",
                (true, Guarantee::Linearizable) => "final",
                (true, _) => "provisional",
            };
            let triage = app.rescue.survivor(DISPUTED).map(|it| it.triage.to_string());
            let digest = format!("{:.DIGEST_CHARS$}", status.digests[&muster::Priority::Safety]);
            let survivors = app.rescue.survivors(None, usize::MAX).total;
            table.row([&status.node, &decisions, &survivors, &triage.unwrap_or_default(), &digest]);
        }
        table
    }

    /// Waits until `node` has a quorum under a leader that runs on its side of the network.
    async fn leader_for(&self, node: usize) -> anyhow::Result<usize> {
        let (app, stage, mut leader) = (self.app(node)?, self.stage, None);
        let reachable = |it: &usize| {
            stage.app(*it).is_some() && stage.is_cut_off(*it) == stage.is_cut_off(node)
        };
        until("a leader is elected", || {
            let status = app.node.status();
            let named = status.leader.filter(|_| status.quorum);
            leader = named.and_then(|name| stage.find(&name)).filter(reachable);
            leader.is_some()
        })
        .await?;
        leader.context("no node leads")
    }

    async fn until_whole(&self) -> anyhow::Result<String> {
        let whole = |status: Status| {
            status.quorum && status.members.iter().all(|it| it.state == MemberState::Alive)
        };
        until("all nodes see each other", || self.statuses().all(whole)).await
    }

    pub(super) fn agree(&self) -> bool {
        let digests: Vec<_> = self.apps().map(|app| app.node.facts().digests()).collect();
        digests.windows(2).all(|pair| pair[0] == pair[1])
    }

    pub(super) fn chapter(&mut self, title: impl Display) -> anyhow::Result<()> {
        self.chapter += 1;
        Ok(output::line(format_args!("\n{}. {title}", self.chapter))?)
    }

    pub(super) fn app(&self, node: usize) -> anyhow::Result<App> {
        self.stage.app(node).with_context(|| format!("{} has been stopped", self.name(node)))
    }

    fn apps(&self) -> impl Iterator<Item = App> {
        self.stage.nodes().filter_map(|node| self.stage.app(node))
    }

    fn statuses(&self) -> impl Iterator<Item = Status> {
        self.apps().map(|app| app.node.status())
    }

    pub(super) fn name(&self, node: usize) -> &str {
        self.stage.name(node)
    }

    pub(super) fn last(&self) -> usize {
        self.stage.nodes().end - 1
    }
}

fn zones(app: &App) -> Vec<Zone> {
    app.rescue.zones(None, usize::MAX).items
}

/// Waits for `condition`, and says how long that took.
pub(super) async fn until(
    what: &str,
    mut condition: impl FnMut() -> bool,
) -> anyhow::Result<String> {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > STEP_WAIT_MAX {
            bail!("the demo waited {} in vain until {what}", spell(STEP_WAIT_MAX));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(spell(start.elapsed()))
}

fn spell(time: Duration) -> String {
    format!("{:.2} s", time.as_secs_f64())
}

pub(super) fn say(text: impl Display) -> anyhow::Result<()> {
    Ok(text.to_string().lines().try_for_each(|line| output::line(format_args!("   {line}")))?)
}

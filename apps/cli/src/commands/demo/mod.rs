//! Real nodes in one process, with sample data.

mod controls;
#[cfg(feature = "lora")]
mod radio;
mod sample;
mod stage;
mod story;

use anyhow::{Context as _, ensure};
#[cfg(feature = "lora")]
use muster_transport_lora::LoraConfig;

use self::stage::Stage;
use self::story::Story;
#[cfg(feature = "lora")]
use super::radio::Bench;
use super::{Usage, init};
use crate::deployment::Deployment;
use crate::{output, process, profiles, runtime};

/// All sockets are in one process, which commonly may open 1,024 files.
const NODES_MAX: i64 = 30;

#[derive(clap::Args)]
pub(super) struct Demo {
    /// single-room, building-floor, disaster-site, urban-search, radio-team, or a profile file
    profile: String,
    /// How many nodes, in place of the profile's usual number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..=NODES_MAX))]
    nodes: Option<u16>,
    /// Override one setting on every node, as in consensus.plugin=ring
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::run::assignment)]
    set: Vec<String>,
    /// End after the story, in place of serving until Ctrl-C
    #[arg(long)]
    exit: bool,
}

impl Demo {
    pub(super) fn run(self) -> anyhow::Result<()> {
        // The story makes trouble on purpose, and the log would bury it.
        process::log("off")?;
        let deployment = self.plan()?;
        runtime::block_on(async {
            let stop = process::stop_signal()?;
            let dir = tempfile::Builder::new().prefix("muster-demo-").tempdir();
            let dir = dir.context("cannot make a temporary folder")?;
            let folders = deployment.write(dir.path())?;
            #[cfg(feature = "lora")]
            let bench = match LoraConfig::of(&folders[0].profile(&self.set)?) {
                Some(config) => Some(Bench::open(&config, folders.len(), Some(dir.path())).await?),
                None => None,
            };
            let stage = Stage::new(
                folders,
                &self.set,
                #[cfg(feature = "lora")]
                bench,
            )?;
            let outcome = tokio::select! {
                () = stop.cancelled() => Ok(()),
                () = process::hangup() => Ok(()),
                outcome = self.show(&stage) => outcome,
            };
            stage.close().await;
            outcome
        })
    }

    fn plan(&self) -> anyhow::Result<Deployment> {
        let profile = profiles::named(&self.profile)?.load()?;
        ensure!(
            profile.transports().iter().all(|(name, it)| name == "lora" || it.link().authenticates),
            "a demo cuts links between nodes, which it can do only on libp2p and lora; \
             `muster sim {}` shows this profile on simulated links",
            self.profile
        );
        let regions = if profile.setting("authority.regional") == Some(true) { 3 } else { 1 };
        let nodes = self.nodes.map(usize::from).unwrap_or(match self.profile.as_str() {
            "single-room" => 2,
            "radio-team" => 3,
            "disaster-site" => 10,
            _ => 5 * regions,
        });
        ensure!(nodes >= regions, Usage(format!("{nodes} nodes cannot fill {regions} regions")));
        Deployment::plan(&self.profile, init::subjects(nodes, regions), &[])
    }

    async fn show(&self, stage: &std::sync::Arc<Stage>) -> anyhow::Result<()> {
        let url = Story::tell(stage, &self.profile).await?;
        if self.exit {
            return Ok(());
        }
        output::line(format_args!("\nThe nodes are still running. Open {url}"))?;
        output::message(format_args!(
            "Or try `muster status --node {}`.\nCtrl-C stops them and removes their files.",
            stage.folder(0).path().display()
        ));
        std::future::pending().await
    }
}

//! Emulated radios, for trying the real drivers without hardware.

mod bench;

use std::path::PathBuf;

use anyhow::{Context as _, bail, ensure};
pub(super) use bench::Bench;
use muster_transport_lora::{LoraConfig, ModemKind};
use tokio::sync::mpsc;

use super::Usage;
use crate::{output, process, profiles, runtime};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Offer emulated LoRa modems that hear each other, for trying nodes with no hardware
    RadioSim(RadioSim),
}

#[derive(clap::Args)]
pub(super) struct RadioSim {
    /// The folder in which the ports radio1, radio2 and so on appear [default: a temporary one]
    dir: Option<PathBuf>,
    /// How many modems
    #[arg(long, visible_alias = "nodes", value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=127))]
    radios: u8,
    /// Their firmware
    #[arg(long, default_value = "rnode", value_parser = ["rnode", "meshtastic"])]
    modem: String,
    /// Offer Meshtastic nodes on loopback sockets, in place of pseudo-terminals
    #[arg(long, conflicts_with = "dir")]
    tcp: bool,
    /// Set Meshtastic nodes up unlike radio-team, as in transport.lora.spreading_factor=11
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::run::assignment)]
    set: Vec<String>,
    /// The share of frames that each receiver misses
    #[arg(long, value_name = "PERCENT", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=100))]
    loss: u8,
    /// Stand the modems in a line, so far apart; at SF8 and 14 dBm they reach 180 m
    #[arg(long, value_name = "METRES")]
    spacing: Option<u32>,
    /// Read `unplug N`, `plug N` and `reset N` from standard input
    #[arg(long)]
    interactive: bool,
    /// Print the ports as JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let Self::RadioSim(command) = self;
        let loader = profiles::named("radio-team")?;
        let loader = loader.set(&format!("transport.lora.modem={}", command.modem));
        let profile = command.set.iter().fold(loader, |loader, it| loader.set(it)).load()?;
        let config = LoraConfig::of(&profile).context("the settings leave no radio")?;
        let possible = !command.tcp || config.modem == ModemKind::Meshtastic;
        ensure!(possible, Usage("--tcp needs --modem meshtastic".into()));
        runtime::block_on(command.serve(config))
    }
}

impl RadioSim {
    async fn serve(self, config: LoraConfig) -> anyhow::Result<()> {
        let stop = process::stop_signal()?;
        let temporary = tempfile::Builder::new().prefix("muster-radios-").tempdir()?;
        let folder = std::path::absolute(self.dir.as_deref().unwrap_or(temporary.path()))?;
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        let bench =
            Bench::open(&config, self.radios.into(), (!self.tcp).then_some(&*folder)).await?;
        bench.air().set_loss(f64::from(self.loss) / 100.0);
        if let Some(spacing) = self.spacing.map(f64::from) {
            let stations = 0..self.radios;
            stations.for_each(|it| bench.air().place(it.into(), f64::from(it) * spacing, 0.0));
        }
        self.announce(&bench)?;
        let mut lines = self.interactive.then(read_lines);
        loop {
            tokio::select! {
                () = stop.cancelled() => return Ok(()),
                () = process::hangup() => return Ok(()),
                Some(line) = async { lines.as_mut()?.recv().await } => {
                    if let Err(error) = obey(&bench, &line).await {
                        output::message(error);
                    }
                }
            }
        }
    }

    fn announce(&self, bench: &Bench) -> anyhow::Result<()> {
        let ports: Vec<_> = bench.radios().iter().map(|radio| radio.port()).collect();
        if self.json {
            output::line(serde_json::json!({ "modem": self.modem, "ports": ports }))?;
        } else {
            ports.iter().try_for_each(output::line)?;
        }
        output::message(format_args!(
            "These modems are EMULATED. Give each node one, as in\n  muster run NODE_DIR \
             --set transport.lora.modem={} --set transport.lora.port={}\nCtrl-C removes them.",
            self.modem, ports[0]
        ));
        Ok(())
    }
}

/// On a thread of its own, because a read of a terminal cannot be cancelled.
fn read_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|it| sender.blocking_send(it))
    });
    lines
}

async fn obey(bench: &Bench, line: &str) -> anyhow::Result<()> {
    let (verb, number) = line.trim().split_once(' ').unwrap_or_default();
    let index = number.trim().parse::<usize>().ok().and_then(|number| number.checked_sub(1));
    match (verb, index.and_then(|index| bench.radios().get(index))) {
        ("unplug", Some(radio)) => radio.unplug().await,
        ("plug", Some(radio)) => radio.plug_in().await?,
        ("reset", Some(radio)) => radio.reset().await,
        _ => bail!("write unplug, plug or reset, and a number from 1 to {}", bench.radios().len()),
    }
    Ok(())
}

//! The story on radios, where airtime matters and a death takes minutes to see.

use std::time::Duration;

use muster_rescue::{Amendment, Triage};
use tokio::time::Instant;

use super::story::{DISPUTED, Story, say, until};
use crate::commands::radio::Bench;
use crate::output::{self, Table};

/// At the default settings a radio reaches the next in the line, and not the one after.
const SPACING_METRES: f64 = 120.0;

impl Story<'_> {
    pub(super) fn line_up(&self, bench: &Bench) -> anyhow::Result<()> {
        for node in self.stage.nodes() {
            bench.air().place(node, node as f64 * SPACING_METRES, 0.0);
        }
        Ok(output::line(format_args!(
            "The radios are EMULATED, in a line, {SPACING_METRES} m apart."
        ))?)
    }

    pub(super) async fn on_the_air(&mut self, bench: &Bench, start: Instant) -> anyhow::Result<()> {
        self.report().await?;
        self.unplug(bench).await?;
        self.chapter("What it cost")?;
        let sent = bench.air().transmissions_since(start);
        let mut table = Table::new(["NODE", "FRAMES", "BYTES ON AIR", "AIRTIME"]);
        for node in self.stage.nodes() {
            let own: Vec<_> = sent.iter().filter(|frame| frame.station == node).collect();
            let bytes: usize = own.iter().map(|frame| frame.bytes.len()).sum();
            let airtime: Duration = own.iter().map(|frame| frame.airtime).sum();
            table.row([&self.name(node), &own.len(), &bytes, &format!("{airtime:.1?}")]);
        }
        say(table)
    }

    async fn unplug(&mut self, bench: &Bench) -> anyhow::Result<()> {
        let last = self.last();
        let (radio, app) = (&bench.radios()[last], self.app(last)?);
        self.chapter(format_args!("{}'s radio is unplugged", self.stage.name(last)))?;
        radio.unplug().await;
        let warning = || app.node.status().warnings.into_iter().find(|it| it.code == "radio-down");
        until("the node misses its radio", || warning().is_some()).await?;
        say(format_args!("It warns: {}", warning().map(|it| it.message).unwrap_or_default()))?;
        for (node, number, triage) in [(0, 3, Triage::Minor), (last, 4, Triage::Immediate)] {
            self.report_on(node, number).await?;
            self.app(node)?.rescue.amend(DISPUTED, Amendment::triage(triage)).await?;
            say(format_args!("{} reassesses {DISPUTED} as {triage}.", self.name(node)))?;
        }
        say(self.overview())?;

        self.chapter("The radio is plugged in again")?;
        radio.plug_in().await?;
        let took = until("the digests agree", || self.agree()).await?;
        say(format_args!("After {took} all nodes hold the same facts."))?;
        say(self.overview())
    }
}

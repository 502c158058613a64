//! Stories in virtual time.

mod chaos;
mod collections;
mod decisions;
#[cfg(feature = "lora")]
mod radio;
mod rescue;
mod seeds;
mod stories;
mod trust;

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{anyhow, bail};
use muster_testkit::story::{Report, Vocabulary};
use serde::Serialize;

use self::seeds::Seeds;
use self::stories::Source;
use crate::output;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Play a built-in story, or your own, on simulated nodes in virtual time
    #[command(after_help = stories::list())]
    Sim(Sim),
}

#[derive(clap::Args)]
pub(super) struct Sim {
    /// A built-in story's name, or a file
    #[arg(value_name = "STORY|FILE", required_unless_present = "lines")]
    story: Option<String>,
    /// The seed of all randomness, or a range such as 1-200
    #[arg(long, value_name = "N", default_value = "1")]
    seed: Seeds,
    /// How many seeds of a range to play at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<std::num::NonZeroUsize>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Print the story instead of playing it
    #[arg(long, conflicts_with = "json")]
    print: bool,
    /// List the lines that a story can use
    #[arg(long, exclusive = true)]
    lines: bool,
    /// The code page of a file that is not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<muster::text::Encoding>,
}

/// The report of one seed.
#[derive(Serialize)]
struct Played {
    story: String,
    #[serde(flatten)]
    report: Report,
    /// The command that plays it again.
    replay: String,
}

/// The report of a range of seeds.
#[derive(Serialize)]
struct Tally {
    ok: bool,
    /// The first.
    seed: u64,
    seeds: usize,
    /// Of all seeds' digests, in order.
    trace_digest: String,
    virtual_seconds: f64,
    failures: Vec<Played>,
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let Self::Sim(command) = self;
        let Some(story) = &command.story else {
            let lines = vocabulary().reference().into_iter();
            let lines: Vec<_> =
                lines.map(|(usage, about)| format!("{usage}\n    {about}")).collect();
            return Ok(output::line(lines.join("\n"))?);
        };
        let source = Source::find(story, command.encoding)?;
        if command.print {
            return Ok(output::line(source.text(command.seed.first()).trim_end())?);
        }
        if !muster_testkit::REPLAY_IS_EXACT {
            output::message(
                "note: replay is not exact, because this build lacks RUSTFLAGS=\"--cfg tokio_unstable\"",
            );
        }
        match command.seed.only() {
            Some(seed) => command.play_one(&source, seed),
            None => command.play_range(&source),
        }
    }
}

impl Sim {
    fn play_one(&self, source: &Source, seed: u64) -> anyhow::Result<()> {
        let played = play(source, seed)?;
        if self.json {
            output::json(&played)?;
        } else {
            played.report.to_string().lines().map(output::plain).try_for_each(output::line)?;
        }
        if !played.report.ok {
            bail!("a check failed; replay it with: {}", played.replay);
        }
        Ok(())
    }

    fn play_range(&self, source: &Source) -> anyhow::Result<()> {
        let outcomes = self.seed.play(self.jobs, |seed| {
            let played = play(source, seed)?;
            for check in played.report.checks.iter().filter(|check| !check.ok) {
                output::message(format_args!("{}: {}", played.replay, output::plain(check)));
            }
            let Report { ok, virtual_seconds, ref trace_digest, .. } = played.report;
            Ok((virtual_seconds, trace_digest.clone(), (!ok).then_some(played)))
        })?;
        let digests: String = outcomes.iter().map(|(_, digest, _)| &**digest).collect();
        let tally = Tally {
            ok: outcomes.iter().all(|(.., failure)| failure.is_none()),
            seed: self.seed.first(),
            seeds: outcomes.len(),
            trace_digest: blake3::hash(digests.as_bytes()).to_hex()[..32].to_owned(),
            virtual_seconds: outcomes.iter().map(|(seconds, ..)| seconds).sum(),
            failures: outcomes.into_iter().filter_map(|(.., failure)| failure).collect(),
        };
        if self.json {
            output::json(&tally)?;
        } else {
            let Tally { seeds, virtual_seconds, trace_digest, .. } = &tally;
            let passed = seeds - tally.failures.len();
            output::line(format_args!(
                "{passed} of {seeds} seeds passed: {virtual_seconds:.0} simulated seconds, trace {trace_digest}"
            ))?;
        }
        match tally.failures.first() {
            Some(first) => bail!("a seed failed; replay the first with: {}", first.replay),
            None => Ok(()),
        }
    }
}

/// The testkit's lines, and those of the application and plugins.
fn vocabulary() -> Vocabulary {
    let topics = [
        rescue::add,
        collections::add,
        decisions::add,
        #[cfg(feature = "lora")]
        radio::add,
        trust::add,
    ];
    topics.into_iter().fold(Vocabulary::new(crate::loader()), |vocabulary, add| add(vocabulary))
}

fn play(source: &Source, seed: u64) -> anyhow::Result<Played> {
    let (story, replay) = (source.parse(seed, &vocabulary())?, source.replay(seed));
    let report = catch_unwind(AssertUnwindSafe(|| story.run(seed)))
        .map_err(|_| anyhow!("the simulation panicked; replay it with: {replay}"))?;
    Ok(Played { story: source.name().to_owned(), report, replay })
}

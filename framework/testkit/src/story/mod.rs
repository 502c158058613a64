//! Stories: short texts that say which nodes run, what befalls them and what must hold.
//!
//! ```text
//! profile building-floor
//! nodes 3
//! at 2s split n1 | n2-n3
//! write n1 door open
//! at 10s heal
//! expect value door open within 5s
//! ```
//!
//! A [`Vocabulary`] holds the lines that a story may use, and an application can add its own.

mod cast;
mod chaos;
mod ending;
mod nodes;
mod report;
mod script;
mod stage;
mod verbs;
mod vocabulary;
mod words;

use std::path::Path;

use cast::Cast;
pub use chaos::Chaos;
pub use nodes::Nodes;
pub use report::{Check, LinkReport, PathReport, Report};
use script::Script;
pub use stage::Stage;
pub use vocabulary::{Preparation, Probe, Step, Vocabulary};
pub use words::Words;

/// A story that has been read and found sound.
pub struct Story {
    cast: Cast,
    script: Script,
}

/// What is wrong with a story.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
#[non_exhaustive]
pub struct Mistake {
    /// The line, counted from 1.
    pub line: usize,
    /// The cause.
    pub message: String,
}

impl Story {
    /// Reads a story, or lists all its mistakes. The files that it names are in `folder`.
    pub fn parse(text: &str, folder: &Path, vocabulary: &Vocabulary) -> Result<Self, Vec<Mistake>> {
        let text = text.replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
        let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let (header, body): (Vec<_>, Vec<_>) =
            lines.partition(|(_, line)| Cast::reads(line, vocabulary));
        let mut mistakes = Vec::new();
        let cast = Cast::parse(&header, folder, vocabulary, &mut mistakes);
        let script = Script::parse(&body, cast.scope.clone(), vocabulary, &mut mistakes);
        if let Some((first_event, _)) = body.first() {
            mistakes.extend(header.iter().filter(|(line, _)| line > first_event).map(
                |(line, _)| {
                    let message =
                        format!("this must come before the first event, on line {first_event}");
                    Mistake { line: *line, message }
                },
            ));
        }
        mistakes.sort_by_key(|mistake| mistake.line);
        if mistakes.is_empty() { Ok(Self { cast, script }) } else { Err(mistakes) }
    }

    /// Plays the story, mends all that it broke, and runs the standing checks.
    ///
    /// # Panics
    ///
    /// If it is called from within a tokio runtime.
    pub fn run(&self, seed: u64) -> Report {
        crate::simulate(seed, async |sim| {
            let stage = self.cast.stage(&sim, self.script.vocabulary());
            if let Err(error) = stage.start(&stage.cluster().numbers()).await {
                stage.judge("the nodes start", Err(error));
                return stage.report();
            }
            self.script.play(&stage).await;
            ending::play(&stage, &self.cast.skipped, self.script.vocabulary()).await
        })
    }
}

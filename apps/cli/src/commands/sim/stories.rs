//! Where a story's text comes from.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use muster::text::{self, Encoding};
use muster_testkit::story::{Story, Vocabulary};

use crate::output;

/// Each begins with a comment of one line that says what it shows.
const BUILT_IN: &[(&str, &str)] = &[
    ("building-floor", include_str!("../../../stories/building-floor.story")),
    ("convoy", include_str!("../../../stories/convoy.story")),
    ("disaster-site", include_str!("../../../stories/disaster-site.story")),
    ("field-notes", include_str!("../../../stories/field-notes.story")),
    ("sensor-mesh", include_str!("../../../stories/sensor-mesh.story")),
    ("swarm", include_str!("../../../stories/swarm.story")),
    ("urban-search", include_str!("../../../stories/urban-search.story")),
    ("warehouse", include_str!("../../../stories/warehouse.story")),
];
const CHAOS: &str = "chaos";
const FILE_BYTES_MAX: u64 = 16 << 20;
const MISTAKES_SHOWN_MAX: usize = 20;

pub(super) struct Source {
    name: String,
    encoding: Option<Encoding>,
    /// Chaos has none, because each seed writes its own.
    text: Option<String>,
}

impl Source {
    pub(super) fn find(name: &str, encoding: Option<Encoding>) -> anyhow::Result<Self> {
        let text = match BUILT_IN.iter().find(|(built_in, _)| *built_in == name) {
            Some((_, text)) => Some(text.to_string()),
            None if name == CHAOS => None,
            None => Some(read(name, encoding)?),
        };
        Ok(Self { name: name.into(), encoding, text })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn text(&self, seed: u64) -> Cow<'_, str> {
        self.text.as_deref().map_or_else(|| super::chaos::write(seed).into(), Cow::from)
    }

    pub(super) fn parse(&self, seed: u64, vocabulary: &Vocabulary) -> anyhow::Result<Story> {
        let folder = Path::new(&self.name).parent().unwrap_or(Path::new(""));
        Story::parse(&self.text(seed), folder, vocabulary).map_err(|mistakes| {
            let shown = mistakes.iter().take(MISTAKES_SHOWN_MAX).map(output::plain);
            let shown: String = shown.map(|mistake| format!("\n  {mistake}")).collect();
            let count = match mistakes.len() {
                1 => "a mistake".to_owned(),
                count => format!("{count} mistakes"),
            };
            anyhow!(
                "{} has {count}:{shown}\n`muster sim --lines` lists what a story can say",
                self.name
            )
        })
    }

    /// The command that plays one seed.
    pub(super) fn replay(&self, seed: u64) -> String {
        let is_plain = self.name.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c));
        let quoted = format!("'{}'", self.name.replace('\'', r"'\''"));
        let encoding = self.encoding.map(|name| format!(" --encoding {name}")).unwrap_or_default();
        format!(
            "muster sim {} --seed {seed}{encoding}",
            if is_plain { &self.name } else { &quoted }
        )
    }
}

/// The built-in stories, for the command's help.
pub(super) fn list() -> String {
    let mut table = output::Table::default();
    for (name, text) in BUILT_IN {
        let about = text.lines().next().unwrap_or_default().trim_start_matches("# ");
        table.row([&format!("  {name}"), &about]);
    }
    table.row([&format!("  {CHAOS}"), &"The seed draws the nodes, topology, workload and faults."]);
    format!("Built-in stories:\n{table}")
}

fn read(path: &str, encoding: Option<Encoding>) -> anyhow::Result<String> {
    if !Path::new(path).exists() {
        let names: Vec<_> = BUILT_IN.iter().map(|(name, _)| *name).chain([CHAOS]).collect();
        match text::nearest(path, names.iter().copied()) {
            Some(near) => bail!("{path} is no file and no built-in story; did you mean {near}?"),
            None => bail!("{path} is no file and no built-in story ({})", names.join(", ")),
        }
    }
    let mut bytes = Vec::new();
    (std::fs::File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)))
    .with_context(|| format!("cannot read {path}"))?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        bail!("{path} is over the limit of {} MiB for a story", FILE_BYTES_MAX >> 20);
    }
    text::decode(&bytes, encoding).map_err(|error| match error {
        text::TextError::CodePage { .. } => {
            anyhow!("cannot read {path}: {error}; save it as UTF-8, or give --encoding")
        }
        _ => anyhow!("cannot read {path}: {error}"),
    })
}

//! The lines before the first event: which nodes run, and with what profile.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use muster::Profile;
use muster::identity::{Role, Roster, Tier};
use muster::profile::{Loader, Problems};

use super::nodes::Scope;
use super::vocabulary::{Phrase, name};
use super::{Mistake, Preparation, Stage, Vocabulary, Words, ending};
use crate::{Cluster, Sim};

pub(super) const LINES: &[(&str, &str)] = &[
    ("nodes COUNT", "Runs nodes n1 to nCOUNT."),
    ("regions COUNT", "Parts the nodes into consecutive runs, r1 to rCOUNT."),
    ("profile NAME|FILE.toml", "Chooses a built-in profile, or a file beside the story."),
    ("set KEY=VALUE", "Changes one setting of the profile."),
    ("role resident|passing", "Sets the role in the nodes' certificates."),
    ("tier node|cluster|fleet|command", "Sets the authority in the nodes' certificates."),
    ("for NODES LINE", "Limits a profile, set, role or tier line to some nodes."),
    ("patience TIME", "Sets how long the standing checks wait: a minute, or more on slow links."),
    ("skip idle|panics", "Leaves out a standing check."),
];

#[derive(Default)]
pub(super) struct Cast {
    pub(super) scope: Scope,
    pub(super) skipped: BTreeSet<ending::Optional>,
    patience: Option<Duration>,
    preparations: Vec<Preparation>,
    layers: Vec<Layer>,
    roles: BTreeMap<usize, Role>,
    tiers: BTreeMap<usize, Tier>,
    /// Each node's, in order.
    profiles: Vec<Profile>,
}

/// A `profile` or `set` line.
struct Layer {
    line: usize,
    nodes: Vec<usize>,
    is_profile: bool,
    text: String,
}

impl Cast {
    pub(super) fn reads(line: &str, vocabulary: &Vocabulary) -> bool {
        let settings = vocabulary.settings.iter().map(|setting| setting.usage);
        let mut names = LINES.iter().map(|(usage, _)| *usage).chain(settings).map(name);
        let line = format!("{} ", line.replace('\t', " ").to_lowercase());
        names.any(|name| line.strip_prefix(name).is_some_and(|rest| rest.starts_with(' ')))
    }

    pub(super) fn parse(
        lines: &[(usize, &str)],
        folder: &Path,
        vocabulary: &Vocabulary,
        mistakes: &mut Vec<Mistake>,
    ) -> Self {
        let mut cast = Self::default();
        cast.scope.regions = 1;
        // The other lines speak of nodes and regions, so these two go first.
        let mut lines = lines.to_vec();
        let rank = |text: &str| {
            ["nodes", "regions", ""].map(|first| !text.to_lowercase().starts_with(first))
        };
        lines.sort_by_key(|(_, text)| rank(text));
        for (line, text) in lines {
            if let Err(message) = cast.read(line, text, vocabulary) {
                mistakes.push(Mistake { line, message });
            }
        }
        if mistakes.is_empty() {
            mistakes.extend(
                cast.load_profiles(folder, &vocabulary.profiles).err().into_iter().flatten(),
            );
        }
        if cast.scope.nodes == 0 {
            // Every line that names a node would be a mistake too.
            cast.scope.nodes = Roster::NODES_MAX;
        }
        cast
    }

    /// Builds the cluster, with every host off.
    pub(super) fn stage(&self, sim: &Sim, vocabulary: &Vocabulary) -> Stage {
        let hosts = sim.hosts_with(self.scope.nodes, |subject| {
            let number = usize::from(subject.id.0);
            subject.region = format!("r{}", self.scope.region(number));
            subject.role = self.roles.get(&number).copied().unwrap_or(subject.role);
            subject.tier = self.tiers.get(&number).copied().unwrap_or(subject.tier);
        });
        let mut builder = Cluster::builder(hosts, Profile::default());
        for (number, profile) in (1..).zip(&self.profiles) {
            builder = builder.profile_of(number, profile.clone());
        }
        for Preparation(prepare) in vocabulary.preparations.iter().chain(&self.preparations) {
            builder = prepare(sim, builder);
        }
        Stage::new(builder.build(), self.patience)
    }

    fn read(&mut self, line: usize, text: &str, vocabulary: &Vocabulary) -> Result<(), String> {
        let scope = self.scope.clone();
        let mut words = Words::new(text, &scope)?;
        if let Some(setting) = Phrase::find(&vocabulary.settings, &words) {
            self.preparations.push(setting.read(&mut words)?);
        } else if words.keyword("nodes") {
            self.scope.nodes = count(&mut words, Roster::NODES_MAX)?;
        } else if words.keyword("regions") {
            self.scope.regions = count(&mut words, scope.nodes.max(1))?;
        } else if words.keyword("patience") {
            self.patience = Some(words.duration()?.max(Duration::from_secs(1)));
        } else if words.keyword("skip") {
            use ending::Optional::{Idle, Panics};
            self.skipped.insert(words.choice(&[("idle", Idle), ("panics", Panics)])?);
        } else {
            return self.read_for_nodes(line, text, &mut words);
        }
        words.finish()
    }

    fn read_for_nodes(
        &mut self,
        line: usize,
        text: &str,
        words: &mut Words<'_>,
    ) -> Result<(), String> {
        let limited = words.keyword("for");
        let nodes =
            if limited { words.nodes()?.fixed()? } else { (1..=self.scope.nodes).collect() };
        if words.keyword("set") {
            // The value is TOML, with quotes of its own.
            let text = after_words(text, if limited { 3 } else { 1 });
            let text = text.split(" # ").next().unwrap_or_default().trim().to_owned();
            self.layers.push(Layer { line, nodes, is_profile: false, text });
            return Ok(());
        } else if words.keyword("profile") {
            let text = words.word("the profile's name")?;
            self.layers.push(Layer { line, nodes, is_profile: true, text });
        } else if words.keyword("role") {
            let role = words.choice(&[("resident", Role::Resident), ("passing", Role::Passing)])?;
            self.roles.extend(nodes.into_iter().map(|node| (node, role)));
        } else if words.keyword("tier") {
            use Tier::{Cluster, Command, Fleet, Node};
            let tiers =
                [("node", Node), ("cluster", Cluster), ("fleet", Fleet), ("command", Command)];
            let tier = words.choice(&tiers)?;
            self.tiers.extend(nodes.into_iter().map(|node| (node, tier)));
        } else {
            return Err("`for NODES` goes before profile, set, role or tier".into());
        }
        words.finish()
    }

    fn load_profiles(&mut self, folder: &Path, loader: &Loader) -> Result<(), Vec<Mistake>> {
        let lacks =
            |what: String| vec![Mistake { line: 1, message: format!("the story lacks {what}") }];
        if self.scope.nodes == 0 {
            return Err(lacks("a line like `nodes 3`".into()));
        }
        let mut loaded = BTreeMap::<Vec<usize>, Profile>::new();
        for node in 1..=self.scope.nodes {
            let own = self.layers.iter().filter(|layer| layer.nodes.contains(&node));
            let (profiles, settings): (Vec<_>, Vec<_>) = own.partition(|layer| layer.is_profile);
            let base =
                profiles.last().ok_or_else(|| lacks(format!("a `profile` line for n{node}")))?;
            let layers: Vec<_> = [*base].into_iter().chain(settings).collect();
            let lines: Vec<_> = layers.iter().map(|layer| layer.line).collect();
            if !loaded.contains_key(&lines) {
                let loader = loader.clone().nodes(self.scope.nodes).complete();
                let loader = layers.iter().fold(loader, |loader, layer| layer.add(loader, folder));
                loaded
                    .insert(lines.clone(), loader.load().map_err(|found| blame(&found, &layers))?);
            }
            self.profiles.push(loaded[&lines].clone());
        }
        Ok(())
    }
}

impl Layer {
    fn add(&self, loader: Loader, folder: &Path) -> Loader {
        if !self.is_profile {
            loader.set(&self.text)
        } else if self.text.to_lowercase().ends_with(".toml") {
            loader.file(&folder.join(&self.text))
        } else {
            loader.text("the story", &format!("extends = {}", toml::Value::from(&*self.text)))
        }
    }
}

/// Lays each problem at the last `set` line that touches its key, or else at the `profile` line.
fn blame(problems: &Problems, layers: &[&Layer]) -> Vec<Mistake> {
    let mistakes = problems.iter().map(|problem| {
        let touches = |layer: &&&Layer| {
            let key = layer.text.split('=').next().unwrap_or_default().trim();
            !problem.key.is_empty()
                && (key.starts_with(&problem.key) || problem.key.starts_with(key))
        };
        let (line, place) = match layers[1..].iter().rfind(touches) {
            Some(layer) => (layer.line, problem.key.clone()),
            None => (layers[0].line, format!("{} in {}", problem.key, problem.origin)),
        };
        Mistake { line, message: format!("{}: {}; {}", place.trim(), problem.what, problem.remedy) }
    });
    mistakes.collect()
}

fn count(words: &mut Words<'_>, most: usize) -> Result<usize, String> {
    let count = words.parse("a count")?;
    (1..=most)
        .contains(&count)
        .then_some(count)
        .ok_or(format!("the count must be from 1 to {most}"))
}

fn after_words(text: &str, words: usize) -> &str {
    (0..words)
        .fold(text, |rest, _| rest.trim_start_matches(|c: char| !c.is_whitespace()).trim_start())
}

use std::sync::Arc;

use futures::future::BoxFuture;
use muster::profile::Loader;

use super::{Stage, Words, verbs};
use crate::check::Verdict;
use crate::{ClusterBuilder, Sim};

/// The lines that stories may use. Clones are cheap.
///
/// Each is added with its usage, such as `crash NODES`, whose leading lower-case words are its
/// name, and with a function that reads the rest of the line.
#[derive(Clone)]
pub struct Vocabulary {
    pub(super) profiles: Loader,
    pub(super) settings: Vec<Phrase<Preparation>>,
    pub(super) events: Vec<Phrase<Step>>,
    pub(super) expectations: Vec<Phrase<Probe>>,
    pub(super) preparations: Vec<Preparation>,
    pub(super) checks: Vec<(&'static str, Judge)>,
}

/// What an event does. An error fails the story, unless the line begins with `try`.
pub struct Step(pub(super) Box<dyn FnOnce(Stage) -> BoxFuture<'static, Result<(), String>> + Send>);

/// Looks at some running nodes, and says what is amiss unless an expectation holds on them.
pub struct Probe(pub(super) Box<Look>);
type Look = dyn Fn(&Stage, &[usize]) -> Result<(), String> + Send + Sync;

/// Changes the cluster before it starts.
#[derive(Clone)]
pub struct Preparation(pub(super) Arc<Prepare>);
type Prepare = dyn Fn(&Sim, ClusterBuilder) -> ClusterBuilder + Send + Sync;

pub(super) type Judge = fn(&Stage) -> Verdict;
type Reader<T> = fn(&mut Words<'_>) -> Result<T, String>;

pub(super) struct Phrase<T> {
    pub(super) usage: &'static str,
    pub(super) about: &'static str,
    read: Reader<T>,
}

impl Vocabulary {
    /// The built-in lines, for stories that start from the built-in profiles of `profiles`.
    pub fn new(profiles: Loader) -> Self {
        let (settings, events, expectations, preparations, checks) = Default::default();
        verbs::add(Self { profiles, settings, events, expectations, preparations, checks })
    }

    /// Adds a line that goes before the first event.
    #[must_use]
    pub fn setting(
        mut self,
        usage: &'static str,
        about: &'static str,
        read: Reader<Preparation>,
    ) -> Self {
        self.settings.push(Phrase { usage, about, read });
        self
    }

    /// Adds an event.
    #[must_use]
    pub fn event(mut self, usage: &'static str, about: &'static str, read: Reader<Step>) -> Self {
        self.events.push(Phrase { usage, about, read });
        self
    }

    /// Adds what can follow `expect`. The story reads `on NODES` and `within TIME` by itself.
    #[must_use]
    pub fn expectation(
        mut self,
        usage: &'static str,
        about: &'static str,
        read: Reader<Probe>,
    ) -> Self {
        self.expectations.push(Phrase { usage, about, read });
        self
    }

    /// Prepares the cluster of every story, for example to run an application.
    #[must_use]
    pub fn prepare(
        mut self,
        prepare: impl Fn(&Sim, ClusterBuilder) -> ClusterBuilder + Send + Sync + 'static,
    ) -> Self {
        self.preparations.push(Preparation::new(prepare));
        self
    }

    /// Adds a check that must come to pass at the end of every story, once all nodes run and agree.
    #[must_use]
    pub fn check(mut self, name: &'static str, check: Judge) -> Self {
        self.checks.push((name, check));
        self
    }

    /// The usage and meaning of every line.
    pub fn reference(&self) -> Vec<(String, &'static str)> {
        fn rows<'a, T>(
            prefix: &'a str,
            phrases: &'a [Phrase<T>],
        ) -> impl Iterator<Item = (String, &'static str)> + 'a {
            phrases.iter().map(move |phrase| (format!("{prefix}{}", phrase.usage), phrase.about))
        }
        let fixed = |(usage, about): &(&str, &'static str)| (usage.to_string(), *about);
        (super::cast::LINES.iter().map(fixed))
            .chain(rows("", &self.settings))
            .chain(super::script::LINES.iter().map(fixed))
            .chain(rows("", &self.events))
            .chain(rows("expect ", &self.expectations))
            .collect()
    }
}

impl Step {
    /// An event that takes time.
    pub fn new<F>(act: impl FnOnce(Stage) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        Self(Box::new(|stage| Box::pin(act(stage))))
    }

    /// An event that takes none.
    pub fn instant(act: impl FnOnce(&Stage) -> Result<(), String> + Send + 'static) -> Self {
        Self::new(|stage| async move { act(&stage) })
    }
}

impl Probe {
    /// An expectation of the nodes together.
    pub fn new(
        look: impl Fn(&Stage, &[usize]) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        Self(Box::new(look))
    }

    /// An expectation of each node alone. The node's name is put before what is amiss.
    pub fn each(
        look: impl Fn(&Stage, usize) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        Self::new(move |stage, nodes| {
            nodes.iter().try_for_each(|&n| look(stage, n).map_err(|amiss| format!("n{n} {amiss}")))
        })
    }
}

impl Preparation {
    /// Wraps the change.
    pub fn new(
        prepare: impl Fn(&Sim, ClusterBuilder) -> ClusterBuilder + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(prepare))
    }
}

impl<T> Phrase<T> {
    /// The phrase with the longest name that `words` begin with.
    pub(super) fn find<'a>(phrases: &'a [Self], words: &Words<'_>) -> Option<&'a Self> {
        let matching = phrases.iter().filter(|phrase| words.starts_with(name(phrase.usage)));
        matching.max_by_key(|phrase| name(phrase.usage).len())
    }

    /// Reads a line that begins with this phrase's name, to its end.
    pub(super) fn read(&self, words: &mut Words<'_>) -> Result<T, String> {
        words.keyword(name(self.usage));
        let read = (self.read)(words).and_then(|read| words.finish().map(|()| read));
        read.map_err(|mistake| format!("{mistake} (write: {})", self.usage))
    }
}

impl<T> Clone for Phrase<T> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

/// The leading lower-case words of a usage.
pub(super) fn name(usage: &str) -> &str {
    let plain = |word: &&str| word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
    let length: usize = usage.split(' ').take_while(plain).map(|word| word.len() + 1).sum();
    &usage[..length.saturating_sub(1)]
}

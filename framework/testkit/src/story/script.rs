//! The events and expectations of a story, and how they are played.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::nodes::Scope;
use super::report::after;
use super::vocabulary::{Phrase, name};
use super::{Mistake, Nodes, Probe, Stage, Step, Vocabulary, Words};

pub(super) const LINES: &[(&str, &str)] = &[
    ("at TIME [LINE]", "Waits until this long after the start, unless that has passed."),
    ("every TIME for TIME LINE", "Repeats a line in the background, counting from 1 in its {i}."),
    ("try LINE", "Goes on even if the line fails."),
    ("let NAME NODES", "Gives a name to the nodes that a list means just now."),
    ("expect WHAT [on NODES] [within TIME]", "Waits for something to hold on all running nodes."),
];

/// The most repetitions of one line.
const REPETITIONS_MAX: u128 = 1_000_000;

/// Steps run once, so the script keeps text and reads a line each time that it plays it.
#[derive(Clone)]
pub(super) struct Script(Arc<Shared>);

struct Shared {
    lines: Vec<(usize, String)>,
    scope: Scope,
    vocabulary: Vocabulary,
}

struct Line {
    at: Option<Duration>,
    /// The period and the number of repetitions.
    every: Option<(Duration, u32)>,
    may_fail: bool,
    action: Action,
}

enum Action {
    Nothing,
    Name(String, Nodes),
    Event(Step),
    Expect { probe: Probe, on: Nodes, within: Duration },
}

impl Script {
    pub(super) fn parse(
        lines: &[(usize, &str)],
        mut scope: Scope,
        vocabulary: &Vocabulary,
        mistakes: &mut Vec<Mistake>,
    ) -> Self {
        let mut latest = Duration::ZERO;
        for &(line, text) in lines {
            match Line::parse(text, 1, &scope, vocabulary) {
                Ok(Line { at: Some(at), .. }) if at < latest => {
                    let message = format!("an earlier line is already at {latest:?}");
                    mistakes.push(Mistake { line, message });
                }
                Ok(Line { at, action, .. }) => {
                    latest = at.unwrap_or(latest);
                    if let Action::Name(name, _) = action {
                        scope.names.insert(name);
                    }
                }
                Err(message) => mistakes.push(Mistake { line, message }),
            }
        }
        let lines = lines.iter().map(|(line, text)| (*line, text.to_string())).collect();
        Self(Arc::new(Shared { lines, scope, vocabulary: vocabulary.clone() }))
    }

    pub(super) fn vocabulary(&self) -> &Vocabulary {
        &self.0.vocabulary
    }

    /// Plays every line in order, and waits for those that repeat.
    pub(super) async fn play(&self, stage: &Stage) {
        let start = Instant::now();
        let mut background = JoinSet::new();
        for index in 0..self.0.lines.len() {
            let Line { at, every, .. } = self.line(index, 1).expect("the line was read before");
            if let Some(at) = at {
                tokio::time::sleep_until(start + at).await;
            }
            let (script, stage) = (self.clone(), stage.clone());
            match every {
                Some(every) => drop(background.spawn(script.repeat(index, every, stage))),
                None => script.perform(index, 1, stage).await,
            }
        }
        background.join_all().await;
    }

    async fn repeat(self, index: usize, (period, times): (Duration, u32), stage: Stage) {
        let start = Instant::now();
        let mut running = JoinSet::new();
        for round in 0..times {
            tokio::time::sleep_until(start + period * round).await;
            running.spawn(self.clone().perform(index, round + 1, stage.clone()));
        }
        running.join_all().await;
    }

    async fn perform(self, index: usize, round: u32, stage: Stage) {
        let (number, text) = &self.0.lines[index];
        let Line { action, may_fail, .. } = match self.line(index, round) {
            Ok(line) => line,
            Err(mistake) => return stage.judge_line(*number, text, Err(mistake)),
        };
        tracing::info!(line = number, "{text}");
        let outcome = match action {
            Action::Nothing => Ok(None),
            Action::Name(name, nodes) => {
                nodes.resolve(&stage).map(|nodes| stage.name(name, nodes)).map(|()| None)
            }
            Action::Event(Step(step)) => step(stage.clone()).await.map(|()| None),
            Action::Expect { probe, on, within } => {
                expect(&stage, probe, on, within).await.map(Some)
            }
        };
        match outcome {
            Ok(Some(waited)) => stage.judge_line(*number, text, Ok(after(waited))),
            Err(error) if !may_fail => {
                let error = format!("{error}, at {:.3} s", stage.sim().elapsed().as_secs_f64());
                stage.judge_line(*number, text, Err(error));
            }
            _ => {}
        }
    }

    fn line(&self, index: usize, round: u32) -> Result<Line, String> {
        Line::parse(&self.0.lines[index].1, round, &self.0.scope, self.vocabulary())
    }
}

async fn expect(
    stage: &Stage,
    probe: Probe,
    on: Nodes,
    within: Duration,
) -> Result<Duration, String> {
    let nodes = on.resolve(stage)?;
    let look = || {
        nodes.iter().try_for_each(|number| stage.node(*number).map(drop))?;
        (probe.0)(stage, &nodes)
    };
    stage.eventually(within, look).await.map(|((), waited)| waited)
}

impl Line {
    fn parse(
        text: &str,
        round: u32,
        scope: &Scope,
        vocabulary: &Vocabulary,
    ) -> Result<Self, String> {
        let words = &mut Words::new(&text.replace("{i}", &round.to_string()), scope)?;
        let at = words.keyword("at").then(|| words.duration()).transpose()?;
        let every = words.keyword("every").then(|| repetitions(words)).transpose()?;
        let may_fail = words.keyword("try");
        let action = match at.is_some() && every.is_none() && words.is_empty() {
            true => Action::Nothing,
            false => Action::parse(words, scope, vocabulary)?,
        };
        Ok(Self { at, every, may_fail, action })
    }
}

impl Action {
    fn parse(
        words: &mut Words<'_>,
        scope: &Scope,
        vocabulary: &Vocabulary,
    ) -> Result<Self, String> {
        if let Some(event) = Phrase::find(&vocabulary.events, words) {
            return event.read(words).map(Self::Event);
        }
        if words.keyword("let") {
            let name = words.word("a name")?.to_lowercase();
            let unnamed = Scope { names: Default::default(), ..scope.clone() };
            if !name.chars().all(char::is_alphabetic) || Nodes::parse(&name, &unnamed).is_ok() {
                return Err(format!("{name:?} is taken, or is not made of letters alone"));
            }
            let nodes = words.nodes()?;
            return words.finish().map(|()| Self::Name(name, nodes));
        }
        if !words.keyword("expect") {
            let usages = vocabulary.reference();
            return Err(unknown(words, "an event", usages.iter().map(|(usage, _)| &**usage)));
        }
        let within = words.clause("within", Words::duration)?.unwrap_or_default();
        let on = words.clause("on", Words::nodes)?.unwrap_or_else(Nodes::running);
        let usages = vocabulary.expectations.iter().map(|phrase| phrase.usage);
        match Phrase::find(&vocabulary.expectations, words) {
            Some(phrase) => Ok(Self::Expect { probe: phrase.read(words)?, on, within }),
            None => Err(unknown(words, "something to expect", usages)),
        }
    }
}

fn repetitions(words: &mut Words<'_>) -> Result<(Duration, u32), String> {
    let period = words.duration()?.max(Duration::from_millis(1));
    if !words.keyword("for") {
        return Err("write: every TIME for TIME LINE".into());
    }
    let times = words.duration()?.as_nanos().div_ceil(period.as_nanos());
    if times > REPETITIONS_MAX {
        return Err(format!("a line can repeat {REPETITIONS_MAX} times at most, not {times}"));
    }
    Ok((period, times as u32))
}

fn unknown<'a>(words: &mut Words<'_>, what: &str, usages: impl Iterator<Item = &'a str>) -> String {
    let word = match words.word(what) {
        Ok(word) => word,
        Err(missing) => return missing,
    };
    let first = |usage: &'a str| name(usage).split(' ').next().unwrap_or_default();
    let usages: Vec<_> = usages.collect();
    let nearest = muster::text::nearest(&word, usages.iter().copied().map(first));
    match usages.into_iter().find(|usage| Some(first(usage)) == nearest) {
        Some(usage) => format!("{word:?} is not {what} as it stands; did you mean `{usage}`?"),
        None => format!("{word:?} is not {what}"),
    }
}

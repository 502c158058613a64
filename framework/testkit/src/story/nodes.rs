use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rand::seq::IndexedRandom;

use super::Stage;

/// A list of nodes in a story. Who is meant can depend on the moment, as with `leader`.
#[derive(Debug, Clone)]
pub struct Nodes(Vec<(Sign, Term)>);

#[derive(Debug, Clone, Copy)]
enum Sign {
    With,
    Without,
}

#[derive(Debug, Clone)]
enum Term {
    Range(RangeInclusive<usize>),
    Named(String),
    Running,
    /// One node out of those of another term.
    Pick(Pick, Box<Term>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Pick {
    Leader,
    Follower,
    Any,
}

/// The names that a line can use.
#[derive(Debug, Clone, Default)]
pub(super) struct Scope {
    pub(super) nodes: usize,
    pub(super) regions: usize,
    pub(super) names: BTreeSet<String>,
}

impl Nodes {
    /// The hosts' numbers, in order. It is an error if there are none.
    pub fn resolve(&self, stage: &Stage) -> Result<Vec<usize>, String> {
        let numbers = self.combine(|term| term.resolve(stage))?;
        if numbers.is_empty() { Err("the list leaves no node".into()) } else { Ok(numbers) }
    }

    /// The one host's number. It is an error if there are several.
    pub fn one(&self, stage: &Stage) -> Result<usize, String> {
        match self.resolve(stage)?[..] {
            [number] => Ok(number),
            ref several => Err(format!("one node is needed here, not {}", several.len())),
        }
    }

    /// The hosts' numbers, for a line that is read before any node runs.
    pub fn fixed(&self) -> Result<Vec<usize>, String> {
        self.combine(|term| match term {
            Term::Range(range) => Ok(range.clone().collect()),
            _ => Err("before the first event, nodes go by number or region".into()),
        })
    }

    pub(super) fn running() -> Self {
        Self(vec![(Sign::With, Term::Running)])
    }

    pub(super) fn parse(word: &str, scope: &Scope) -> Result<Self, String> {
        let signed = |term: &str| match term.strip_prefix('!') {
            Some(term) => Ok((Sign::Without, Term::parse(term, scope)?)),
            None => Ok((Sign::With, Term::parse(term, scope)?)),
        };
        word.to_lowercase().split(',').map(signed).collect::<Result<_, String>>().map(Self)
    }

    fn combine(
        &self,
        resolve: impl Fn(&Term) -> Result<Vec<usize>, String>,
    ) -> Result<Vec<usize>, String> {
        let mut numbers = BTreeSet::new();
        for (sign, term) in &self.0 {
            let named = resolve(term)?;
            match sign {
                Sign::With => numbers.extend(named),
                Sign::Without => numbers.retain(|number| !named.contains(number)),
            }
        }
        Ok(numbers.into_iter().collect())
    }
}

impl Term {
    fn parse(term: &str, scope: &Scope) -> Result<Self, String> {
        let (head, among) = term.split_once(':').unwrap_or((term, "all"));
        let pick = match head {
            "leader" => Pick::Leader,
            "follower" => Pick::Follower,
            "any" => Pick::Any,
            _ => return Self::parse_plain(term, scope),
        };
        Ok(Self::Pick(pick, Box::new(Self::parse_plain(among, scope)?)))
    }

    fn parse_plain(term: &str, scope: &Scope) -> Result<Self, String> {
        let (first, last) = term.split_once('-').unwrap_or((term, term));
        let span = |letter: char| {
            let first: usize = first.strip_prefix(letter)?.parse().ok()?;
            Some((first, last.strip_prefix(letter).unwrap_or(last).parse::<usize>().ok()?))
        };
        let within =
            |(first, last), count, letter| match 1 <= first && first <= last && last <= count {
                true => Ok((first, last)),
                false => Err(format!("{term} is not a run within {letter}1-{letter}{count}")),
            };
        if let Some(span) = span('n') {
            return within(span, scope.nodes, 'n').map(|(first, last)| Self::Range(first..=last));
        }
        if let Some(span) = span('r') {
            let (first, last) = within(span, scope.regions, 'r')?;
            let before = |region| (1..=scope.nodes).filter(|n| scope.region(*n) < region).count();
            return Ok(Self::Range(before(first) + 1..=before(last + 1)));
        }
        match term {
            "all" => Ok(Self::Range(1..=scope.nodes)),
            "running" => Ok(Self::Running),
            name if scope.names.contains(name) => Ok(Self::Named(name.into())),
            _ => Err(format!(
                "{term:?} names no node; lists look like n1, n2-n4,n7 or all,!leader, without spaces"
            )),
        }
    }

    fn resolve(&self, stage: &Stage) -> Result<Vec<usize>, String> {
        let (pick, among) = match self {
            Self::Range(range) => return Ok(range.clone().collect()),
            Self::Named(name) => return stage.named(name),
            Self::Running => return Ok(stage.cluster().running()),
            Self::Pick(pick, among) => (*pick, among),
        };
        let mut among = among.resolve(stage)?;
        among.retain(|number| stage.cluster().host(*number).is_running());
        if pick != Pick::Any {
            let leader = leader(stage, &among).ok_or("there is no leader")?;
            if pick == Pick::Leader {
                return Ok(vec![leader]);
            }
            among.retain(|number| *number != leader);
        }
        let chosen = stage.with_rng(|rng| among.choose(rng).copied());
        Ok(vec![chosen.ok_or("no such node is running")?])
    }
}

impl Scope {
    /// Regions are consecutive runs of nodes, counted from 1.
    pub(super) fn region(&self, node: usize) -> usize {
        (node - 1) * self.regions / self.nodes + 1
    }
}

/// The leader that most of `among` name.
fn leader(stage: &Stage, among: &[usize]) -> Option<usize> {
    let mut votes = BTreeMap::<_, usize>::new();
    for &number in among {
        let leader = stage.cluster().node(number).decisions().leadership().borrow().leader;
        leader.into_iter().for_each(|leader| *votes.entry(usize::from(leader.0)).or_default() += 1);
    }
    votes.into_iter().max_by_key(|(_, votes)| *votes).map(|(leader, _)| leader)
}

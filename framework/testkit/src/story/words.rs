use std::collections::VecDeque;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use muster::node::Ack;

use super::nodes::{Nodes, Scope};

/// Longer than any clock is ever wrong, and short enough that no sum overflows.
const DURATION_MAX: Duration = Duration::from_secs(200 * 365 * 86_400);

/// What is left of a line. Each method takes from its front, and says what is wrong as a sentence.
pub struct Words<'a> {
    words: VecDeque<Word>,
    scope: &'a Scope,
}

struct Word {
    text: String,
    /// A quoted word is never taken for a keyword.
    quoted: bool,
}

impl<'a> Words<'a> {
    pub(super) fn new(line: &str, scope: &'a Scope) -> Result<Self, String> {
        let mut words = VecDeque::new();
        let mut rest = line.trim_start();
        while !rest.is_empty() && !rest.starts_with('#') {
            let quoted = rest.strip_prefix(['"', '“']);
            let (text, after) = match quoted {
                Some(inside) => inside.split_once(['"', '”']).ok_or("a quotation is not closed")?,
                None if rest.starts_with('|') => rest.split_at(1),
                None => {
                    let end = rest.find(|c: char| c.is_whitespace() || c == '|');
                    rest.split_at(end.unwrap_or(rest.len()))
                }
            };
            words.push_back(Word { text: text.into(), quoted: quoted.is_some() });
            rest = after.trim_start();
        }
        Ok(Self { words, scope })
    }

    /// Whether the line is used up.
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// The next word, or text in double quotes. A mistake calls it `what`.
    pub fn word(&mut self, what: &str) -> Result<String, String> {
        self.words.pop_front().map(|word| word.text).ok_or_else(|| format!("{what} is missing"))
    }

    /// Takes `keyword`, which may be several words, if it comes next.
    pub fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.starts_with(keyword);
        if found {
            self.words.drain(..keyword.split(' ').count());
        }
        found
    }

    /// Takes `keyword` and the word after it from anywhere in the line, and reads that word.
    pub fn clause<T>(
        &mut self,
        keyword: &str,
        read: impl FnOnce(&mut Self) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let Some(at) = self.words.iter().rposition(|word| word.is(keyword)) else {
            return Ok(None);
        };
        let words = self.words.drain(at..self.words.len().min(at + 2)).skip(1).collect();
        read(&mut Self { words, scope: self.scope }).map(Some)
    }

    /// The next word, through its type's own parser.
    pub fn parse<T: FromStr<Err: Display>>(&mut self, what: &str) -> Result<T, String> {
        let word = self.word(what)?;
        word.parse().map_err(|error| format!("{word:?} will not do as {what}: {error}"))
    }

    /// The value that goes with the next word.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T, String> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let what = format!("one of {}", names.join(", "));
        let word = self.word(&what)?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word));
        chosen.map(|(_, value)| *value).ok_or_else(|| format!("{word:?} is not {what}"))
    }

    /// A time such as `250ms`, `5s` or `45m`.
    pub fn duration(&mut self) -> Result<Duration, String> {
        let word = self.word("a time")?;
        let duration = humantime::parse_duration(&word).ok().filter(|time| *time <= DURATION_MAX);
        duration.ok_or_else(|| format!("{word:?} is not a time like 250ms, 5s, 45m or 2days"))
    }

    /// A percentage, as a share from 0 to 1.
    pub fn share(&mut self) -> Result<f64, String> {
        Ok(self.quantity("a share from 0% to 100%", &[("%", 1.0)], 0.0..=100.0)? / 100.0)
    }

    /// A size such as `200B` or `40KB`, in bytes.
    pub fn bytes(&mut self) -> Result<usize, String> {
        let units = [("KB", 1e3), ("MB", 1e6), ("B", 1.0)];
        Ok(self.quantity("a size like 200B or 40KB, up to 100MB", &units, 1.0..=1e8)? as usize)
    }

    /// A speed such as `250kbit`, in bits a second.
    pub fn bit_rate(&mut self) -> Result<u64, String> {
        let units = [("kbit", 1e3), ("Mbit", 1e6), ("Gbit", 1e9), ("bit", 1.0)];
        Ok(self.quantity("a speed like 250kbit or 10Mbit", &units, 1.0..=1e12)? as u64)
    }

    /// The line's `ack local|replicated|committed`, from anywhere in it. The default is `local`.
    pub fn ack(&mut self) -> Result<Ack, String> {
        use Ack::{Committed, Local, Replicated};
        let acks = [("local", Local), ("replicated", Replicated), ("committed", Committed)];
        Ok(self.clause("ack", |words| words.choice(&acks))?.unwrap_or_default())
    }

    /// Some nodes, such as `n1`, `n1-n3,n7` or `all,!leader`.
    pub fn nodes(&mut self) -> Result<Nodes, String> {
        Nodes::parse(&self.word("a list of nodes")?, self.scope)
    }

    /// One or more lists of nodes, parted by `|`.
    pub fn groups(&mut self) -> Result<Vec<Nodes>, String> {
        let mut groups = vec![self.nodes()?];
        while self.keyword("|") {
            groups.push(self.nodes()?);
        }
        Ok(groups)
    }

    pub(super) fn starts_with(&self, keyword: &str) -> bool {
        let matches = |(at, part)| self.words.get(at).is_some_and(|word: &Word| word.is(part));
        keyword.split(' ').enumerate().all(matches)
    }

    pub(super) fn finish(&self) -> Result<(), String> {
        self.words.front().map_or(Ok(()), |word| Err(format!("{:?} is not expected", word.text)))
    }

    fn quantity(
        &mut self,
        what: &str,
        units: &[(&str, f64)],
        range: std::ops::RangeInclusive<f64>,
    ) -> Result<f64, String> {
        let word = self.word(what)?;
        let text = word.to_lowercase();
        let value = units.iter().find_map(|(unit, factor)| {
            let number = text.trim_end_matches("/s").strip_suffix(&unit.to_lowercase())?;
            Some(number.parse::<f64>().ok()? * factor)
        });
        value.filter(|value| range.contains(value)).ok_or_else(|| format!("{word:?} is not {what}"))
    }
}

impl Word {
    fn is(&self, keyword: &str) -> bool {
        !self.quoted && self.text.eq_ignore_ascii_case(keyword)
    }
}

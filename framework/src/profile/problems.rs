use std::fmt;

use serde::Serialize;

use crate::text::nearest;

/// Everything that is wrong with a profile.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Problems(pub(super) Vec<Problem>);

impl Problems {
    /// Each problem. There is at least one.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Problem> {
        self.0.iter()
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => write!(f, "the profile has a problem")?,
            count => write!(f, "the profile has {count} problems")?,
        }
        self.0.iter().try_for_each(|problem| write!(f, "\n{problem}"))
    }
}

/// One thing that is wrong with a profile.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The dotted key, which is empty where a whole layer is at fault.
    pub key: String,
    /// The file and line, variable or argument that the setting came from.
    pub origin: String,
    /// What is wrong.
    pub what: String,
    /// What to do about it.
    pub remedy: String,
}

impl Problem {
    pub(super) fn in_layer(origin: &str, what: impl ToString, remedy: impl Into<String>) -> Self {
        let (origin, what) = (origin.to_owned(), what.to_string());
        Self { key: String::new(), origin, what, remedy: remedy.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.origin)?;
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        write!(f, "{}\n    remedy: {}", self.what, self.remedy)
    }
}

/// A problem that has not yet been traced to its layer.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) path: Vec<String>,
    pub(super) what: String,
    pub(super) remedy: String,
}

impl Fault {
    pub(super) fn new(path: &[String], what: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { path: path.to_vec(), what: what.into(), remedy: remedy.into() }
    }

    /// `typed` is none of the `known` names for a `thing`.
    pub(super) fn unknown(path: &[String], thing: &str, typed: &str, known: &[&str]) -> Self {
        let remedy = match nearest(typed, known.iter().copied()) {
            Some(near) => format!("did you mean {near:?}?"),
            None if known.is_empty() => "remove it".to_owned(),
            None => format!("use one of: {}", known.join(", ")),
        };
        Self::new(path, format!("unknown {thing} {typed:?}"), remedy)
    }
}

/// `path`, followed by one more key.
pub(super) fn below(path: &[String], key: &str) -> Vec<String> {
    [path, &[key.to_owned()]].concat()
}

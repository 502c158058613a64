use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::Instant;

/// At this many warnings of one code the oldest gives way, so a flood hides no other code.
const WARNINGS_PER_CODE_MAX: usize = 16;

/// A node's warnings and counters. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct Health(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    warnings: BTreeMap<&'static str, Vec<Raised>>,
    counters: BTreeMap<&'static str, Counter>,
}

#[derive(Debug)]
struct Raised {
    subject: String,
    message: String,
    expires: Option<Instant>,
}

impl Health {
    /// Shows a warning in the status until it is cleared. It replaces an earlier one with the
    /// same `code` and `subject`.
    pub fn warn(&self, code: &'static str, subject: &str, message: impl Into<String>) {
        self.raise(code, subject, message.into(), None);
    }

    /// Like [`Health::warn`], for a condition whose end nobody sees: it lapses after `lifetime`.
    pub fn warn_for(
        &self,
        code: &'static str,
        subject: &str,
        message: impl Into<String>,
        lifetime: Duration,
    ) {
        self.raise(code, subject, message.into(), Some(Instant::now() + lifetime));
    }

    /// Withdraws a warning, if it stands.
    pub fn clear(&self, code: &'static str, subject: &str) {
        if let Some(raised) = self.0.lock().warnings.get_mut(code) {
            raised.retain(|warning| warning.subject != subject);
        }
    }

    /// The warnings that stand, by code.
    pub fn warnings(&self) -> Vec<Warning> {
        let now = Instant::now();
        let state = self.0.lock();
        let all =
            state.warnings.iter().flat_map(|(code, raised)| raised.iter().map(move |r| (*code, r)));
        all.filter(|(_, raised)| raised.expires.is_none_or(|expires| now < expires))
            .map(|(code, raised)| Warning { code, message: raised.message.clone() })
            .collect()
    }

    /// The counter called `name`, in snake case, which starts at zero.
    pub fn counter(&self, name: &'static str) -> Counter {
        self.0.lock().counters.entry(name).or_default().clone()
    }

    /// Every counter's value.
    pub fn counters(&self) -> BTreeMap<&'static str, u64> {
        self.0.lock().counters.iter().map(|(name, counter)| (*name, counter.get())).collect()
    }

    fn raise(&self, code: &'static str, subject: &str, message: String, expires: Option<Instant>) {
        let mut state = self.0.lock();
        let raised = state.warnings.entry(code).or_default();
        let warning = Raised { subject: subject.to_owned(), message, expires };
        if let Some(old) = raised.iter_mut().find(|old| old.subject == subject) {
            *old = warning;
            return;
        }
        tracing::warn!(code, "{}", warning.message);
        if raised.len() == WARNINGS_PER_CODE_MAX {
            raised.remove(0);
        }
        raised.push(warning);
    }
}

/// Something that an operator should know.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Warning {
    /// A stable name for scripts, such as `clock-skew`.
    pub code: &'static str,
    /// What is wrong, for people.
    pub message: String,
}

/// A count of events since the node started.
#[derive(Debug, Clone, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    /// Counts `events` more.
    pub fn add(&self, events: u64) {
        self.0.fetch_add(events, Ordering::Relaxed);
    }

    /// The count so far.
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

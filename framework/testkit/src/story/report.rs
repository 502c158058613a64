use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::{Network, Traffic};

/// How one run of a story went.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whether every check passed.
    pub ok: bool,
    /// The seed of the run.
    pub seed: u64,
    /// Equal for two runs only if all their frames, writes and faults were.
    pub trace_digest: String,
    /// Whether this build replays a seed exactly.
    pub replay_exact: bool,
    /// The simulated time, that of the standing checks included.
    pub virtual_seconds: f64,
    /// The longest wait for equal digests, in an expectation or at the end.
    pub convergence_seconds: Option<f64>,
    /// What was sent on each link, until the nodes agreed at the end.
    pub links: BTreeMap<String, LinkReport>,
    /// The story's expectations, its failed events and the standing checks, in order.
    pub checks: Vec<Check>,
    /// What the story measured or saw.
    pub notes: Vec<String>,
}

/// What was sent on one link.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct LinkReport {
    /// The sum of all paths.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// Each sender's and receiver's part.
    pub paths: Vec<PathReport>,
}

/// What one node sent to another.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PathReport {
    /// The sender's name.
    pub from: String,
    /// The receiver's name, or `all` for broadcasts.
    pub to: String,
    /// How much it was.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// One thing that had to hold.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// The line's text, or the standing check's name.
    pub name: String,
    /// The story's line, unless it is a standing check.
    pub line: Option<usize>,
    /// Whether it held.
    pub ok: bool,
    /// What was found.
    pub detail: String,
}

impl LinkReport {
    pub(super) fn all(network: &Network) -> BTreeMap<String, Self> {
        let link = |name: String| {
            let link = network.on(&name);
            let paths = link.traffic_by_path().into_iter().map(|((from, to), traffic)| {
                let to = to.map_or("all".into(), |to| format!("n{to}"));
                PathReport { from: format!("n{from}"), to, traffic }
            });
            (name, Self { traffic: link.traffic(), paths: paths.collect() })
        };
        network.links().into_iter().map(link).collect()
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if self.ok { "ok    " } else { "FAILED" };
        let line = self.line.map(|line| format!("line {line}: ")).unwrap_or_default();
        write!(f, "{mark} {line}{} ({})", self.name, self.detail)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.checks.iter().try_for_each(|check| writeln!(f, "{check}"))?;
        writeln!(f)?;
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        for (name, LinkReport { traffic, paths }) in &self.links {
            write!(f, "link {name}: {} bytes in {} frames", traffic.bytes, traffic.frames)?;
            if let Some(PathReport { from, to, traffic }) =
                paths.iter().max_by_key(|p| p.traffic.bytes)
            {
                write!(f, "; most from {from} to {to}, {} bytes", traffic.bytes)?;
            }
            writeln!(f)?;
        }
        if let Some(seconds) = self.convergence_seconds {
            writeln!(f, "convergence: {seconds:.3} s at the longest")?;
        }
        let Self { seed, virtual_seconds, trace_digest, .. } = self;
        let outcome = if self.ok { "passed" } else { "failed" };
        write!(
            f,
            "{outcome}: seed {seed}, {virtual_seconds:.0} simulated seconds, trace {trace_digest}"
        )
    }
}

/// How long something took to come about.
pub(super) fn after(waited: Duration) -> String {
    if waited.is_zero() { "at once".into() } else { format!("after {:.3} s", waited.as_secs_f64()) }
}

//! The client that drives both stores.

use std::fs;

use crate::harness::{Namespace, Outcome};
use crate::table::percentile;

/// The size of what each write stores.
pub(crate) const VALUE_BYTES: usize = 120;

/// One request, and the host from which to make it.
pub(crate) struct Target {
    pub(crate) host: Namespace,
    pub(crate) url: String,
    pub(crate) options: Vec<String>,
    pub(crate) body: Vec<u8>,
    /// The status of a write that got as far as it should.
    pub(crate) status: u16,
}

pub(crate) struct Run {
    pub(crate) per_second: f64,
    /// How many requests got another status than the target's, or none.
    pub(crate) failures: usize,
    millis: Vec<f64>,
}

impl Target {
    /// Makes `requests` over `clients` connections, each with one under way at a time.
    pub(crate) fn drive(&self, clients: usize, requests: usize) -> Run {
        let folder = tempfile::tempdir().unwrap();
        let [body, log] = ["body", "log"].map(|name| folder.path().join(name));
        fs::write(&body, &self.body).unwrap();
        let mut h2load = self.host.command("h2load");
        h2load.args([format!("--clients={clients}"), format!("--requests={requests}")]);
        h2load.arg("--data").arg(body).arg("--log-file").arg(&log);
        Outcome::of(h2load.args(&self.options).arg(&self.url)).ok();

        let (mut first, mut last, mut millis) = (f64::MAX, 0.0, Vec::new());
        for line in fs::read_to_string(log).unwrap().lines() {
            let columns: Vec<f64> = line.split('\t').map(|it| it.parse().unwrap()).collect();
            let [start_micros, status, micros, ..] = columns[..] else { panic!("h2load: {line}") };
            (first, last) = (start_micros.min(first), (start_micros + micros).max(last));
            millis.extend((status == f64::from(self.status)).then_some(micros / 1e3));
        }
        let per_second = millis.len() as f64 / ((last - first) / 1e6);
        Run { per_second, failures: requests - millis.len(), millis }
    }

    /// Like [`Target::drive`], where every request must succeed.
    pub(crate) fn write(&self, clients: usize, requests: usize) -> Run {
        let run = self.drive(clients, requests);
        assert_eq!(run.failures, 0, "writes to {} failed", self.url);
        run
    }
}

impl Run {
    pub(crate) fn millis(&self, percent: usize) -> f64 {
        percentile(&self.millis, percent)
    }
}

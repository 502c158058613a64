//! The nodes' log, stamped with virtual time.

use std::fmt;

use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::TestWriter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;

use super::Sim;

/// Logs what `MUSTER_LOG` selects on this thread, until the guard is dropped.
pub(super) fn start(sim: &Sim) -> Option<DefaultGuard> {
    let wanted = std::env::var("MUSTER_LOG").ok().filter(|wanted| !wanted.is_empty())?;
    let complain = |error: &_| eprintln!("MUSTER_LOG should look like warn,muster=debug: {error}");
    let filter: Targets = wanted.parse().inspect_err(complain).ok()?;
    let lines = tracing_subscriber::fmt::layer().with_writer(TestWriter::with_stderr());
    let lines = lines.with_ansi(false).with_timer(VirtualTime(sim.clone()));
    Some(tracing_subscriber::registry().with(lines).with(filter).set_default())
}

struct VirtualTime(Sim);

impl FormatTime for VirtualTime {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        write!(writer, "{:9.3}", self.0.elapsed().as_secs_f64())
    }
}

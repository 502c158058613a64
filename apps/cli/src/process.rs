//! What a long-running command needs of its process: a log and signals.

use std::io::IsTerminal;

use anyhow::Context as _;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

const LOG_VARIABLE: &str = "MUSTER_LOG";

/// Sends the log to stderr, filtered by `MUSTER_LOG` or else by `default`.
pub(crate) fn log(default: &str) -> anyhow::Result<()> {
    let filter = std::env::var(LOG_VARIABLE).ok().filter(|filter| !filter.is_empty());
    let targets: Targets = (filter.as_deref().unwrap_or(default).parse())
        .with_context(|| format!("{LOG_VARIABLE} should look like warn,muster=debug"))?;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(filter.is_some())
        .log_internal_errors(false);
    // A binary that wraps this command may have a subscriber of its own.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
    Ok(())
}

/// A token that the first Ctrl-C or SIGTERM cancels. The second ends the process.
pub(crate) fn stop_signal() -> anyhow::Result<CancellationToken> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            if requested.is_cancelled() {
                std::process::exit(1);
            }
            requested.cancel();
        }
    });
    Ok(stop)
}

/// Waits until the terminal closes, which then no longer ends the process by itself.
pub(crate) async fn hangup() {
    match signal(SignalKind::hangup()) {
        Ok(mut hangup) => hangup.recv().await.unwrap_or_default(),
        Err(_) => std::future::pending().await,
    }
}

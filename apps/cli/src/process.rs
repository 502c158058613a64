//! What a long-running command needs of its process: a runtime, a log and signals.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Context as _;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// A plugin that blocks its thread takes a worker with it, so even one core gets several.
const WORKERS_MIN: usize = 4;
const POKE_INTERVAL: Duration = Duration::from_millis(100);
/// How long the exit waits for threads that a plugin has blocked.
const EXIT_WAIT: Duration = Duration::from_secs(1);
const LOG_VARIABLE: &str = "MUSTER_LOG";

/// Runs `task` on a runtime that is fit for nodes.
pub(crate) fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.max(WORKERS_MIN))
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    // Idle workers sleep until woken. If the one that last polled for I/O and timers then blocks
    // in a task, nobody polls; a task from outside wakes another worker, which takes over.
    let (running, ended) = std::sync::mpsc::channel::<()>();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || {
        while ended.recv_timeout(POKE_INTERVAL) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            handle.spawn(async {});
        }
    });
    let outcome = runtime.block_on(task);
    drop(running);
    runtime.shutdown_timeout(EXIT_WAIT);
    outcome
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_go_on_while_the_worker_that_drove_them_is_blocked() {
        let (release, released) = std::sync::mpsc::channel();
        let outcome = block_on(async {
            // The worker that fires this timer runs the task too, while the others sleep.
            let blocked = tokio::spawn(async move {
                tokio::time::sleep(Duration::from_millis(20)).await;
                released.recv_timeout(Duration::from_secs(60))
            });
            tokio::time::sleep(Duration::from_millis(50)).await;
            release.send(())?;
            Ok(blocked.await??)
        });
        outcome.expect("the second timer fired");
    }
}

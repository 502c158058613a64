//! The runtime of a long-running command: one worker at work, and more in reserve.
//!
//! A plugin that blocks its thread takes a worker with it, so even one core needs several. But
//! tokio wakes an idle worker for nearly every task that becomes ready, which costs a node more
//! than the tasks do. So the spare workers are held where tokio cannot wake them, until the
//! others are blocked or overloaded.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use anyhow::Context as _;
use tokio::runtime::{Builder, Handle};

const WORKERS_MIN: usize = 4;
/// One more worker is released when none has run out of tasks for this long.
const ROUND: Duration = Duration::from_millis(100);
/// How long the exit waits for threads that a plugin has blocked.
const EXIT_WAIT: Duration = Duration::from_secs(1);

/// Keeps a worker from all tasks until it is dropped.
type Hold = Sender<Infallible>;

/// Runs `task` on a runtime that is fit for nodes.
pub(crate) fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let workers = std::thread::available_parallelism().map_or(1, usize::from).max(WORKERS_MIN);
    let rested = Arc::new(AtomicBool::new(true));
    let resting = rested.clone();
    let runtime = Builder::new_multi_thread()
        .worker_threads(workers)
        .on_thread_park(move || resting.store(true, Ordering::Relaxed))
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    // Only now is that safe. Later, a worker may have tasks that no other can take from it.
    let reserve = (1..workers).map(|_| hold_a_worker(runtime.handle())).collect();
    let (handle, (running, ended)) = (runtime.handle().clone(), mpsc::channel());
    std::thread::spawn(move || oversee(&handle, reserve, &rested, &ended));
    let outcome = runtime.block_on(task);
    drop(running);
    runtime.shutdown_timeout(EXIT_WAIT);
    outcome
}

fn hold_a_worker(runtime: &Handle) -> Hold {
    let ((hold, released), (starting, started)) = (mpsc::channel(), mpsc::channel::<Infallible>());
    runtime.spawn(async move {
        drop(starting);
        released.recv()
    });
    let _ = started.recv();
    hold
}

fn oversee(runtime: &Handle, mut reserve: Vec<Hold>, rested: &AtomicBool, ended: &Receiver<()>) {
    loop {
        if !rested.swap(false, Ordering::Relaxed) {
            reserve.pop();
        }
        // This makes a sleeping worker rest anew. It then also takes over I/O and timers, in case
        // the worker that last polled for them is blocked.
        runtime.spawn(async {});
        if ended.recv_timeout(ROUND) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_worker_runs_no_task() {
        let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
        let _hold = hold_a_worker(runtime.handle());
        let task = |_| {
            runtime.spawn(async {
                std::thread::sleep(Duration::from_millis(1));
                std::thread::current().id()
            })
        };
        let threads = runtime.block_on(futures::future::try_join_all((0..20).map(task))).unwrap();
        assert!(threads.iter().all(|thread| *thread == threads[0]));
    }

    #[test]
    fn timers_go_on_while_all_workers_but_one_are_blocked() {
        let outcome = block_on(async {
            let mut blocked = Vec::new();
            for _ in 1..WORKERS_MIN {
                let (release, released) = mpsc::channel();
                // The worker that fires this timer runs the task too, while any others sleep.
                let task = tokio::spawn(async move {
                    tokio::time::sleep(ROUND / 5).await;
                    released.recv_timeout(Duration::from_secs(60))
                });
                blocked.push((release, task));
                tokio::time::sleep(ROUND).await;
            }
            for (release, task) in blocked {
                release.send(())?;
                task.await??;
            }
            Ok(())
        });
        outcome.expect("every timer fired");
    }
}

//! Tokio as openraft sees it: tasks belong to the plugin, and randomness comes from its context.

use std::time::Duration;

use muster::Context;
use muster::runtime::{Rng, Tasks};
use openraft::{AsyncRuntime, TokioRuntime};
use rand::SeedableRng;

tokio::task_local! {
    static CONTEXT: Context;
}

/// Runs `task` among the tasks of `context`, along with all that openraft spawns from it.
pub(super) fn spawn<T: Send + 'static>(
    context: &Context,
    task: impl Future<Output = T> + Send + 'static,
) -> tokio::task::JoinHandle<T> {
    context.tasks().spawn(CONTEXT.scope(context.clone(), task))
}

#[derive(Debug)]
pub(super) struct Runtime(TokioRuntime);

impl AsyncRuntime for Runtime {
    type JoinError = tokio::task::JoinError;
    type JoinHandle<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sleep = tokio::time::Sleep;
    type Instant = openraft::TokioInstant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = tokio::time::Timeout<T>;
    type ThreadLocalRng = Rng;
    type Mpsc = <TokioRuntime as AsyncRuntime>::Mpsc;
    type Watch = <TokioRuntime as AsyncRuntime>::Watch;
    type Oneshot = <TokioRuntime as AsyncRuntime>::Oneshot;
    type Mutex<T: Send + 'static> = <TokioRuntime as AsyncRuntime>::Mutex<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(
        task: T,
    ) -> Self::JoinHandle<T::Output> {
        // Boxing spares the compiler a copy of the scheduler for each of openraft's tasks.
        let task: futures::future::BoxFuture<'static, T::Output> = Box::pin(task);
        match Tasks::current().zip(CONTEXT.try_get().ok()) {
            Some((tasks, context)) => tasks.spawn(CONTEXT.scope(context, task)),
            // Only the storage suite runs outside a node.
            None => tokio::spawn(task),
        }
    }

    fn thread_rng() -> Rng {
        CONTEXT.try_with(Context::rng).unwrap_or_else(|_| Rng::seed_from_u64(0))
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        TokioRuntime::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        TokioRuntime::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(limit: Duration, task: F) -> Self::Timeout<R, F> {
        TokioRuntime::timeout(limit, task)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        deadline: Self::Instant,
        task: F,
    ) -> Self::Timeout<R, F> {
        TokioRuntime::timeout_at(deadline, task)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        error.is_panic()
    }

    fn new(threads: usize) -> Self {
        Self(TokioRuntime::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, task: F) -> T {
        self.0.block_on(task)
    }
}

use std::any::Any;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinHandle};
use tracing::Instrument;

use super::Health;

/// How long one task may keep its thread before its part is reported as hung.
const BLOCKED_MAX: Duration = Duration::from_secs(3);

tokio::task_local! {
    static CURRENT: Tasks;
}

/// The tasks of one part of a node, such as a plugin. Clones share them.
///
/// A task that panics or blocks its thread is reported under the part's name, and the rest of
/// the node goes on.
#[derive(Clone)]
pub struct Tasks {
    node: Arc<Supervisor>,
    part: Arc<Part>,
}

struct Part {
    name: String,
    parent: Option<Arc<Part>>,
    stopped: AtomicBool,
}

struct Supervisor {
    health: Health,
    span: tracing::Span,
    paused: AtomicBool,
    next_task: AtomicU64,
    running: Mutex<BTreeMap<u64, Running>>,
    parked: Mutex<BTreeMap<u64, Waker>>,
}

struct Running {
    part: Arc<Part>,
    abort: Option<AbortHandle>,
    /// Goes up before and after each poll, so it is odd while the task has a thread.
    progress: Arc<AtomicU64>,
    progress_last_seen: u64,
}

/// How a call into a plugin went wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum Fault {
    #[error("{part} panicked: {message}")]
    Panicked { part: String, message: String },
    #[error("{part} did not finish {operation} within {limit:?}")]
    Hung { part: String, operation: &'static str, limit: Duration },
}

impl Tasks {
    pub(super) fn root(node: &str, health: Health) -> Self {
        let node = Supervisor {
            health,
            span: tracing::info_span!(parent: None, "node", name = node),
            paused: AtomicBool::new(false),
            next_task: AtomicU64::new(0),
            running: Mutex::default(),
            parked: Mutex::default(),
        };
        let part = Part { name: "the kernel".into(), parent: None, stopped: false.into() };
        Self { node: Arc::new(node), part: Arc::new(part) }
    }

    pub(super) fn child(&self, name: String) -> Self {
        let part = Part { name, parent: Some(self.part.clone()), stopped: false.into() };
        Self { node: self.node.clone(), part: Arc::new(part) }
    }

    /// The tasks among which the caller runs. It lets a library that spawns through a global
    /// function join its plugin's tasks.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    /// Runs `task` until it ends or this part stops. Dropping the handle leaves it running.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let (registration, progress) = self.register();
        let id = registration.id;
        let supervised = self.clone().supervise(Box::pin(task), registration, progress);
        let handle = tokio::spawn(supervised.instrument(self.node.span.clone()));
        if let Some(running) = self.node.running.lock().get_mut(&id) {
            running.abort = Some(handle.abort_handle());
        }
        if self.part.lineage().any(|part| part.stopped.load(Ordering::SeqCst)) {
            handle.abort();
        }
        handle
    }

    /// Awaits a call into this part, turning a panic or a wait beyond `limit` into a warning.
    pub async fn guard<T>(
        &self,
        operation: &'static str,
        limit: Duration,
        call: impl Future<Output = T>,
    ) -> Result<T, Fault> {
        let call = CURRENT.scope(self.clone(), AssertUnwindSafe(call).catch_unwind());
        let subject = || format!("{} {operation}", self.part.name);
        match tokio::time::timeout(limit, call).await {
            Ok(Ok(output)) => {
                self.node.health.clear("plugin-hung", &subject());
                Ok(output)
            }
            Ok(Err(panic)) => Err(self.report_panic(&*panic)),
            Err(_) => {
                let fault = Fault::Hung { part: self.part.name.clone(), operation, limit };
                self.node.health.warn("plugin-hung", &subject(), fault.to_string());
                Err(fault)
            }
        }
    }

    /// Makes a call into this part that does not wait, turning a panic into a warning.
    pub fn catch<T>(&self, call: impl FnOnce() -> T) -> Result<T, Fault> {
        std::panic::catch_unwind(AssertUnwindSafe(call)).map_err(|panic| self.report_panic(&*panic))
    }

    /// Ends the tasks of this part and of its children at their next await, for good. On a
    /// node's root context, this is a crash.
    pub fn stop(&self) {
        self.part.stopped.store(true, Ordering::SeqCst);
        let doomed: Vec<_> = (self.node.running.lock().values())
            .filter(|task| task.part.lineage().any(|part| std::ptr::eq(part, &*self.part)))
            .filter_map(|task| task.abort.clone())
            .collect();
        doomed.iter().for_each(AbortHandle::abort);
    }

    /// Freezes or thaws every task of the node, as suspending its machine would.
    pub fn set_paused(&self, paused: bool) {
        self.node.paused.store(paused, Ordering::SeqCst);
        let parked = std::mem::take(&mut *self.node.parked.lock());
        parked.into_values().for_each(Waker::wake);
    }

    /// Reports, for ever, the parts whose tasks keep a thread without yielding.
    pub(crate) async fn watch_for_blocking(self) {
        loop {
            tokio::time::sleep(BLOCKED_MAX).await;
            for Running { part, progress, progress_last_seen, .. } in
                self.node.running.lock().values_mut()
            {
                let progress = progress.load(Ordering::Relaxed);
                if progress % 2 == 1 && progress == *progress_last_seen {
                    let message =
                        format!("{} has blocked its thread for over {BLOCKED_MAX:?}", part.name);
                    self.node.health.warn_for("plugin-hung", &part.name, message, 2 * BLOCKED_MAX);
                }
                *progress_last_seen = progress;
            }
        }
    }

    fn register(&self) -> (Registration, Arc<AtomicU64>) {
        let id = self.node.next_task.fetch_add(1, Ordering::Relaxed);
        let progress = Arc::new(AtomicU64::new(0));
        let running = Running {
            part: self.part.clone(),
            abort: None,
            progress: progress.clone(),
            progress_last_seen: 0,
        };
        self.node.running.lock().insert(id, running);
        (Registration { node: self.node.clone(), id }, progress)
    }

    async fn supervise<T>(
        self,
        task: futures::future::BoxFuture<'static, T>,
        registration: Registration,
        progress: Arc<AtomicU64>,
    ) -> T {
        let mut task = pin!(CURRENT.scope(self.clone(), AssertUnwindSafe(task).catch_unwind()));
        let outcome = poll_fn(|cx| {
            if self.node.park_if_paused(registration.id, cx.waker()) {
                return Poll::Pending;
            }
            progress.fetch_add(1, Ordering::Relaxed);
            let poll = task.as_mut().poll(cx);
            progress.fetch_add(1, Ordering::Relaxed);
            poll
        });
        outcome.await.unwrap_or_else(|panic| {
            self.report_panic(&*panic);
            std::panic::resume_unwind(panic)
        })
    }

    fn report_panic(&self, panic: &(dyn Any + Send)) -> Fault {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let message = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        let fault = Fault::Panicked { part: self.part.name.clone(), message: message.into() };
        self.node.health.warn("plugin-panicked", &self.part.name, fault.to_string());
        fault
    }
}

impl Part {
    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |part| part.parent.as_deref())
    }
}

impl Supervisor {
    fn park_if_paused(&self, task: u64, waker: &Waker) -> bool {
        if !self.paused.load(Ordering::SeqCst) {
            return false;
        }
        self.parked.lock().insert(task, waker.clone());
        // A thaw between the first look and parking would never wake the task.
        self.paused.load(Ordering::SeqCst)
    }
}

/// Forgets a task however it ends.
struct Registration {
    node: Arc<Supervisor>,
    id: u64,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.node.running.lock().remove(&self.id);
    }
}

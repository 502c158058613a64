use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::output;

const SEEDS_MAX: u64 = 10_000_000;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

/// One seed, or a range with both its ends.
#[derive(Debug, Clone)]
pub(super) struct Seeds(RangeInclusive<u64>);

impl Seeds {
    pub(super) fn first(&self) -> u64 {
        *self.0.start()
    }

    pub(super) fn only(&self) -> Option<u64> {
        (self.0.start() == self.0.end()).then(|| self.first())
    }

    /// Plays every seed on `jobs` threads, until one gives an error. The results are in order.
    pub(super) fn play<T: Send>(
        &self,
        jobs: Option<NonZeroUsize>,
        play: impl Fn(u64) -> anyhow::Result<T> + Sync,
    ) -> anyhow::Result<Vec<T>> {
        let total = (self.0.end() - self.0.start() + 1) as usize;
        let jobs = jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let (waiting, stopped) = (Mutex::new(self.0.clone()), AtomicBool::new(false));
        let done = Mutex::new((Vec::new(), Instant::now()));
        let next = || waiting.lock().next().filter(|_| !stopped.load(Ordering::Relaxed));
        let work = || {
            while let Some(seed) = next() {
                let result = play(seed).inspect_err(|_| stopped.store(true, Ordering::Relaxed));
                let (results, last_shown) = &mut *done.lock();
                results.push((seed, result));
                if last_shown.elapsed() >= PROGRESS_INTERVAL {
                    *last_shown = Instant::now();
                    output::message(format_args!("{} of {total} seeds played", results.len()));
                }
            }
        };
        std::thread::scope(|scope| {
            (1..jobs.min(total)).for_each(|_| drop(scope.spawn(work)));
            work();
        });
        let (mut results, _) = done.into_inner();
        results.sort_by_key(|(seed, _)| *seed);
        results.into_iter().map(|(_, result)| result).collect()
    }
}

impl FromStr for Seeds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').or(text.split_once("..")).unwrap_or((text, text));
        let (Ok(first), Ok(last)) = (first.parse::<u64>(), last.parse::<u64>()) else {
            return Err("write a whole number, or a range such as 1-200".into());
        };
        match last.checked_sub(first) {
            Some(span) if span < SEEDS_MAX => Ok(Self(first..=last)),
            _ => Err(format!("a range runs upwards, over {SEEDS_MAX} seeds at most")),
        }
    }
}

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::counters::grow;
use super::{Add, Edit, Refusal, Rule, Slots, Written};

/// The window is counted in this many buckets, each of which lapses whole.
const BUCKETS: u32 = 12;

/// The sum of what was added within the last stretch of mesh time.
///
/// Each writer reuses a few parts as buckets, so the state does not grow with time. A count
/// lapses up to a twelfth of the window late.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SlidingWindow {
    #[serde(with = "humantime_serde")]
    window: Duration,
}

/// Which stretch of its writer's time a bucket is for, and its count.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bucket(u64, u64);

impl SlidingWindow {
    /// Counts over the last `window`.
    pub fn over(window: Duration) -> Self {
        Self { window }
    }

    /// A bucket's age is that of its last write, because timestamps get corrected.
    fn counts(&self, bucket: &Written<Bucket>, now: Duration) -> bool {
        now.abs_diff(bucket.timestamp.to_unix()) < self.window
    }
}

impl Rule for SlidingWindow {
    const NAME: &'static str = "sliding-window";
    type Update = Add<u64>;
    type Value = u64;

    fn read(&self, slots: &Slots<'_>) -> Option<u64> {
        let buckets = slots.parts::<Bucket>().into_values().flatten();
        let counts = buckets.map(|it| if self.counts(&it, slots.now()) { it.value.1 } else { 0 });
        counts.reduce(u64::saturating_add)
    }

    fn update(&self, edit: &mut Edit<'_>, update: Add<u64>) -> Result<(), Refusal> {
        let (now, own) = (edit.author().now, edit.author().own_part());
        let stretch = (now.as_millis() / (self.window / BUCKETS).as_millis().max(1)) as u64;
        let buckets = edit.seen().parts::<Bucket>();
        let live = |part: &str| {
            buckets.get(part)?.last().filter(|it| self.counts(it, now)).map(|it| it.value)
        };
        let mut own_parts = buckets.keys().filter(|part| part.starts_with(&format!("{own}.")));
        match own_parts.find_map(|part| Some((part, live(part).filter(|it| it.0 == stretch)?))) {
            Some((part, bucket)) => {
                edit.set_part(part, &Bucket(stretch, grow(bucket.1, update.add)?))
            }
            None => {
                let mut parts = (0..=buckets.len()).map(|number| format!("{own}.{number}"));
                let free =
                    parts.find(|part| live(part).is_none()).expect("one is beyond those in use");
                edit.set_part(&free, &Bucket(stretch, update.add))
            }
        }
    }

    fn check(&self, _durable: bool) -> Result<(), String> {
        let valid = self.window >= Duration::from_secs(1);
        valid.then_some(()).ok_or_else(|| "the window must be a second or more".into())
    }
}

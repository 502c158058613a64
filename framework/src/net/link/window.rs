//! Tells one sender's fresh frames from replays, and its restarts from its clones.

use std::collections::BTreeMap;

use crate::identity::Birth;
use crate::plugin::Neighbour;

/// How many frames may overtake one before it counts as a replay.
const FRAMES_MAX: usize = 256;
/// How many of a sender's starts are remembered.
const LIVES_MAX: usize = 4;

#[derive(Default)]
pub(super) struct Window {
    /// Every counter below this is stale.
    floor: u64,
    /// The fingerprints of the latest frames, by counter.
    seen: BTreeMap<u64, u32>,
    /// The current one is last.
    lives: Vec<Life>,
}

/// One start of a sender.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Life {
    pub birth: Birth,
    pub address: Neighbour,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Fresh,
    /// The very frame came before.
    Repeat,
    /// The counter is used up: an old replay, or a sender that has lost count.
    Stale,
    /// A start that another had replaced speaks again, which no restart does.
    Cloned {
        kept: Life,
        refused: Life,
    },
}

impl Window {
    pub(super) fn starting_at(floor: u64) -> Self {
        Self { floor, ..Self::default() }
    }

    /// The counter from which on every frame is fresh.
    pub(super) fn next(&self) -> u64 {
        let after_seen = self.seen.last_key_value().map(|(counter, _)| counter.saturating_add(1));
        after_seen.unwrap_or(0).max(self.floor)
    }

    /// Judges a frame, and remembers it if it is fresh. `hello` is the start that it names, and
    /// `span` how far its counter may lag.
    pub(super) fn judge(
        &mut self,
        counter: u64,
        fingerprint: u32,
        hello: Option<Life>,
        span: u64,
    ) -> Verdict {
        let current = self.lives.last().copied();
        let newcomer = hello.filter(|life| current.is_none_or(|known| known.birth != life.birth));
        let floor = match (newcomer, current) {
            (Some(_), Some(_)) => self.next(),
            _ => self.floor.max(self.next().saturating_sub(span)),
        };
        match self.seen.get(&counter) {
            Some(seen) if *seen == fingerprint => return Verdict::Repeat,
            None if counter >= floor => {}
            _ => return Verdict::Stale,
        }
        let mut verdict = Verdict::Fresh;
        if let Some(life) = newcomer {
            if let Some(current) = current.filter(|_| self.has_lived(life.birth)) {
                if current.birth < life.birth {
                    return Verdict::Cloned { kept: current, refused: life };
                }
                verdict = Verdict::Cloned { kept: life, refused: current };
            }
            self.lives.retain(|known| known.birth != life.birth);
            self.lives.drain(..self.lives.len().saturating_sub(LIVES_MAX - 1));
            self.lives.push(life);
            // If the start that this replaces still runs, it must speak up to be heard again.
            if current.is_some() {
                self.floor = counter;
            }
        }
        self.seen.insert(counter, fingerprint);
        if self.seen.len() > FRAMES_MAX
            && let Some((oldest, _)) = self.seen.pop_first()
        {
            self.floor = self.floor.max(oldest + 1);
        }
        verdict
    }

    /// Forgets all starts but the current one, so that a refused clone may take over.
    pub(super) fn forget_past_lives(&mut self) {
        self.lives.drain(..self.lives.len().saturating_sub(1));
    }

    fn has_lived(&self, birth: Birth) -> bool {
        self.lives.iter().any(|life| life.birth == birth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn life(start: u64) -> Life {
        let birth = Birth { unix_millis: start, incarnation: 0 };
        Life { birth, address: Neighbour::Address(start) }
    }

    #[test]
    fn each_counter_is_fresh_once_in_any_order() {
        let mut window = Window::default();
        for counter in [5, 3, 4, 90] {
            assert_eq!(window.judge(counter, 1, None, 64), Verdict::Fresh);
            assert_eq!(window.judge(counter, 1, None, 64), Verdict::Repeat);
            assert_eq!(window.judge(counter, 2, None, 64), Verdict::Stale);
        }
        assert_eq!(window.judge(6, 1, None, 64), Verdict::Stale);
        (100..1000).for_each(|counter| _ = window.judge(counter, 1, None, u64::MAX));
        assert_eq!(window.judge(100, 1, None, u64::MAX), Verdict::Stale);
    }

    #[test]
    fn a_late_hello_from_before_a_restart_is_no_clone_but_a_new_one_is() {
        let mut window = Window::default();
        assert_eq!(window.judge(1, 0, Some(life(1)), 64), Verdict::Fresh);
        assert_eq!(window.judge(10, 0, Some(life(2)), 64), Verdict::Fresh);
        assert_eq!(window.judge(2, 0, Some(life(1)), 64), Verdict::Stale);
        let cloned = Verdict::Cloned { kept: life(1), refused: life(2) };
        assert_eq!(window.judge(20, 0, Some(life(1)), 64), cloned);
        assert_eq!(window.judge(30, 0, Some(life(2)), 64), cloned);
        assert_eq!(window.judge(21, 0, Some(life(1)), 64), Verdict::Fresh);
    }
}

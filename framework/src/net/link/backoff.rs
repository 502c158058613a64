use tokio::time::Instant;

use super::Timing;
use crate::net::turn::Turn;

const DOUBLINGS_MAX: u32 = 6;

/// Spaces out the answers to frames that anyone could have sent or replayed, so that an outsider
/// cannot make this node talk much.
#[derive(Default)]
pub(super) struct Backoff {
    unheeded: u32,
    next: Option<Instant>,
}

impl Backoff {
    /// Whether an answer may go now. If so, the next must wait twice as long as this one did.
    pub(super) fn allows(&mut self, timing: Timing, turn: &Turn) -> bool {
        if self.next.is_some_and(|at| turn.now < at) {
            return false;
        }
        self.next = Some(turn.now + 4 * timing.answer * (1 << self.unheeded));
        self.unheeded = DOUBLINGS_MAX.min(self.unheeded + 1);
        true
    }

    pub(super) fn handle_heeded(&mut self) {
        self.unheeded = 0;
    }
}

//! One hop: frames, their seals, their queues, and the neighbours that they reach.

mod backoff;
mod contacts;
mod guard;
mod keyring;
mod outlet;
mod port;
mod seal;
mod ticket;
mod window;

use std::time::Duration;

pub(super) use port::{Exit, Port};
#[cfg(any(test, fuzzing))]
pub(super) use seal::{PLAIN, Seal};
pub(super) use ticket::{Parcel, Ticket};

use crate::plugin::Link;

/// The timers that follow from what a link declares.
#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    pub broadcast: bool,
    /// The time that a small frame takes. Routes are compared by its sum.
    pub cost: Duration,
    /// How long a neighbour may take to answer a small frame.
    pub answer: Duration,
    /// The interval between hellos, which take a hundredth of the link's budget at most.
    pub hello: Duration,
    /// The silence after which a neighbour is gone.
    pub silence_max: Duration,
}

impl Timing {
    const SMALL_FRAME_BYTES: usize = 100;

    pub(super) fn of(link: &Link) -> Self {
        let cost = link.transit(Self::SMALL_FRAME_BYTES).max(Duration::from_millis(1));
        // Latency occupies a shared channel, but not a wire.
        let busy = if link.broadcast { cost } else { link.transit(40) - link.latency };
        let answer = (2 * cost).max(Duration::from_millis(20));
        let hello = (100 * busy).div_f64(duty_cycle(link)).max(2 * answer);
        let hello = hello.max(Duration::from_secs(if link.broadcast { 20 } else { 1 }));
        let silence_max = if link.broadcast { 6 * hello } else { 3 * hello };
        Self { broadcast: link.broadcast, cost, answer, hello, silence_max }
    }
}

/// The link's duty cycle, made fit to divide by.
pub(super) fn duty_cycle(link: &Link) -> f64 {
    if link.duty_cycle > 0.0 { link.duty_cycle.clamp(1e-4, 1.0) } else { 1.0 }
}

use serde::{Deserialize, Serialize};

use crate::Context;

/// Tells one start of a node from every other, and from a clone's.
///
/// Of two that run at once, everyone keeps the lesser: the one that started first, as far as
/// their clocks can say.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Birth {
    pub(crate) unix_millis: u64,
    pub(crate) incarnation: u32,
}

impl Birth {
    /// The birth of a node that is starting now. Take it once and keep it.
    pub fn of(context: &Context) -> Self {
        let unix_millis = context.clock().now().as_millis() as u64;
        Self { unix_millis, incarnation: context.incarnation() }
    }
}

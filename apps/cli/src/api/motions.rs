//! Motions that the fleet votes on.

use super::Routes;

pub(super) fn routes() -> Routes {
    Routes::default()
}

//! What a file says about a survivor whose id is already here.

use crate::error::invalid;
use crate::text::quote;
use crate::{Invalid, Report, Rescue, Source};

/// How far a file may move a survivor unasked: the diagonal of a six-figure grid square.
const MOVE_METRES_MAX: f64 = 150.0;
/// The same for an id that is a bare number, since every team counts its rows from 1.
const NUMBERED_MOVE_METRES_MAX: f64 = 2.0;

impl Rescue {
    /// Refuses to overwrite one person with another who was given the same id.
    pub(super) fn check_same_person(&self, report: &Report) -> Result<(), Invalid> {
        let id = report.id.as_deref().unwrap_or_default();
        let is_number = id.bytes().all(|byte| byte.is_ascii_digit());
        let limit = if is_number { NUMBERED_MOVE_METRES_MAX } else { MOVE_METRES_MAX };
        let places = self.past_positions(id).into_iter();
        match places.map(|place| place.metres_to(report.position)).min_by(f64::total_cmp) {
            Some(metres) if metres > limit => Err(invalid!(
                "a survivor with the id {} is known {metres:.0} m from here: give this one \
                 another id, or add --allow-moves if they are the same person",
                quote(id)
            )),
            _ => Ok(()),
        }
    }

    /// A notice if the file's triage is not taken, because it cannot be told from an old file's.
    pub(super) fn outdated_triage(&self, report: &Report) -> Option<String> {
        let (id, said) = (report.id.as_deref()?, report.triage);
        let shown = self.survivor(id)?.triage;
        let is_repeat = self
            .assessments(id)?
            .iter()
            .any(|old| (old.triage, old.source) == (said, Source::Person));
        (is_repeat && said != shown).then(|| {
            format!(
                "a survivor is {said} in the file, but has since been assessed as {shown} and \
                 STAYS so; if the file is right, use `muster amend`"
            )
        })
    }
}

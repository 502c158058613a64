//! Story lines about radios.

use muster_testkit::story::Vocabulary;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
}

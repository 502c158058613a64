//! Story lines about clusters and the audit.

use muster_testkit::story::Vocabulary;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
}

//! Story lines about trust and revocation.

use muster_testkit::story::Vocabulary;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
}

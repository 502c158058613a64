//! Story lines about collections and documents.

use muster_testkit::story::Vocabulary;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
}

//! The facts in which witnesses say what they saw. Only its witness can write such a record.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Reputation;
use crate::facts::owner::{owned_key, owner};
use crate::facts::{Change, Collection, Dot, Facts, Record, key_from_bytes};
use crate::{NodeId, Priority};

/// One record for each witness and subject.
pub(super) const OPINIONS: Collection =
    Collection::new("?", Priority::Mission).permanent().authority();
/// One record for each witness and record that it has judged.
const VERDICTS: Collection = Collection::new("^", Priority::Operational).authority();
const SLOT: &str = "v";
const FORMAT: u8 = 1;

/// What a witness makes of a claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It fits what the witness senses itself.
    Confirmed,
    /// It cannot be true.
    Denied,
}

/// What the neighbours made of one claim. Distrusted witnesses are not counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Corroboration {
    /// How many confirmed it.
    pub confirmations: usize,
    /// How many denied it.
    pub denials: usize,
    /// Whether at least `trust.confirmations` confirmed it.
    pub corroborated: bool,
}

impl Corroboration {
    pub(super) fn of(verdicts: impl Iterator<Item = Verdict>, needed: usize) -> Self {
        let mut tally = Self::default();
        for verdict in verdicts {
            match verdict {
                Verdict::Confirmed => tally.confirmations += 1,
                Verdict::Denied => tally.denials += 1,
            }
        }
        Self { corroborated: tally.confirmations >= needed, ..tally }
    }
}

/// One witness's view of one node, from all its verdicts so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Opinion {
    pub(super) reputation: Reputation,
    /// The mesh time, in seconds, of a recent confirmation since which nothing was denied.
    pub(super) confirmed_at: Option<u64>,
}

impl Opinion {
    /// The opinion after one more verdict. The time is renewed only after `renewal`, so that an
    /// honest node's steady claims cause few writes.
    pub(super) fn after(
        old: Option<Self>,
        verdict: Verdict,
        now: Duration,
        renewal: Duration,
    ) -> Self {
        let reputation = old.map_or(Reputation::FULL, |old| old.reputation).after(verdict);
        let recent = old
            .and_then(|old| old.confirmed_at)
            .filter(|at| at.abs_diff(now.as_secs()) < renewal.as_secs());
        Self {
            reputation,
            confirmed_at: (verdict == Verdict::Confirmed).then(|| recent.unwrap_or(now.as_secs())),
        }
    }

    pub(super) fn get(facts: &Facts, witness: NodeId, subject: NodeId) -> Option<Self> {
        read(&facts.record(&OPINIONS, &owned_key(witness, subject.0))?)
    }

    /// The subject, witness and opinion in a record.
    pub(super) fn parse(record: &Record) -> Option<((NodeId, NodeId), Self)> {
        let (witness, subject) = owner(record.key())?;
        let subject = NodeId(subject.parse().ok()?);
        // Another spelling of the key would give a witness a second voice.
        (record.key() == owned_key(witness, subject.0))
            .then_some(((subject, witness), read(record)?))
    }

    pub(super) fn change(&self, witness: NodeId, subject: NodeId) -> Change {
        OPINIONS.change(owned_key(witness, subject.0)).set(SLOT, encode(self))
    }
}

/// A witness's last verdict on a record, and the write that it judged.
pub(super) fn verdict(
    facts: &Facts,
    witness: NodeId,
    collection: &Collection,
    key: &str,
) -> Option<(Dot, Verdict)> {
    read(&facts.record(&VERDICTS, &verdict_key(witness, collection, key))?)
}

pub(super) fn verdict_change(
    witness: NodeId,
    collection: &Collection,
    key: &str,
    dot: Dot,
    verdict: Verdict,
) -> Change {
    VERDICTS.change(verdict_key(witness, collection, key)).set(SLOT, encode(&(dot, verdict)))
}

fn verdict_key(witness: NodeId, collection: &Collection, key: &str) -> String {
    let hash = blake3::hash(&encode(&(collection.name(), key)));
    owned_key(witness, key_from_bytes(*hash.as_bytes().first_chunk().expect("8 of 32 bytes")))
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&(FORMAT, value)).expect("plain data serialises")
}

/// Evidence that cannot be read counts for nothing, on every node alike.
pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()
}

fn read<T: DeserializeOwned>(record: &Record) -> Option<T> {
    decode(record.latest(SLOT)?.value())
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn four_of_six_erring_witnesses_pass_a_false_claim_as_rarely_as_the_binomial_says() {
        const CLAIMS: usize = 400_000;
        let mut rng = crate::runtime::Rng::seed_from_u64(1);
        let mut witness =
            || if rng.random_bool(0.1) { Verdict::Confirmed } else { Verdict::Denied };
        let passed = (0..CLAIMS)
            .filter(|_| Corroboration::of((0..6).map(|_| witness()), 4).corroborated)
            .count();
        // 0.127 % is 508 claims, with a standard deviation of 23.
        assert!(passed.abs_diff(508) < 3 * 23, "{passed}");
    }

    #[test]
    fn the_format_is_pinned() {
        let opinion =
            Opinion::after(None, Verdict::Confirmed, Duration::from_secs(5), Duration::ZERO);
        assert_eq!(encode(&opinion), [1, 0xe8, 7, 1, 5]);
        assert_eq!(encode(&Verdict::Denied), [1, 1]);
        assert_eq!(verdict_key(NodeId(7), &OPINIONS, "k"), "\u{1}7:5m4phrcrv5fhp");
    }
}

//! Which entries from other nodes are believed.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Entry;
use super::change::Handling;
use super::decrees;
use super::entry::SIGNING_PURPOSE;
use super::owner::owner;
use super::replica::Replica;
use crate::Context;
use crate::identity::{Certificate, signed_digest};

/// Fewer signatures than this are checked faster one by one.
const BATCH_SIGNATURES_MIN: usize = 3;
const WARNING_LIFETIME: Duration = Duration::from_secs(600);

/// Which entries are signed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Signing {
    /// Every entry.
    #[default]
    All,
    /// Only roster changes, decisions and votes. Any member can then write in another's name.
    Authority,
}

impl Signing {
    pub(super) fn applies_to(self, handling: Handling) -> bool {
        self == Self::All || handling.authority
    }
}

/// Drops and counts the entries for which their sender is not to blame: those that add nothing,
/// and those beyond the line of a writer that the sender may not know to be revoked.
pub(super) fn screen(context: &Context, replica: &Replica, entries: &mut Vec<Entry>) {
    let lines = context.roster().lines();
    let mut drop = |counter, unwanted: &dyn Fn(&Entry) -> bool| {
        let dropped = entries.extract_if(.., |entry| unwanted(entry)).count();
        if dropped > 0 {
            context.health().counter(counter).add(dropped as u64);
        }
    };
    drop("entries_repeated", &|entry| !replica.lacks(entry));
    drop("entries_from_revoked", &|entry| decrees::is_late(&lines, entry));
}

/// Keeps the entries that their writers vouch for. The others are counted and reported.
pub(super) fn admit(context: &Context, signing: Signing, entries: &[Entry]) -> Vec<Entry> {
    let refuse = |entry: &Entry, cause: &str| {
        let writer = context.roster().name(entry.dot().writer.node);
        let message = format!("refused an entry in the name of {writer}: {cause}");
        context.health().counter("entries_refused").add(1);
        context.health().warn_for("entry-refused", &writer, message, WARNING_LIFETIME);
    };
    // Decrees go first, because one may enrol the writer of the other entries.
    let obeyed = entries.iter().filter(|entry| {
        let obeyed = decrees::obey(context.roster(), entry);
        if obeyed == Ok(true) {
            context.health().clear("entry-refused", &entry.dot().writer.node.to_string());
        }
        obeyed.inspect_err(|error| refuse(entry, &error.to_string())).is_ok()
    });
    let mut admitted = Vec::with_capacity(entries.len());
    let mut signed = Vec::new();
    for entry in obeyed.collect::<Vec<_>>() {
        match context.roster().signer(entry.dot().writer.node) {
            None => refuse(entry, "that node is not in the roster"),
            Some(_) if !may_write(entry) => refuse(entry, "the record belongs to another node"),
            Some(writer) if entry.signature().is_some() => signed.push((entry, writer)),
            Some(_) if signing.applies_to(entry.handling()) => {
                refuse(entry, "it is unsigned; check that trust.sign is the same on every node");
            }
            Some(_) => admitted.push(entry.clone()),
        }
    }
    let all_good = signed.len() >= BATCH_SIGNATURES_MIN && verify_together(&signed);
    for (entry, writer) in signed {
        let good = |(bytes, signature)| writer.signed(SIGNING_PURPOSE, bytes, &signature);
        if all_good || entry.signature().is_some_and(good) {
            admitted.push(entry.clone());
        } else {
            refuse(entry, "its signature is wrong");
        }
    }
    admitted
}

/// Keys of applications' own collections are users' text, in which nothing has a meaning.
fn may_write(entry: &Entry) -> bool {
    let is_kernels = entry.collection().starts_with(|first: char| first.is_ascii_punctuation());
    let owner = owner(entry.key()).filter(|_| is_kernels);
    owner.is_none_or(|(owner, _)| owner == entry.dot().writer.node && entry.signature().is_some())
}

fn verify_together(signed: &[(&Entry, Arc<Certificate>)]) -> bool {
    let (digests, signatures): (Vec<_>, Vec<_>) =
        (signed.iter().filter_map(|(entry, _)| entry.signature()))
            .map(|(bytes, signature)| (signed_digest(SIGNING_PURPOSE, bytes), signature.0))
            .unzip();
    let messages: Vec<&[u8]> = digests.iter().map(|digest| &digest[..]).collect();
    let keys: Vec<_> = signed.iter().map(|(_, writer)| *writer.verifying_key()).collect();
    ed25519_dalek::verify_batch(&messages, &signatures, &keys).is_ok()
}

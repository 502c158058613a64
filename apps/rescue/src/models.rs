//! Model deltas: small adaptations that one node learns and others can use.
//!
//! A model is a manifest and its compressed bytes in chunks, each a fact of its own. Sync then
//! resumes a cut transfer by itself, and sends more urgent facts first.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::time::SystemTime;

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use muster::Priority;
use muster::facts::{Change, Collection, Record};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::invalid;
use crate::kind::MODELS;
use crate::page::scan;
use crate::slots::{pack, written_at};
use crate::{Error, Invalid, Kind, Page, Rescue, Written, text};

/// The largest model.
pub const MODEL_BYTES_MAX: usize = 1 << 20;
/// Storing one more removes the oldest.
const MODELS_MAX: usize = 32;
const METRICS_MAX: usize = 32;
const ENVIRONMENT_BYTES_MAX: usize = 128;
/// The most that a cut transfer can lose.
const CHUNK_BYTES: usize = 2048;

/// Keyed by the model's name, its hash and the chunk's number.
const CHUNKS: Collection = Collection::new("C", Priority::Operational).permanent().bulk();
const MANIFEST: &str = "m";
const DATA: &str = "d";
/// Parts a chunk's key. No name holds it, and it sorts before all that a name can hold.
const SEPARATOR: char = '\t';

/// What is known about how a model was made.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Provenance {
    /// A hash of the surroundings to which it was adapted.
    pub environment: String,
    /// How well it did there.
    pub metrics: BTreeMap<String, f64>,
}

/// A model delta, without its bytes.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Model {
    /// The model's name.
    pub name: String,
    /// The BLAKE3 hash of its bytes, in hexadecimal.
    pub hash: String,
    /// Its size.
    pub bytes: u64,
    /// The name of the node that stored it.
    pub source: String,
    /// When.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub stored_at: SystemTime,
    /// How it was made.
    #[serde(flatten)]
    pub provenance: Provenance,
    /// In how many chunks it travels.
    pub chunks: usize,
    /// How many of those this node has.
    pub chunks_here: usize,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    hash: [u8; 32],
    bytes: u64,
    chunks: u16,
    provenance: Provenance,
}

impl Rescue {
    /// Stores a model in place of any of that name. The same bytes again send only the manifest.
    pub async fn put_model(
        &self,
        name: &str,
        bytes: &[u8],
        provenance: Provenance,
    ) -> Result<Written, Error> {
        check(name, bytes, &provenance)?;
        let (hash, packed) = (blake3::hash(bytes), compress(bytes));
        let chunks: BTreeMap<_, _> = (packed.chunks(CHUNK_BYTES).enumerate())
            .map(|(index, chunk)| (chunk_key(name, &hash.to_hex(), index), chunk))
            .collect();
        let manifest = Manifest {
            hash: hash.into(),
            bytes: bytes.len() as u64,
            chunks: chunks.len() as u16,
            provenance,
        };
        self.edit(&MODELS, name, |_| {
            // The manifest goes first, so a writer who has seen a chunk writes later than that
            // chunk's manifest, and wins against it: no chunk of a winner is ever cleared.
            let mut changes = vec![MODELS.change(name).set(MANIFEST, pack(&manifest))];
            let is_new =
                |(key, chunk): &(&String, &&[u8])| self.chunk(key).as_deref() != Some(**chunk);
            let new = chunks.iter().filter(is_new);
            changes.extend(new.map(|(key, chunk)| CHUNKS.change(key).set(DATA, chunk.to_vec())));
            changes.extend(self.clear_chunks(name, |key| !chunks.contains_key(key)));
            let mut others = self.models(None, usize::MAX).items;
            others.retain(|model| model.name != name);
            others.sort_by_key(|model| std::cmp::Reverse(model.stored_at));
            for old in others.iter().skip(MODELS_MAX - 1) {
                changes.push(MODELS.change(&old.name).clear(MANIFEST));
                changes.extend(self.clear_chunks(&old.name, |_| true));
            }
            Ok(changes)
        })
        .await
    }

    /// What is known of one model.
    pub fn model(&self, name: &str) -> Option<Model> {
        self.model_view(self.facts().record(&MODELS, name)?)
    }

    /// What is known of the models.
    pub fn models(&self, after: Option<&str>, limit: usize) -> Page<Model> {
        let rest = scan(self.facts(), MODELS, after).filter_map(|record| self.model_view(record));
        Page::of(rest, limit, self.facts().count(&MODELS), |model| model.name.clone())
    }

    /// A model's bytes, once all of them are here and match its hash.
    pub fn model_bytes(&self, name: &str) -> Result<Vec<u8>, Error> {
        let model = self.model(name).ok_or_else(|| Error::not_found(Kind::Model, name))?;
        let chunks =
            (0..model.chunks).map(|index| self.chunk(&chunk_key(name, &model.hash, index)));
        let chunks = chunks.collect::<Option<Vec<_>>>();
        let packed = chunks
            .ok_or(Error::Incomplete { here: model.chunks_here, all: model.chunks })?
            .concat();
        let mut bytes = Vec::new();
        let read =
            DeflateDecoder::new(&packed[..]).take(MODEL_BYTES_MAX as u64).read_to_end(&mut bytes);
        let is_intact = read.is_ok() && *blake3::hash(&bytes).to_hex() == *model.hash;
        if is_intact { Ok(bytes) } else { Err(Error::Damaged) }
    }

    fn model_view(&self, record: Record) -> Option<Model> {
        let (name, version) = (record.key(), record.latest(MANIFEST)?);
        let manifest: Manifest = postcard::from_bytes(version.value()).ok()?;
        let (hash, chunks) = (blake3::Hash::from(manifest.hash).to_hex(), manifest.chunks.into());
        let is_here = |index: &usize| {
            let chunk = self.facts().record(&CHUNKS, &chunk_key(name, &hash, *index));
            chunk.is_some_and(|chunk| !chunk.is_empty())
        };
        Some(Model {
            name: name.to_owned(),
            hash: hash.to_string(),
            bytes: manifest.bytes,
            source: self.context().roster().name(version.node()),
            stored_at: written_at(&version),
            provenance: manifest.provenance,
            chunks,
            chunks_here: (0..chunks).filter(is_here).count(),
        })
    }

    fn chunk(&self, key: &str) -> Option<Vec<u8>> {
        Some(self.facts().record(&CHUNKS, key)?.latest(DATA)?.value().to_vec())
    }

    fn clear_chunks(&self, name: &str, is_stale: impl Fn(&str) -> bool) -> Vec<Change> {
        let prefix = format!("{name}{SEPARATOR}");
        let chunks =
            scan(self.facts(), CHUNKS, Some(&prefix)).take_while(|r| r.key().starts_with(&prefix));
        chunks
            .filter(|chunk| is_stale(chunk.key()))
            .map(|chunk| CHUNKS.change(chunk.key()).clear(DATA))
            .collect()
    }
}

fn chunk_key(name: &str, hash: &str, index: usize) -> String {
    format!("{name}{SEPARATOR}{}{SEPARATOR}{index}", &hash[..16])
}

fn compress(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}

fn check(
    name: &str,
    bytes: &[u8],
    Provenance { environment, metrics }: &Provenance,
) -> Result<(), Invalid> {
    metrics.keys().map(String::as_str).chain([name]).try_for_each(text::check_id)?;
    if !(1..=MODEL_BYTES_MAX).contains(&bytes.len()) {
        return Err(invalid!("a model has 1 to {MODEL_BYTES_MAX} bytes, not {}", bytes.len()));
    }
    if metrics.len() > METRICS_MAX || !metrics.values().all(|value| value.is_finite()) {
        return Err(invalid!("a model may have {METRICS_MAX} metrics, each a finite number"));
    }
    if environment.len() > ENVIRONMENT_BYTES_MAX {
        return Err(invalid!("an environment hash may have at most {ENVIRONMENT_BYTES_MAX} bytes"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn manifests_and_chunk_keys_are_stored_as_pinned() {
        let provenance =
            Provenance { environment: "e".into(), metrics: [("f".into(), 0.5)].into() };
        let stored = pack(&Manifest { hash: [7; 32], bytes: 300, chunks: 1, provenance });
        assert_eq!(
            stored,
            [&[7; 32][..], b"\xac\x02\x01\x01e\x01\x01f\0\0\0\0\0\0\xe0\x3f"].concat()
        );
        assert_eq!(chunk_key("a", "0123456789abcdef0123", 12), "a\t0123456789abcdef\t12");
    }
}

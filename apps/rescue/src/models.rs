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
use muster::facts::{Collection, Record};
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

/// Keyed by the model's name and the chunk's number, so that a new version replaces the old. A
/// value begins with a tag from the model's hash, which tells concurrent versions apart.
const CHUNKS: Collection = Collection::new("C", Priority::Operational).permanent().bulk();
const TAG_BYTES: usize = 8;
/// Empty once the model is removed. Unlike a cleared slot, that wins against an older manifest.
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
    /// Stores a model in place of any of that name. The same one again changes nothing.
    pub async fn put_model(
        &self,
        name: &str,
        bytes: &[u8],
        provenance: Provenance,
    ) -> Result<Written, Error> {
        check(name, bytes, &provenance)?;
        let (hash, packed) = (blake3::hash(bytes), compress(bytes));
        let chunks = packed.chunks(CHUNK_BYTES);
        let manifest = Manifest {
            hash: hash.into(),
            bytes: bytes.len() as u64,
            chunks: chunks.len() as u16,
            provenance,
        };
        self.edit(&MODELS, name, |record| {
            let stored = pack(&manifest);
            let latest = record.and_then(|record| record.latest(MANIFEST));
            if latest.is_some_and(|it| it.value() == stored) && self.model_bytes(name).is_ok() {
                return Ok(Vec::new());
            }
            let mut others = self.models(None, usize::MAX).items;
            others.retain(|model| model.name != name);
            others.sort_by_key(|model| std::cmp::Reverse(model.stored_at));
            let removed: Vec<_> = others.iter().skip(MODELS_MAX - 1).map(|it| &*it.name).collect();

            // Manifests go first. So whoever replaces a chunk has written a later manifest than
            // that chunk's, and no chunk of a winner is ever replaced.
            let mut changes = vec![MODELS.change(name).set(MANIFEST, stored)];
            changes.extend(removed.iter().map(|old| MODELS.change(*old).set(MANIFEST, Vec::new())));
            changes.extend(chunks.enumerate().map(|(index, chunk)| {
                CHUNKS.change(chunk_key(name, index)).set(DATA, [manifest.tag(), chunk].concat())
            }));
            let stale = scan(self.facts(), CHUNKS, None).filter(|chunk| {
                let (model, index) = chunk.key().split_once(SEPARATOR).unwrap_or_default();
                match model == name {
                    true => index.parse().is_ok_and(|index: u16| index >= manifest.chunks),
                    false => removed.contains(&model) || self.is_orphan(model, chunk),
                }
            });
            changes.extend(stale.map(|chunk| CHUNKS.change(chunk.key()).clear(DATA)));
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
        let rest = |after| scan(self.facts(), MODELS, after).filter_map(|it| self.model_view(it));
        Page::of(rest(after), limit, rest(None).count(), |model| model.name.clone())
    }

    /// A model's bytes, once all of them are here and match its hash.
    pub fn model_bytes(&self, name: &str) -> Result<Vec<u8>, Error> {
        let manifest = self.facts().record(&MODELS, name).as_ref().and_then(Manifest::read);
        let manifest = manifest.ok_or_else(|| Error::not_found(Kind::Model, name))?;
        let (chunks, all) = (self.chunks(name, &manifest, <[u8]>::to_vec), manifest.chunks.into());
        if chunks.len() < all {
            return Err(Error::Incomplete { here: chunks.len(), all });
        }
        let packed = chunks.concat();
        let mut bytes = Vec::new();
        let read =
            DeflateDecoder::new(&packed[..]).take(MODEL_BYTES_MAX as u64).read_to_end(&mut bytes);
        let is_intact = read.is_ok() && blake3::hash(&bytes) == manifest.hash;
        if is_intact { Ok(bytes) } else { Err(Error::Damaged) }
    }

    fn model_view(&self, record: Record) -> Option<Model> {
        let (name, version) = (record.key(), record.latest(MANIFEST)?);
        let manifest = Manifest::read(&record)?;
        Some(Model {
            name: name.to_owned(),
            hash: blake3::Hash::from(manifest.hash).to_string(),
            bytes: manifest.bytes,
            source: self.context().roster().name(version.node()),
            stored_at: written_at(&version),
            chunks: manifest.chunks.into(),
            chunks_here: self.chunks(name, &manifest, |_| ()).len(),
            provenance: manifest.provenance,
        })
    }

    /// Reads those of a model's chunks that are here.
    fn chunks<T>(&self, name: &str, manifest: &Manifest, read: fn(&[u8]) -> T) -> Vec<T> {
        let chunk = |index| {
            let record = self.facts().record(&CHUNKS, &chunk_key(name, index))?;
            let versions = record.versions(DATA);
            versions.iter().find_map(|it| it.value().strip_prefix(manifest.tag())).map(read)
        };
        (0..manifest.chunks.into()).filter_map(chunk).collect()
    }

    /// Whether a chunk arrived after its model had been replaced or removed.
    fn is_orphan(&self, model: &str, chunk: &Record) -> bool {
        let Some(record) = self.facts().record(&MODELS, model) else { return false };
        let (manifest, since) =
            (Manifest::read(&record), record.latest(MANIFEST).map(|it| it.timestamp()));
        chunk.versions(DATA).iter().all(|version| {
            let is_current =
                manifest.as_ref().is_some_and(|it| version.value().starts_with(it.tag()));
            !is_current && Some(version.timestamp()) < since
        })
    }
}

impl Manifest {
    fn read(record: &Record) -> Option<Self> {
        postcard::from_bytes(record.latest(MANIFEST)?.value()).ok()
    }

    fn tag(&self) -> &[u8] {
        &self.hash[..TAG_BYTES]
    }
}

fn chunk_key(name: &str, index: usize) -> String {
    format!("{name}{SEPARATOR}{index}")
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
        assert_eq!(chunk_key("a", 12), "a\t12");
    }
}

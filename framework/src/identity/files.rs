//! Keys and certificates on disk.
//!
//! Each file is text: a line that names its format and version, then one item a line, as Base64
//! of the item's postcard bytes and a checksum. `#` starts a comment.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use ed25519_dalek::SigningKey;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::decree::Order;
use super::{Certificate, Credentials, Decree, DeploymentId, Issuer, Roster};
use crate::text;

/// The name of the roster's file in a node's folder.
pub const ROSTER_FILE: &str = "roster.certs";
const KEY_FILE: &str = "node.key";
const ISSUER_FORMAT: &str = "muster issuer key v1";
const KEY_FORMAT: &str = "muster node key v1";
const ROSTER_FORMAT: &str = "muster roster v1";
const CHECKSUM_BYTES: usize = 4;

impl Issuer {
    /// Reads the file that [`Issuer::save`] wrote.
    pub fn load(path: &Path) -> Result<Self, KeyFileError> {
        read_one(path, ISSUER_FORMAT).map(Self::from_secret)
    }

    /// Writes the key to a new file that only its owner can read.
    pub fn save(&self, path: &Path) -> Result<(), KeyFileError> {
        write(path, ISSUER_FORMAT, [line(&self.key.to_bytes(), "secret: keep it off the nodes")])
    }
}

impl Credentials {
    /// Reads and verifies the files that [`Credentials::save`] wrote to a node's folder.
    pub fn load(folder: &Path) -> Result<Self, KeyFileError> {
        let (key_path, roster_path) = (folder.join(KEY_FILE), folder.join(ROSTER_FILE));
        let (secret, link_secrets): ([u8; 32], _) = read_one(&key_path, KEY_FORMAT)?;
        let signing_key = SigningKey::from_bytes(&secret);
        let decrees: Vec<Decree> = read(&roster_path, ROSTER_FORMAT)?;
        let mut roster = decrees.iter().filter_map(Decree::certificate);
        let own = roster.find(|it| *it.verifying_key() == signing_key.verifying_key());
        let certificate = own.cloned().ok_or_else(|| {
            KeyFileError::new(&roster_path, format!("no certificate is for this {KEY_FILE}"))
        })?;
        let credentials = Self { signing_key, link_secrets, certificate, decrees };
        Roster::new(&credentials).map_err(|error| KeyFileError::new(&roster_path, error))?;
        Ok(credentials)
    }

    /// Writes `node.key` and `roster.certs` as new files that only their owner can read.
    pub fn save(&self, folder: &Path) -> Result<(), KeyFileError> {
        let secrets = (self.signing_key.to_bytes(), &self.link_secrets);
        write(&folder.join(KEY_FILE), KEY_FORMAT, [line(&secrets, "secret")])?;
        let path = folder.join(ROSTER_FILE);
        let roster = Roster::new(self).map_err(|error| KeyFileError::new(&path, error))?;
        write(&path, ROSTER_FORMAT, roster.file_lines())
    }

    /// This node's certificate, then those of the other members that it knows at its start.
    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        let revoked = self.decrees.iter().filter_map(Decree::revokes);
        let left_out: Vec<_> = revoked.chain([self.id()]).collect();
        let others = self.decrees.iter().filter_map(Decree::certificate);
        [&self.certificate].into_iter().chain(others.filter(move |it| !left_out.contains(&it.id())))
    }
}

impl Roster {
    /// Reads and verifies the file that [`Roster::save`] wrote.
    pub fn load(path: &Path, deployment: DeploymentId) -> Result<Self, KeyFileError> {
        let roster = Self::of(deployment, &read(path, ROSTER_FORMAT)?);
        roster.map_err(|error| KeyFileError::new(path, error))
    }

    /// Writes the roster to a file. A crash leaves the old file or the new one, whole.
    pub fn save(&self, path: &Path) -> Result<(), KeyFileError> {
        let draft = path.with_extension("new");
        _ = std::fs::remove_file(&draft);
        write(&draft, ROSTER_FORMAT, self.file_lines())?;
        let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
        let replaced = std::fs::rename(&draft, path).and_then(|()| File::open(folder)?.sync_all());
        replaced.map_err(|error| KeyFileError::new(path, error))
    }

    fn file_lines(&self) -> impl Iterator<Item = String> {
        self.decrees().into_iter().map(|decree| {
            let comment = match &decree.0 {
                Order::Found(certificate) | Order::Enrol(certificate) => certificate.name().into(),
                Order::Revoke(node, ..) => format!("{} is revoked", self.name(*node)),
                Order::Grant(..) => "the radio key, wrapped".into(),
            };
            line(&decree, &comment)
        })
    }
}

/// Writes a new file that only its owner can read, and syncs it. An existing file is an error.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

/// Why a file of keys or certificates could not be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct KeyFileError {
    path: PathBuf,
    cause: String,
}

impl KeyFileError {
    fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

fn line(item: &impl Serialize, comment: &str) -> String {
    let mut bytes = postcard::to_stdvec(item).expect("plain data serialises");
    bytes.extend_from_slice(&checksum(&bytes));
    format!("{} # {}\n", BASE64.encode(&bytes), comment.escape_debug())
}

fn parse<T: DeserializeOwned>(line: &str) -> Option<T> {
    let bytes = BASE64.decode(line.as_bytes()).ok()?;
    let (item, sum) = bytes.split_last_chunk()?;
    postcard::from_bytes(item).ok().filter(|_| checksum(item) == *sum)
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a hash is longer than a checksum")
}

fn write(
    path: &Path,
    format: &str,
    lines: impl IntoIterator<Item = String>,
) -> Result<(), KeyFileError> {
    let text = format!("{format}\n{}", String::from_iter(lines));
    write_private(path, &text).map_err(|error| KeyFileError::new(path, error))
}

fn read<T: DeserializeOwned>(path: &Path, format: &str) -> Result<Vec<T>, KeyFileError> {
    let bytes = std::fs::read(path).map_err(|error| KeyFileError::new(path, error))?;
    let text = text::decode(&bytes, None).map_err(|error| KeyFileError::new(path, error))?;
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty());
    if lines.next().is_none_or(|(_, first)| first != format) {
        return Err(KeyFileError::new(path, format!("the first line is not {format:?}")));
    }
    let damaged = |number| KeyFileError::new(path, format!("line {number} is damaged"));
    lines.map(|(number, line)| parse(line).ok_or_else(|| damaged(number))).collect()
}

fn read_one<T: DeserializeOwned>(path: &Path, format: &str) -> Result<T, KeyFileError> {
    read(path, format)?.pop().ok_or_else(|| KeyFileError::new(path, "the key is missing"))
}

#[cfg(test)]
mod tests {
    use super::super::{NodeId, Subject};
    use super::*;

    fn saved(issuer: u8) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        let issuer = Issuer::from_secret([issuer; 32]);
        let node = |id: u8| (Subject::new(NodeId(id.into()), format!("n{id}")), [id; 32]);
        issuer.found([node(1), node(2)])[1].save(folder.path()).unwrap();
        issuer.save(&folder.path().join("issuer.key")).unwrap();
        folder
    }

    #[test]
    fn keys_come_back_and_are_never_overwritten() {
        let folder = saved(7);
        let node = Credentials::load(folder.path()).unwrap();
        let issuer = Issuer::load(&folder.path().join("issuer.key")).unwrap();
        assert_eq!(node.certificates().map(Certificate::name).collect::<Vec<_>>(), ["n2", "n1"]);
        assert_eq!(node.certificate().deployment(), issuer.deployment());
        assert!(node.save(folder.path()).is_err());
    }

    #[test]
    fn the_formats_are_pinned() {
        let folder = saved(7);
        let files = ["issuer.key", KEY_FILE, ROSTER_FILE];
        let bytes = files.map(|file| std::fs::read(folder.path().join(file)).unwrap()).concat();
        assert_eq!(&blake3::hash(&bytes).to_hex()[..16], "2d172f164d311ea0");
    }

    #[test]
    fn damage_and_strangers_are_named() {
        let (ours, theirs) = (saved(7), saved(8));
        let roster = ours.path().join(ROSTER_FILE);
        let text = std::fs::read_to_string(&roster).unwrap();
        let foreign = std::fs::read_to_string(theirs.path().join(ROSTER_FILE)).unwrap();
        for (extra, cause) in
            [("AAAAAAAA", "line 4 is damaged"), (foreign.lines().last().unwrap(), "another")]
        {
            std::fs::write(&roster, format!("{text}{extra}")).unwrap();
            let error = Credentials::load(ours.path()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}

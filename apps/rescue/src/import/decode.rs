//! From a file's bytes to its text.

use muster::text::{Encoding, TextError, decode};

use super::IMPORT_BYTES_MAX;
use crate::Invalid;
use crate::error::invalid;

/// What Excel saves a CSV file in, across western Europe and the Americas.
const WESTERN: &str = "windows-1252";
/// The lower-case letters and the signs beyond ASCII that text in that code page commonly has.
const WESTERN_CHARACTERS: &str = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ°ºª±×²½µ´·€£«»¿¡–—‘’“”„…\u{a0}";
/// Western text has at most so many of them in a row. Other scripts have whole words.
const WESTERN_RUN_MAX: usize = 2;

pub(super) struct Decoded {
    /// With Unix line ends.
    pub(super) text: String,
    /// If nothing named the code page, a notice about it and the first line that depends on it.
    pub(super) guess: Option<(usize, String)>,
}

impl Decoded {
    pub(super) fn of(bytes: &[u8], encoding: Option<Encoding>) -> Result<Self, Invalid> {
        if bytes.len() > IMPORT_BYTES_MAX {
            return Err(invalid!(
                "a file may have at most {} MiB; split it",
                IMPORT_BYTES_MAX >> 20
            ));
        }
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(invalid!(
                "this is a workbook or an archive: save a sheet as CSV, or unzip a KMZ"
            ));
        }
        let (text, guess) = match decode(bytes, encoding.or_else(|| declared_encoding(bytes))) {
            Ok(text) => (text, None),
            Err(ref error @ TextError::CodePage { line, ref excerpt }) => {
                let text = western(bytes).ok_or_else(|| {
                    invalid!("{error}; name the encoding, as in --encoding windows-1251")
                })?;
                let guess =
                    format!("the file is not UTF-8, and was read as {WESTERN}: {excerpt:?}");
                (text, Some((line, guess)))
            }
            Err(error) => return Err(invalid!("{error}")),
        };
        // DOS programs end a file with Ctrl-Z.
        let text = text.trim_end_matches('\x1a');
        let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
        if text.trim().is_empty() {
            return Err(invalid!("the file is empty"));
        }
        Ok(Self { text, guess })
    }
}

/// The code page in an XML declaration. One that can be read as ASCII is not UTF-16, whatever it says.
fn declared_encoding(bytes: &[u8]) -> Option<Encoding> {
    let declaration =
        bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let name = rest.split(['"', '\'']).nth(1)?;
    name.parse().ok().filter(|_| !name.to_lowercase().starts_with("utf"))
}

/// The text in the western code page, if it looks like that and not like damaged UTF-8.
///
/// A wrong guess costs an accent in a note, where a refusal would hold up every report in the file.
fn western(bytes: &[u8]) -> Option<String> {
    let is_usual = |c: char| c.to_lowercase().all(|c| WESTERN_CHARACTERS.contains(c));
    let text = decode(bytes, WESTERN.parse().ok()).ok()?;
    let fits = (text.split(|c: char| c.is_ascii()))
        .all(|run| run.chars().count() <= WESTERN_RUN_MAX && run.chars().all(is_usual));
    (fits && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())).then_some(text)
}

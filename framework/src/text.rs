//! Text files as people save them.

use std::fmt;
use std::str::FromStr;

use encoding_rs::{DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

/// How much of a file shows whether it is UTF-16 without a byte-order mark.
const SAMPLE_BYTES: usize = 4096;
/// How much of a line an error quotes.
const EXCERPT_CHARS_MAX: usize = 60;

/// Decodes a file, and drops its byte-order mark.
///
/// UTF-8 and UTF-16 are recognised with or without a mark, and UTF-32 with one. Code pages cannot
/// be told apart, so a file in one is refused unless the caller names it as `encoding`. A mark
/// overrules that name.
pub fn decode(bytes: &[u8], encoding: Option<Encoding>) -> Result<String, TextError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes)?,
        [0, 0, 0xFE, 0xFF, rest @ ..] => utf32(rest, u32::from_be_bytes)?,
        _ => {
            let marked = encoding_rs::Encoding::for_bom(bytes).map(|(marked, _)| marked);
            match marked.or_else(|| unmarked_utf16(bytes)).or(encoding.map(|named| named.0)) {
                Some(known) => strictly(bytes, known)?,
                None => unmarked_utf8(bytes)?,
            }
        }
    };
    if text.contains('\0') {
        return Err(TextError::Binary);
    }
    // An editor that took a mark for text saves it behind a second one.
    Ok(if text.starts_with('\u{FEFF}') { text.trim_start_matches('\u{FEFF}').into() } else { text })
}

/// The one of `names` that `typed` is most likely a slip for, if any is close.
pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let distance = |name: &str| {
        let name = name.to_lowercase();
        let edits = strsim::damerau_levenshtein(&typed, &name);
        let cut_short = typed.len() >= 3 && name.starts_with(&typed);
        (cut_short || edits <= name.len().div_ceil(3)).then_some(edits)
    };
    names.into_iter().filter_map(|name| Some((distance(name)?, name))).min().map(|(_, name)| name)
}

/// A character encoding, parsed from a name such as `windows-1252`, `cp1251` or `shift_jis`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = TextError;

    fn from_str(name: &str) -> Result<Self, TextError> {
        let known = encoding_rs::Encoding::for_label_no_replacement(name.as_bytes());
        known.map(Self).ok_or_else(|| TextError::UnknownEncoding(name.to_owned()))
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

/// Why bytes could not be read as text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum TextError {
    #[error(
        "line {line} is not UTF-8, and the file does not say which code page it is in \
         (in windows-1252 the line reads {excerpt:?})"
    )]
    CodePage { line: usize, excerpt: String },
    #[error("line {line} is not valid {encoding}")]
    Malformed { line: usize, encoding: &'static str },
    #[error("this is not a text file")]
    Binary,
    #[error("{0:?} is not an encoding; names look like utf-8, windows-1252 or shift_jis")]
    UnknownEncoding(String),
}

/// Digits, punctuation and line ends have a zero byte in UTF-16, and no other text has any.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let sample = &bytes[..bytes.len().min(SAMPLE_BYTES)];
    let zeros = |offset| sample.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count();
    let dominates = |these: usize, those: usize| these > 4 * those && these * 16 >= sample.len();
    let (even, odd) = (zeros(0), zeros(1));
    (dominates(odd, even).then_some(UTF_16LE)).or(dominates(even, odd).then_some(UTF_16BE))
}

fn unmarked_utf8(bytes: &[u8]) -> Result<String, TextError> {
    match strictly(bytes, UTF_8) {
        Err(_) if bytes.contains(&0) => Err(TextError::Binary),
        Err(TextError::Malformed { line, .. }) => {
            let bytes = bytes.split(|byte| *byte == b'\n').nth(line - 1).unwrap_or_default();
            let (western, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes);
            let first = western.chars().position(|c| !c.is_ascii()).unwrap_or(0);
            let near = western.trim_end().chars().skip(first.saturating_sub(EXCERPT_CHARS_MAX / 2));
            Err(TextError::CodePage { line, excerpt: near.take(EXCERPT_CHARS_MAX).collect() })
        }
        decoded => decoded,
    }
}

fn strictly(bytes: &[u8], encoding: &'static encoding_rs::Encoding) -> Result<String, TextError> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.ok_or(TextError::Binary)?);
    match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
        (DecoderResult::InputEmpty, _) => Ok(text),
        _ => Err(malformed_after(&text, encoding.name())),
    }
}

fn utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Result<String, TextError> {
    let mut text = String::new();
    for unit in bytes.chunks(4) {
        let character = unit.try_into().ok().map(number).and_then(char::from_u32);
        text.push(character.ok_or_else(|| malformed_after(&text, "UTF-32"))?);
    }
    Ok(text)
}

fn malformed_after(valid: &str, encoding: &'static str) -> TextError {
    TextError::Malformed { line: valid.matches('\n').count() + 1, encoding }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name,note\r\nZoë,倒壊 🚑\r\n";

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let marked = format!("\u{FEFF}{TEXT}");
        let mut files: Vec<Vec<u8>> = vec![
            format!("\u{FEFF}{marked}").into(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        for text in [TEXT, &marked] {
            files.push(text.into());
            files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for file in files {
            assert_eq!(decode(&file, None).as_deref(), Ok(TEXT), "{file:?}");
        }
    }

    #[test]
    fn a_code_page_is_never_guessed() {
        let file = b"name\nZo\xEB\n";
        assert_eq!(decode(file, None), Err(TextError::CodePage { line: 2, excerpt: "Zoë".into() }));
        assert_eq!(decode(file, "cp1252".parse().ok()).unwrap(), "name\nZoë\n");
        assert_eq!(decode(file, "windows-1251".parse().ok()).unwrap(), "name\nZoл\n");
    }

    #[test]
    fn damage_is_named() {
        let cut = b"\xFF\xFEa\0\n\0b";
        assert_eq!(decode(cut, None), Err(TextError::Malformed { line: 2, encoding: "UTF-16LE" }));
        assert_eq!(decode(b"PK\x03\x04\0\0\0\0\xFF", None), Err(TextError::Binary));
    }

    #[test]
    fn only_close_names_are_suggested() {
        let names = ["raft", "ring", "solo"];
        assert_eq!(nearest("Rfat", names), Some("raft"));
        assert_eq!(nearest("paxos", names), None);
    }
}

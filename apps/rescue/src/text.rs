//! Ids, names and notes as people type them.

use crate::Invalid;
use crate::error::invalid;

const ID_CHARACTERS_MAX: usize = 64;
const TEXT_BYTES_MAX: usize = 16 << 10;
/// How much of a bad value a message repeats.
const QUOTE_CHARACTERS_MAX: usize = 60;

/// Refuses an id that would not come back unchanged from a file or a URL.
pub(crate) fn check_id(id: &str) -> Result<(), Invalid> {
    let length = id.chars().count();
    if !(1..=ID_CHARACTERS_MAX).contains(&length) {
        return Err(invalid!("an id has 1 to {ID_CHARACTERS_MAX} characters, not {length}"));
    }
    if id.trim() != id || id.chars().any(is_unprintable) || matches!(id, "." | "..") {
        let id = quote(id);
        return Err(invalid!(
            "the id {id} has a control character, a space at an end or only dots"
        ));
    }
    Ok(())
}

/// A name or note in the form that every export format can hold: trimmed, with Unix line ends, and
/// with a space for each other control character.
pub(crate) fn tidy(what: &str, text: &str) -> Result<String, Invalid> {
    if text.len() > TEXT_BYTES_MAX {
        return Err(invalid!("{what} may have {TEXT_BYTES_MAX} bytes, not {}", text.len()));
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.replace(|c| is_unprintable(c) && !matches!(c, '\n' | '\t'), " ").trim().to_owned())
}

/// A word without its case, spaces and punctuation, for comparing.
pub(crate) fn fold(word: &str) -> String {
    word.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The start of a value, escaped and in quotes, for a message.
pub(crate) fn quote(value: &str) -> String {
    match value.char_indices().nth(QUOTE_CHARACTERS_MAX) {
        Some((end, _)) => format!("{:?}...", &value[..end]),
        None => format!("{value:?}"),
    }
}

/// Whether XML has no place for a character, or a terminal would act on it.
pub(crate) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}')
}

/// Whether `separator` stands in a typed number where it could set off the thousands.
pub(crate) fn may_have_thousands(typed: &str, separator: char) -> bool {
    typed.split_once(separator).is_some_and(|(whole, rest)| {
        !whole.starts_with('0') && rest.chars().take_while(char::is_ascii_digit).count() == 3
    })
}

//! Varints and names, each with exactly one accepted spelling.

use std::sync::LazyLock;

use data_encoding::Encoding;
use rand::Rng;

use super::entry::NAME_BYTES_MAX;

const LONG_NAME: u8 = 0x7e;
const GENERATED_ID: u8 = 0x7f;
const ONE_CHARACTER: u8 = 0x80;
const ID_BYTES: usize = 8;
const ID_CHARACTERS: usize = 13;

/// Crockford's alphabet, which has no letters that read as digits.
static IDS: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = data_encoding::Specification::new();
    specification.symbols.push_str("0123456789abcdefghjkmnpqrstvwxyz");
    specification.encoding().expect("the alphabet has 32 distinct symbols")
});

/// A new random key: 13 characters that take 9 bytes in an entry.
pub fn generate_key(rng: &mut impl Rng) -> String {
    key_from_bytes(rng.next_u64().to_be_bytes())
}

/// The key of the same compact form that stands for `bytes`, such as the start of a hash.
pub fn key_from_bytes(bytes: [u8; ID_BYTES]) -> String {
    IDS.encode(&bytes)
}

/// Why bytes are not a valid entry.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum DecodeError {
    #[error("it ends too early")]
    Truncated,
    #[error("it is in the format of a later release")]
    LaterFormat,
    #[error("{what} may have at most {limit} bytes")]
    TooLarge { what: &'static str, limit: usize },
    #[error("{0}")]
    Malformed(&'static str),
}

pub(super) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(super) fn put_name(out: &mut Vec<u8>, name: &str) {
    if let &[character] = name.as_bytes() {
        return out.push(ONE_CHARACTER | character);
    }
    if let Some(id) = generated_id(name) {
        out.push(GENERATED_ID);
        return out.extend(id);
    }
    if name.len() >= usize::from(LONG_NAME) {
        out.push(LONG_NAME);
    }
    put_varint(out, name.len() as u64);
    out.extend(name.as_bytes());
}

fn generated_id(name: &str) -> Option<Vec<u8>> {
    (name.len() == ID_CHARACTERS).then(|| IDS.decode(name.as_bytes()).ok())?
}

/// Short names are held in place, which spares an allocation, and a cache miss when comparing.
pub(super) type Name = smol_str::SmolStr;

/// A cursor over untrusted bytes.
pub(super) struct Reader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub(super) fn position(&self) -> usize {
        self.position
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        &self.bytes[self.position..]
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rest().is_empty()
    }

    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        let taken = self.rest().get(..count).ok_or(DecodeError::Truncated)?;
        self.position += count;
        Ok(taken)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    pub(super) fn byte(&mut self) -> Result<u8, DecodeError> {
        Ok(self.take(1)?[0])
    }

    pub(super) fn varint(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            let bits = u64::from(byte & 0x7f);
            if (bits << shift) >> shift != bits || (byte == 0 && shift > 0) {
                break;
            }
            value |= bits << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(DecodeError::Malformed("a number is too large or padded"))
    }

    pub(super) fn length(&mut self) -> Result<usize, DecodeError> {
        self.varint()?.try_into().map_err(|_| DecodeError::Truncated)
    }

    /// A count, then that many items. Memory follows the bytes present, not the count claimed.
    pub(super) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Vec<T>, DecodeError> {
        (0..self.varint()?).map(|_| item(self)).collect()
    }

    pub(super) fn name(&mut self) -> Result<Name, DecodeError> {
        let (length, long) = match self.byte()? {
            byte @ ONE_CHARACTER.. => {
                return Ok(Name::new_inline(
                    char::from(byte - ONE_CHARACTER).encode_utf8(&mut [0]),
                ));
            }
            GENERATED_ID => return Ok(key_from_bytes(self.array()?).into()),
            LONG_NAME => (self.length()?, true),
            length => (length.into(), false),
        };
        if length > NAME_BYTES_MAX {
            return Err(DecodeError::TooLarge { what: "a name or key", limit: NAME_BYTES_MAX });
        }
        let name = str::from_utf8(self.take(length)?)
            .map_err(|_| DecodeError::Malformed("a name is not UTF-8"))?;
        if length == 1 || long != (length >= usize::from(LONG_NAME)) || generated_id(name).is_some()
        {
            return Err(DecodeError::Malformed("a name is not in its shortest form"));
        }
        Ok(name.into())
    }
}

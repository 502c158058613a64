//! Every command, row, snapshot, fact and message about decisions is a version byte and postcard.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::facts::DecodeError;

const VERSION: u8 = 1;

pub(super) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![VERSION]).expect("plain data serialises").into()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match bytes.split_first() {
        Some((&VERSION, body)) => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            _ => Err(DecodeError::Malformed("its content does not match its format")),
        },
        Some(_) => Err(DecodeError::LaterFormat),
        None => Err(DecodeError::Truncated),
    }
}

/// Checks that `value` is spelt `hex`, both ways.
#[cfg(test)]
#[track_caller]
pub(super) fn assert_golden<T>(value: &T, hex: &str)
where
    T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug,
{
    let bytes = encode(value);
    assert_eq!(data_encoding::HEXLOWER.encode(&bytes), hex);
    assert_eq!(&decode::<T>(&bytes).unwrap(), value);
    for length in 0..bytes.len() {
        assert!(decode::<T>(&bytes[..length]).is_err(), "{length} bytes passed for the whole");
    }
}

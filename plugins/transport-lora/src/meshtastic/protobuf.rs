//! The little of protobuf that the client API needs. Meshtastic's own schema is GPL.

/// A message under construction.
#[derive(Debug, Default)]
pub(crate) struct Writer(pub(crate) Vec<u8>);

impl Writer {
    /// Zero is left out, as in proto3.
    pub(crate) fn number(self, field: u32, value: impl Into<u64>) -> Self {
        match value.into() {
            0 => self,
            value => self.varint(u64::from(field) << 3).varint(value),
        }
    }

    pub(crate) fn fixed(self, field: u32, value: u32) -> Self {
        self.varint(u64::from(field) << 3 | 5).raw(&value.to_le_bytes())
    }

    pub(crate) fn bytes(self, field: u32, value: &[u8]) -> Self {
        self.varint(u64::from(field) << 3 | 2).varint(value.len() as u64).raw(value)
    }

    pub(crate) fn message(self, field: u32, build: impl FnOnce(Self) -> Self) -> Self {
        self.bytes(field, &build(Self::default()).0)
    }

    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }
}

/// One level of a well-formed message.
#[derive(Debug)]
pub(crate) struct Fields<'a>(Vec<(u64, Value<'a>)>);

#[derive(Debug, Clone, Copy)]
enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

impl<'a> Fields<'a> {
    pub(crate) fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Vec::new();
        while !bytes.is_empty() {
            let tag = varint(&mut bytes).filter(|tag| tag >> 3 != 0)?;
            let value = match tag & 7 {
                0 => Value::Number(varint(&mut bytes)?),
                1 => Value::Number(fixed(&mut bytes, 8)?),
                5 => Value::Number(fixed(&mut bytes, 4)?),
                2 => {
                    let length = varint(&mut bytes)?.try_into().ok()?;
                    Value::Bytes(bytes.split_off(..length)?)
                }
                _ => return None,
            };
            fields.push((tag >> 3, value));
        }
        Some(Self(fields))
    }

    /// A varint or fixed field, cut to 32 bits. An absent one is zero.
    pub(crate) fn number(&self, field: u32) -> u32 {
        if let Some(Value::Number(value)) = self.last(field) { value as u32 } else { 0 }
    }

    pub(crate) fn bytes(&self, field: u32) -> Option<&'a [u8]> {
        if let Value::Bytes(bytes) = self.last(field)? { Some(bytes) } else { None }
    }

    pub(crate) fn message(&self, field: u32) -> Option<Self> {
        Self::parse(self.bytes(field)?)
    }

    fn last(&self, field: u32) -> Option<Value<'a>> {
        self.0.iter().rfind(|(number, _)| *number == u64::from(field)).map(|(_, value)| *value)
    }
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().take(10).position(|byte| *byte < 0x80)?;
    let digits = bytes.split_off(..=last)?;
    Some(digits.iter().rfold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}

fn fixed(bytes: &mut &[u8], length: usize) -> Option<u64> {
    Some(bytes.split_off(..length)?.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte)))
}

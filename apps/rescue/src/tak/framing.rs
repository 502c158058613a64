use std::io;

const END: &[u8] = b"</event>";
const EVENT_BYTES_MAX: usize = 1 << 20;

/// Cuts a stream into events, each of which ends with its closing tag.
#[derive(Default)]
pub(super) struct Framing {
    buffer: Vec<u8>,
    /// How much of the buffer is known not to start a closing tag.
    searched: usize,
}

impl Framing {
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend(bytes);
    }

    /// The next whole event. It refuses a stream that is not XML: any web page can make a browser
    /// send a request to a loopback port, with an event in its body.
    pub(super) fn pop(&mut self) -> io::Result<Option<String>> {
        let refuse = |why: String| Err(io::Error::new(io::ErrorKind::InvalidData, why));
        if self.buffer.trim_ascii_start().first().is_some_and(|first| *first != b'<') {
            return refuse("it does not send Cursor-on-Target XML".into());
        }
        let found =
            self.buffer[self.searched..].windows(END.len()).position(|window| window == END);
        match found.map(|offset| self.searched + offset + END.len()) {
            end if end.unwrap_or(self.buffer.len()) > EVENT_BYTES_MAX => {
                refuse(format!("an event may have at most {EVENT_BYTES_MAX} bytes"))
            }
            Some(end) => {
                self.searched = 0;
                Ok(Some(String::from_utf8_lossy(self.buffer.drain(..end).as_slice()).into()))
            }
            None => {
                self.searched = self.buffer.len().saturating_sub(END.len());
                Ok(None)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn other_protocols_and_endless_events_are_refused() {
        let pop = |bytes: &[u8]| Framing { buffer: bytes.into(), searched: 0 }.pop();
        assert!(pop(b"POST / HTTP/1.1\r\n\r\n<event></event>").is_err());
        assert_eq!(pop(&vec![b'<'; EVENT_BYTES_MAX]).unwrap(), None);
        assert!(pop(&vec![b'<'; EVENT_BYTES_MAX + 1]).is_err());
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn events_are_the_same_however_the_stream_is_cut(
            events in prop::collection::vec("\n?<event>[</>aé]{0,20}</event>", 0..5),
            size in 1..40_usize,
        ) {
            let (mut framing, mut popped) = (Framing::default(), Vec::new());
            for piece in events.concat().as_bytes().chunks(size) {
                framing.push(piece);
                popped.extend(std::iter::from_fn(|| framing.pop().unwrap()));
            }
            prop_assert_eq!(popped, events);
        }
    }
}

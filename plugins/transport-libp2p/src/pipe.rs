//! The sending side of a stream, with a window of its own.
//!
//! Yamux, Noise and TCP would between them swallow megabytes, behind which an urgent frame would
//! wait. So frames are taken only as fast as the peer confirms reading them, and the backlog
//! stays in the kernel's priority queues.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use muster::plugin::SendError;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::record::{Control, Record};

const WINDOW_BYTES_MIN: u64 = 4 << 10;
const WINDOW_BYTES_MAX: u64 = 1 << 20;
/// The window shrinks while bytes take this much longer to be read than they once did.
const QUEUE_TIME_MAX: Duration = Duration::from_millis(100);
/// A peer that leaves this much unread, pinging all the while, is cut off.
const UNWRITTEN_BYTES_MAX: usize = 2 << 20;
const PINGS_MAX: usize = 64;

pub(crate) struct Pipe {
    state: Mutex<State>,
    has_room: Notify,
    has_bytes: Notify,
}

struct State {
    unwritten: Vec<u8>,
    /// Counts of bytes since the stream began.
    queued: u64,
    pinged: u64,
    confirmed: u64,
    window: u64,
    /// Whether the window has held a frame back since it last changed.
    limited: bool,
    pings: VecDeque<(u64, Instant)>,
    round_trip_min: Duration,
    heard: Instant,
    welcomed: bool,
    closed: bool,
}

impl Pipe {
    pub(crate) fn new() -> Self {
        let state = State {
            unwritten: Vec::new(),
            queued: 0,
            pinged: 0,
            confirmed: 0,
            window: 2 * WINDOW_BYTES_MIN,
            limited: false,
            pings: VecDeque::new(),
            round_trip_min: Duration::MAX,
            heard: Instant::now(),
            welcomed: false,
            closed: false,
        };
        Self { state: Mutex::new(state), has_room: Notify::new(), has_bytes: Notify::new() }
    }

    /// Queues a frame once the window has room.
    pub(crate) async fn send(&self, frame: Bytes) -> Result<(), SendError> {
        loop {
            let has_room = self.has_room.notified();
            if self.try_send(&frame)? {
                return Ok(());
            }
            has_room.await;
        }
    }

    /// Queues a frame, unless the window is full.
    pub(crate) fn try_send(&self, frame: &Bytes) -> Result<bool, SendError> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(SendError::Failed("the connection has closed".into()));
        } else if state.queued - state.confirmed >= state.window {
            state.limited = true;
            return Ok(false);
        }
        state.push(&Record::Frame(frame.clone()));
        if state.queued - state.pinged >= state.window / 2 {
            state.ping();
        }
        self.has_bytes.notify_one();
        Ok(true)
    }

    pub(crate) fn control(&self, control: Control) {
        let mut state = self.state.lock();
        state.welcomed |= control == Control::Welcome;
        state.push(&Record::Control(control));
        self.has_bytes.notify_one();
    }

    /// Asks the peer for a sign of life, which [`Pipe::has_answered`] recognises by the result.
    pub(crate) fn ping(&self) -> u64 {
        let mark = self.state.lock().ping();
        self.has_bytes.notify_one();
        mark
    }

    pub(crate) fn has_answered(&self, mark: u64) -> bool {
        self.state.lock().confirmed >= mark
    }

    pub(crate) fn handle_pong(&self, mark: u64) {
        let state = &mut *self.state.lock();
        let Some(index) = state.pings.iter().position(|(sent, _)| *sent == mark) else { return };
        let round_trip = state.pings[index].1.elapsed();
        state.pings.drain(..=index);
        state.round_trip_min = state.round_trip_min.min(round_trip);
        if round_trip > state.round_trip_min + QUEUE_TIME_MAX {
            state.window = WINDOW_BYTES_MIN.max(state.window / 4 * 3);
        } else if std::mem::take(&mut state.limited) {
            state.window = WINDOW_BYTES_MAX.min(state.window + (mark - state.confirmed));
        }
        state.confirmed = mark;
        // A window that has shrunk may be full of bytes that no ping follows.
        if state.pings.is_empty() && state.queued - mark >= state.window / 2 {
            state.ping();
            self.has_bytes.notify_one();
        }
        self.has_room.notify_waiters();
    }

    /// All the bytes that wait to be written, or `None` once the pipe is closed.
    pub(crate) async fn take(&self) -> Option<Vec<u8>> {
        loop {
            match &mut *self.state.lock() {
                State { closed: true, .. } => return None,
                State { unwritten, .. } if unwritten.is_empty() => {}
                State { unwritten, .. } => return Some(std::mem::take(unwritten)),
            }
            self.has_bytes.notified().await;
        }
    }

    pub(crate) fn hear(&self) {
        self.state.lock().heard = Instant::now();
    }

    pub(crate) fn silence(&self) -> Duration {
        self.state.lock().heard.elapsed()
    }

    /// Whether the peer has been admitted.
    pub(crate) fn is_welcomed(&self) -> bool {
        self.state.lock().welcomed
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.has_room.notify_waiters();
        self.has_bytes.notify_one();
    }
}

impl State {
    fn push(&mut self, record: &Record) {
        let before = self.unwritten.len();
        self.closed |= before > UNWRITTEN_BYTES_MAX;
        if !self.closed {
            record.encode(&mut self.unwritten);
            self.queued += (self.unwritten.len() - before) as u64;
        }
    }

    fn ping(&mut self) -> u64 {
        self.pinged = self.queued;
        self.push(&Record::Control(Control::Ping(self.pinged)));
        if self.pings.len() == PINGS_MAX {
            self.pings.pop_front();
        }
        self.pings.push_back((self.pinged, Instant::now()));
        self.pinged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that the pipe takes at a go, after a peer has read each go in `round_trip`.
    async fn settled_window(pipe: &Pipe, round_trip: Duration) -> usize {
        let (frame, mut taken) = (Bytes::from_static(&[0; 1000]), 0);
        for _ in 0..30 {
            while pipe.try_send(&frame).unwrap() {}
            let mut written = bytes::BytesMut::from(&pipe.take().await.unwrap()[..]);
            taken = written.len();
            tokio::time::sleep(round_trip).await;
            while let Some(record) = Record::decode(&mut written).unwrap() {
                if let Record::Control(Control::Ping(mark)) = record {
                    pipe.handle_pong(mark);
                }
            }
        }
        taken
    }

    #[tokio::test(start_paused = true)]
    async fn the_window_opens_on_a_fast_path_and_closes_on_a_congested_one() {
        let pipe = Pipe::new();
        assert!(settled_window(&pipe, Duration::from_millis(2)).await > 500_000);
        assert!(settled_window(&pipe, Duration::from_millis(500)).await < 6000);
    }
}

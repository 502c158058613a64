//! Keeps a modem usable: opens it, greets it, watches it and opens it again.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use muster::runtime::Health;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use crate::LoraConfig;
use crate::modem::{Driver, Event, Output, Signal};
use crate::port::{Port, Stream};

const IO_TIMEOUT: Duration = Duration::from_secs(5);
const REOPEN_DELAY: Duration = Duration::from_secs(2);
/// Opening a port reboots many boards, which then miss the first greetings.
const GREETING_INTERVAL: Duration = Duration::from_secs(3);
const GREETINGS_MAX: u32 = 4;
const POLL_INTERVAL: Duration = Duration::from_secs(30);
/// A pause this long ends a partial frame.
const PAUSE: Duration = Duration::from_millis(500);
const DROP_WARNING_LIFETIME: Duration = Duration::from_secs(300);

pub(crate) enum Request {
    Transmit(Bytes),
    /// The sender is dropped once the port is closed.
    Close {
        _done: oneshot::Sender<()>,
    },
}

/// What the session tells the rest of the transport.
#[derive(Debug, Default)]
pub(crate) struct ModemState {
    pub(crate) ready: bool,
    pub(crate) last_signal: Option<Signal>,
    /// The airtime of all frames heard, during which the modem could not send.
    pub(crate) airtime_heard: Duration,
}

pub(crate) struct Session {
    pub(crate) config: LoraConfig,
    pub(crate) port: Box<dyn Port>,
    pub(crate) driver: Box<dyn Driver>,
    pub(crate) health: Health,
    pub(crate) state: Arc<Mutex<ModemState>>,
    pub(crate) requests: mpsc::Receiver<Request>,
    pub(crate) received: mpsc::Sender<Bytes>,
}

/// The timers of one open port.
struct Watch {
    check_at: Instant,
    pause_at: Option<Instant>,
    greetings: u32,
    spoke: bool,
}

impl Session {
    pub(crate) async fn run(mut self) {
        while let Err(cause) = self.serve().await {
            self.state.lock().ready = false;
            let message = format!("the radio at {} is out of use: {cause}", self.config.port);
            self.health.warn("radio-down", &self.config.port, message);
            let closed =
                async { while let Some(Request::Transmit(_)) = self.requests.recv().await {} };
            if timeout(REOPEN_DELAY, closed).await.is_ok() {
                break;
            }
        }
        self.state.lock().ready = false;
    }

    /// Serves one opening of the port, until it fails or the transport closes.
    async fn serve(&mut self) -> Result<(), String> {
        let mut stream = within_limit(self.port.open()).await?;
        let mut watch =
            Watch { check_at: Instant::now(), pause_at: None, greetings: 0, spoke: false };
        let (mut out, mut buffer) = (Output::default(), [0; 1024]);
        self.driver.handle_bytes(&[], &mut Output::default());
        loop {
            let wake_at = watch.pause_at.map_or(watch.check_at, |at| at.min(watch.check_at));
            tokio::select! {
                biased;
                request = self.requests.recv() => match request {
                    Some(Request::Transmit(frame)) if self.state.lock().ready => {
                        self.driver.transmit(&frame, &mut out);
                    }
                    Some(Request::Transmit(_)) => {}
                    _closing => {
                        self.driver.take_leave(&mut out);
                        let _ = write(&mut stream, &mut out).await;
                        return Ok(());
                    }
                },
                () = sleep_until(wake_at) => self.handle_timeout(&mut watch, &mut out)?,
                read = stream.read(&mut buffer) => match read.map_err(explain)? {
                    0 => return Err("the connection closed; was it unplugged?".into()),
                    length => {
                        watch.pause_at = Some(Instant::now() + PAUSE);
                        self.driver.handle_bytes(&buffer[..length], &mut out);
                    }
                },
            }
            for event in std::mem::take(&mut out.events) {
                self.handle_event(event, &mut watch)?;
            }
            write(&mut stream, &mut out).await?;
        }
    }

    fn handle_timeout(&mut self, watch: &mut Watch, out: &mut Output) -> Result<(), String> {
        let now = Instant::now();
        if watch.pause_at.take_if(|at| *at <= now).is_some() {
            self.driver.handle_bytes(&[], out);
            return Ok(());
        }
        let (mut state, spoke) = (self.state.lock(), std::mem::take(&mut watch.spoke));
        state.ready &= spoke;
        if state.ready {
            watch.check_at = now + POLL_INTERVAL;
            self.driver.poll(out);
        } else if watch.greetings < GREETINGS_MAX {
            watch.check_at = now + GREETING_INTERVAL;
            // A new greeting would start a slow answer again from its beginning.
            if watch.greetings == 0 || !spoke {
                self.driver.greet(out);
            }
            watch.greetings += 1;
        } else {
            return Err(format!(
                "nothing there completes the handshake of {:?} firmware; check `port`, `modem`, \
                 `dtr` and `rts`, or switch the radio off and on",
                self.config.modem
            ));
        }
        Ok(())
    }

    fn handle_event(&mut self, event: Event, watch: &mut Watch) -> Result<(), String> {
        let (mut state, port) = (self.state.lock(), &self.config.port);
        match event {
            Event::Spoke => watch.spoke = true,
            Event::Ready => {
                tracing::info!(port, "the radio is ready");
                self.health.clear("radio-down", port);
                (state.ready, watch.spoke, watch.greetings) = (true, true, 0);
            }
            Event::Received(frame, signal) => {
                state.last_signal = Some(signal);
                state.airtime_heard += self.config.airtime(frame.len());
                // A kernel that is this far behind loses frames, as the link itself may.
                let _ = self.received.try_send(frame);
            }
            Event::Reset => {
                (state.ready, watch.spoke, watch.check_at) = (false, false, Instant::now());
            }
            Event::Refused(cause) => return Err(cause),
            Event::Dropped(cause) => {
                let message = format!("the radio at {port} dropped a frame: {cause}");
                self.health.warn_for("radio-dropped", port, message, DROP_WARNING_LIFETIME);
            }
        }
        Ok(())
    }
}

async fn write(stream: &mut Box<dyn Stream>, out: &mut Output) -> Result<(), String> {
    within_limit(stream.write_all(&std::mem::take(&mut out.bytes))).await
}

async fn within_limit<T>(io: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    timeout(IO_TIMEOUT, io).await.unwrap_or(Err(ErrorKind::TimedOut.into())).map_err(explain)
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => "there is no such port; plug the radio in, or set `port`".into(),
        ErrorKind::PermissionDenied => {
            "this user may not open the port; on most systems, join the group `dialout`".into()
        }
        ErrorKind::ResourceBusy => "another program has the port open; stop that one".into(),
        _ => format!("{error}; is it plugged in and switched on?"),
    }
}

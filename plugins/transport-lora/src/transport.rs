//! The running transport, which books each frame's airtime and paces the modem.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::plugin::{
    Batch, BuildError, Frame, Neighbour, SendError, StateStore, Transport, TransportEvent,
    TransportSetup,
};
use muster::{Context, Lane};
use parking_lot::Mutex;
use rand::Rng as _;
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use crate::budget::Budget;
use crate::ledger::Ledger;
use crate::meshtastic::Meshtastic;
use crate::modem::Driver;
use crate::port::Port;
use crate::rnode::Rnode;
use crate::session::{ModemState, Request, Session};
use crate::{LoraConfig, ModemKind};

/// One ledger for each band, under the band's lowest frequency.
const LEDGERS: &str = "lora.airtime";
const RECEIVED_MAX: usize = 256;
/// How soon a frame tries again while the modem is out of use.
const RETRY_MIN: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(3);
/// Data waits for a modem however long it is away. A beacon that had would vouch for the dead.
const CONTROL_WAIT_MAX: Duration = Duration::from_secs(10);
/// A wait for airtime is saved this often, so that a restart does not begin it again. A beacon
/// that would wait longer is dropped.
const WAIT_STEP_MAX: Duration = Duration::from_secs(60);
/// The slots for which a modem listens before it sends on a quiet channel, at most.
const CONTENTION_SLOTS: u32 = 16;
/// How often a frame's wait is prolonged because others took the channel first.
const DEFERRALS_MAX: usize = 4;

pub(crate) async fn start(
    config: &LoraConfig,
    port: Box<dyn Port>,
    setup: TransportSetup,
) -> Result<Arc<dyn Transport>, BuildError> {
    let TransportSetup { context, store, .. } = setup;
    let budget = Budget::new(config);
    let key = config.band().map_or(0, |band| band.low_khz).to_be_bytes();
    let stored = store.get(LEDGERS, &key).await.ok();
    let ledger =
        stored.and_then(|bytes| bytes.map_or(Some(Ledger::default()), |it| Ledger::decode(&it)));
    let ledger = ledger.unwrap_or_else(|| {
        tracing::warn!("the airtime ledger is unreadable, so the last hour counts as used up");
        Ledger::exhausted(budget.hourly)
    });
    let driver: Box<dyn Driver> = match config.modem {
        ModemKind::Rnode => Box::new(Rnode::new(config)),
        ModemKind::Meshtastic => Box::new(Meshtastic::new(config, context.rng().next_u32())),
    };
    let (requests, session_requests) = mpsc::channel(1);
    let (session_received, received) = mpsc::channel(RECEIVED_MAX);
    let session = Session {
        config: config.clone(),
        port,
        driver,
        health: context.health().clone(),
        state: Arc::default(),
        requests: session_requests,
        received: session_received,
    };
    let modem = session.state.clone();
    context.spawn(session.run());
    Ok(Arc::new(Radio {
        config: config.clone(),
        context,
        store,
        key,
        budget,
        started: (Instant::now(), ledger.booked_at()),
        ledger: Mutex::new(ledger),
        modem,
        missed_since: Mutex::default(),
        requests,
        received: received.into(),
    }))
}

struct Radio {
    config: LoraConfig,
    context: Context,
    store: Arc<dyn StateStore>,
    key: [u8; 4],
    budget: Budget,
    /// When this start was, and the ledger's clock then.
    started: (Instant, Duration),
    ledger: Mutex<Ledger>,
    modem: Arc<Mutex<ModemState>>,
    /// When a frame first found the modem out of use.
    missed_since: Mutex<Option<Instant>>,
    requests: mpsc::Sender<Request>,
    received: tokio::sync::Mutex<mpsc::Receiver<Bytes>>,
}

#[async_trait]
impl Transport for Radio {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        let (length, limit) = (frame.bytes.len(), self.config.frame_bytes_max());
        let closed = || SendError::Failed("the transport has shut down".into());
        if !(1..=limit).contains(&length) {
            return Err(SendError::Failed(format!("a frame has 1 to {limit} bytes, not {length}")));
        } else if self.requests.is_closed() {
            return Err(closed());
        }
        self.check_modem(frame.lane)?;
        let airtime = self.config.airtime(length);
        self.book(&frame, airtime).await?;
        self.requests.send(Request::Transmit(frame.bytes)).await.map_err(|_| closed())?;
        self.wait_until_sent(airtime).await;
        Ok(())
    }

    async fn recv(&self) -> Option<TransportEvent> {
        let frame = self.received.lock().await.recv().await?;
        // An RNode has no addresses, and the kernel's frames name their sender.
        Some(TransportEvent::Frame(Neighbour::Address(0), frame))
    }

    fn details(&self) -> Map<String, Value> {
        let (modem, used) = (self.modem.lock(), self.ledger.lock().used(self.clock()));
        let details = [
            ("port", json!(self.config.port)),
            ("ready", json!(modem.ready)),
            ("airtime_used_seconds", json!(used.as_millis() as f64 / 1e3)),
            ("airtime_budget_seconds", json!(self.budget.hourly.as_millis() as f64 / 1e3)),
            ("rssi_dbm", json!(modem.last_signal.map(|signal| signal.rssi_dbm))),
            ("snr_db", json!(modem.last_signal.map(|signal| signal.snr_db))),
        ];
        details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    async fn shutdown(&self) {
        let (closing, closed) = oneshot::channel();
        if self.requests.send(Request::Close { _done: closing }).await.is_ok() {
            let _ = closed.await;
        }
    }
}

impl Radio {
    fn clock(&self) -> Duration {
        self.started.1 + self.started.0.elapsed()
    }

    fn check_modem(&self, lane: Lane) -> Result<(), SendError> {
        let (ready, mut missed_since) = (self.modem.lock().ready, self.missed_since.lock());
        if ready {
            *missed_since = None;
            return Ok(());
        }
        let waited = missed_since.get_or_insert_with(Instant::now).elapsed();
        Err(match lane {
            Lane::Control if waited > CONTROL_WAIT_MAX => {
                SendError::Failed("the radio is out of use".into())
            }
            _ => SendError::RetryAfter((waited / 8).clamp(RETRY_MIN, RETRY_MAX)),
        })
    }

    /// Puts the airtime on disk before it is used, so that no crash forgets it.
    async fn book(&self, frame: &Frame, airtime: Duration) -> Result<(), SendError> {
        let (wait, unsaved) = {
            let (mut ledger, now) = (self.ledger.lock(), self.clock());
            let wait = self.budget.wait(&ledger, frame.lane, airtime, now);
            let worth_saving = wait.is_zero() || now >= ledger.booked_at() + WAIT_STEP_MAX;
            if wait.is_zero() {
                self.budget.book(&mut ledger, frame.lane, airtime, now);
            } else if worth_saving {
                ledger.advance(now);
            }
            (wait, (worth_saving && self.config.duty_cycle() < 1.0).then(|| ledger.encode()))
        };
        if let Some(ledger) = unsaved {
            self.save(ledger).await;
        }
        match frame.lane {
            _ if wait.is_zero() => Ok(()),
            Lane::Control if wait > WAIT_STEP_MAX => {
                Err(SendError::Failed("the radio has used up its airtime".into()))
            }
            _ => Err(SendError::RetryAfter(wait.min(WAIT_STEP_MAX))),
        }
    }

    async fn save(&self, ledger: Vec<u8>) {
        let mut batch = Batch::new();
        batch.put(LEDGERS, self.key.to_vec(), ledger);
        // A full disk must not silence a node that holds reports. The ledger in memory still binds.
        match self.store.commit(batch).await {
            Ok(()) => self.context.health().clear("radio-ledger", &self.config.port),
            Err(error) => {
                let message = format!("a restart would forget the radio's airtime: {error}");
                self.context.health().warn("radio-ledger", &self.config.port, message);
            }
        }
    }

    /// Neither firmware says when a frame has left, and one that is queued cannot be overtaken.
    async fn wait_until_sent(&self, airtime: Duration) {
        let mut wait = airtime + self.config.modulation().slot() * CONTENTION_SLOTS;
        for _ in 0..=DEFERRALS_MAX {
            let heard_before = self.modem.lock().airtime_heard;
            sleep(wait).await;
            wait = self.modem.lock().airtime_heard - heard_before;
        }
    }
}

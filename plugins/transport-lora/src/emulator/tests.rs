//! The whole transport on emulated modems, in virtual time.

use std::time::Duration;

use muster::plugin::{Destination, Frame, SendError, TransportEvent};
use muster::{Lane, Priority};
use muster_testkit::{Host, Sim, simulate};
use rand::RngExt;
use tokio::time::{Instant, timeout};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const SAFETY: Lane = Lane::Data(Priority::Safety);

struct Station {
    host: Host,
    config: LoraConfig,
    modem: Modem,
}

impl Station {
    fn pair(sim: &Sim, modem: ModemKind) -> (Air, [Self; 2]) {
        let (air, hosts) = (Air::simulated(sim, "lora"), sim.hosts(2));
        let config = LoraConfig { modem, ..LoraConfig::default() };
        let stations = [0, 1].map(|index| {
            let modem = Modem::start(&config, &air, index + 1, sim.rng());
            Self { host: hosts[index].clone(), config: config.clone(), modem }
        });
        (air, stations)
    }

    async fn boot(&self) -> Arc<dyn Transport> {
        let setup = TransportSetup::new(self.host.boot(), self.host.disk().open());
        self.modem.transport(&self.config).build(setup).await.unwrap()
    }

    fn warnings(&self) -> String {
        let warnings = self.host.context().unwrap().health().warnings();
        warnings.into_iter().map(|warning| warning.message).collect()
    }
}

/// Sends a full frame as soon as the transport allows.
async fn send(transport: &dyn Transport, lane: Lane) {
    let frame = Frame::new(Destination::All, lane, vec![0xc0; 200].into());
    while let Err(SendError::RetryAfter(wait)) = transport.send(frame.clone()).await {
        tokio::time::sleep(wait).await;
    }
}

async fn crosses(from: &dyn Transport, to: &dyn Transport) -> bool {
    let _ = timeout(5 * SECOND, send(from, SAFETY)).await;
    let event = timeout(SECOND, to.recv()).await;
    matches!(event, Ok(Some(TransportEvent::Frame(_, bytes))) if bytes[..] == [0xc0; 200])
}

#[test]
fn the_link_returns_after_a_late_start_unplugging_a_reset_and_a_suspend() {
    for kind in [ModemKind::Rnode, ModemKind::Meshtastic] {
        simulate(1, async |sim| {
            let (_, [a, b]) = Station::pair(&sim, kind);
            let (first, second) = (a.boot().await, b.boot().await);
            let works = async |wait: u32| {
                sim.sleep(wait * SECOND).await;
                crosses(&*first, &*second).await && crosses(&*second, &*first).await
            };
            for _ in 0..2 {
                a.modem.unplug().await;
                assert!(!works(3).await);
                assert!(a.warnings().contains("no such port"), "{}", a.warnings());
                a.modem.plug_in();
                assert!(works(3).await, "{kind:?} after unplugging");
            }
            a.modem.reset().await;
            assert!(works(1).await, "{kind:?} after a reset");
            a.modem.wedge().await;
            assert!(works(80).await, "{kind:?} after a suspend");
            assert_eq!(a.warnings(), "");
            first.shutdown().await;
            assert_eq!(first.recv().await, None);
        });
    }
}

#[test]
fn a_radio_that_differs_from_the_profile_stays_silent_and_is_explained() {
    type Change = fn(&mut LoraConfig);
    let cases: [(_, Change, _); 4] = [
        (ModemKind::Rnode, |it| it.power_dbm = 27, "power_dbm = 22, not 27"),
        (ModemKind::Rnode, |it| it.modem = ModemKind::Meshtastic, "handshake of Meshtastic"),
        (ModemKind::Meshtastic, |it| it.modem = ModemKind::Rnode, "handshake of Rnode"),
        (ModemKind::Meshtastic, |it| it.spreading_factor = 9, "it uses SF8"),
    ];
    for (kind, change, cause) in cases {
        simulate(1, async |sim| {
            let (start, (air, [mut station, _])) = (Instant::now(), Station::pair(&sim, kind));
            change(&mut station.config);
            let transport = station.boot().await;
            assert!(timeout(20 * SECOND, send(&*transport, SAFETY)).await.is_err());
            assert!(station.warnings().contains(cause), "{}", station.warnings());
            assert_eq!(air.transmissions_since(start), []);
        });
    }
}

/// The airtime of the fullest hour, for a node that floods, loses power and gets a wrong clock.
fn fullest_hour(kind: ModemKind, between_starts: fn(&Host)) -> Duration {
    simulate(2, async |sim| {
        let (air, [station, _]) = Station::pair(&sim, kind);
        let mut rng = sim.rng();
        while sim.elapsed() < 3 * HOUR {
            let transport = station.boot().await;
            let lane = if rng.random_bool(0.7) { SAFETY } else { Priority::Audit.into() };
            let flood = async {
                loop {
                    send(&*transport, lane).await
                }
            };
            let _ = timeout(rng.random_range(10..900) * SECOND, flood).await;
            station.host.power_off();
            station.host.clock().set(rng.random_range(0..1_000_000) * HOUR);
            between_starts(&station.host);
        }
        air.peak_airtime(1, HOUR)
    })
}

#[test]
fn no_hour_exceeds_the_duty_limit_across_restarts() {
    for kind in [ModemKind::Rnode, ModemKind::Meshtastic] {
        let fullest = fullest_hour(kind, |_| {});
        assert!((300..=359).contains(&fullest.as_secs()), "{kind:?} sent for {fullest:?}");
    }
    let forgetful = fullest_hour(ModemKind::Rnode, |host| host.disk().wipe());
    assert!(forgetful > HOUR / 10, "the measure must notice a lost ledger");
}

use std::sync::Arc;

use muster_testkit::conformance::{self, Failure};
use muster_udp::UdpConfig;

#[test]
fn udp_is_a_transport() -> Result<(), Failure> {
    conformance::transport(|seat| {
        Arc::new(UdpConfig { listen: seat.listen, seeds: seat.seeds.clone() })
    })
}

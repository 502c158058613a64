use futures::FutureExt;

use super::*;
use crate::simulate;

const AIRTIME: Duration = Duration::from_millis(100);

/// Stations stand on a line at `metres`, and send at the given milliseconds. The result says
/// whom each one heard.
fn heard(metres: &[f64], sends: &[(u64, u8)]) -> Vec<Vec<u8>> {
    simulate(1, async |sim| {
        let air = Air::new(sim.rng());
        let mut tuning = Tuning::new(1, 14.0, -127.0);
        tuning.spare_preamble = Duration::from_millis(10);
        let mut antennas: Vec<_> = (0..metres.len()).map(|station| air.antenna(station)).collect();
        for (station, antenna) in antennas.iter().enumerate() {
            air.place(station, metres[station], 0.0);
            antenna.tune(Some(tuning));
        }
        for &(at, station) in sends {
            sim.sleep(Duration::from_millis(at) - sim.elapsed()).await;
            antennas[usize::from(station)].transmit(vec![station].into(), AIRTIME);
        }
        sim.sleep(AIRTIME * 2).await;
        let drain = |antenna: &mut Antenna| {
            std::iter::from_fn(|| Some(antenna.receive().now_or_never()??.bytes[0])).collect()
        };
        antennas.iter_mut().map(drain).collect()
    })
}

#[test]
fn range_is_limited() {
    assert_eq!(heard(&[0.0, 170.0, 190.0], &[(0, 0)]), [vec![], vec![0u8], vec![]]);
}

#[test]
fn a_radio_is_deaf_while_it_sends() {
    assert!(heard(&[0.0, 50.0], &[(0, 0), (50, 1)]).concat().is_empty());
}

#[test]
fn hidden_nodes_collide_unless_they_take_turns() {
    let line = [0.0, 150.0, 300.0];
    assert!(heard(&line, &[(0, 0), (50, 2)])[1].is_empty());
    assert_eq!(heard(&line, &[(0, 0), (95, 2)])[1], [2], "only spare preamble was hit");
    assert_eq!(heard(&line, &[(0, 0), (100, 2)])[1], [0, 2]);
}

#[test]
fn a_frame_six_decibels_stronger_captures_the_receiver() {
    assert_eq!(heard(&[0.0, 50.0, 150.0], &[(0, 2), (50, 0)])[1], [0]);
    assert!(heard(&[0.0, 50.0, 140.0], &[(0, 2), (50, 0)])[1].is_empty());
}

#[test]
fn only_a_station_in_range_senses_the_carrier() {
    simulate(1, async |sim| {
        let air = Air::simulated(&sim, "radio");
        sim.network().set_topology([(1, 2), (2, 3)]);
        let antennas = [1, 2, 3].map(|station| air.antenna(station));
        antennas.iter().for_each(|antenna| antenna.tune(Some(Tuning::new(1, 14.0, -127.0))));
        let start = Instant::now();
        antennas[0].transmit(Bytes::new(), AIRTIME);
        assert_eq!(antennas.map(|it| it.busy_until()), [None, Some(start + AIRTIME), None]);
        sim.sleep(AIRTIME * 4).await;
        assert_eq!(air.load_since(start), 0.25);
    });
}

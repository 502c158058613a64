use proptest::prelude::*;

use super::*;
use crate::testing::{at, seeded};

const NOTATIONS: [Notation; 6] = [
    Notation::Degrees,
    Notation::Minutes,
    Notation::Seconds,
    Notation::Utm,
    Notation::Mgrs,
    Notation::Usng,
];

/// The grid references are those that the Python packages mgrs and pygeodesy agree on.
const VECTORS: &str = r#"
38.8895, -77.0353 | 38°53.3700'N 77°02.1180'W | 38°53'22.20"N 77°02'07.08"W | 18S 323478 4306483 | 18SUJ2347806483 | 18S UJ 23478 06483
36.2021, 36.1604 | 36°12.1260'N 36°09.6240'E | 36°12'07.56"N 36°09'37.44"E | 37S 244696 4010103 | 37SBA4469610103 | 37S BA 44696 10103
-43.5321, 172.6362 | 43°31.9260'S 172°38.1720'E | 43°31'55.56"S 172°38'10.32"E | 59G 632208 5178793 | 59GPM3220878793 | 59G PM 32208 78793
-33.0472, -71.6127 | 33°02.8320'S 71°36.7620'W | 33°02'49.92"S 71°36'45.72"W | 19H 256028 6340446 | 19HBD5602740445 | 19H BD 56027 40445
60.3913, 5.3221 | 60°23.4780'N 5°19.3260'E | 60°23'28.68"N 5°19'19.56"E | 32V 297354 6700648 | 32VKN9735300648 | 32V KN 97353 00648
78.9236, 11.93 | 78°55.4160'N 11°55.8000'E | 78°55'24.96"N 11°55'48.00"E | 33X 434186 8763178 | 33XVH3418663177 | 33X VH 34186 63177
21.3069, -157.8583 | 21°18.4140'N 157°51.4980'W | 21°18'24.84"N 157°51'29.88"W | 4Q 618417 2356542 | 04QFJ1841756542 | 4Q FJ 18417 56542
-0.1807, -78.4678 | 0°10.8420'S 78°28.0680'W | 0°10'50.52"S 78°28'04.08"W | 17M 781861 9980008 | 17MQV8186180007 | 17M QV 81861 80007
"#;

#[track_caller]
fn assert_reads(typed: &str, place: Position, metres: f64) {
    let read: Position = typed.parse().unwrap_or_else(|error| panic!("{typed}: {error}"));
    assert!(read.metres_to(place) <= metres, "{typed} gave {read:?}, not {place:?}");
}

#[test]
fn eight_places_agree_in_every_notation() {
    for row in VECTORS.trim().lines() {
        let spellings: Vec<_> = row.split(" | ").collect();
        let place: Position = spellings[0].parse().unwrap();
        for (notation, spelling) in NOTATIONS.into_iter().zip(spellings) {
            assert_eq!(place.spell(notation), spelling);
            assert_reads(spelling, place, if notation < Notation::Utm { 0.0 } else { 0.8 });
        }
    }
}

#[test]
fn other_habits_of_typing_are_read() {
    for typed in [
        "38.8895 -77.0353",
        "38.8895,-77.0353",
        "３８．８８９５，－７７．０３５３",
        "(38.8895, −77.0353)",
        "38,8895; -77,0353",
        "38,8895, -77,0353",
        "38,8895 -77,0353",
        "38.8895° N, 77.0353° W",
        "77.0353W 38.8895N",
        "n38 53.37 w077 02.118",
        "38-53.37N 77-2.118W",
        "38 53 22.2 -77 2 7.08",
        "38:53:22.2N 77:02:07.08W",
        "38º53′22.2″N 77º2’7.08''W",
        "18S (N) 323478.06 4306483.24",
        "UTM 18 S 0323478mE 4306483mN",
        "18 north 323478, 4306483",
        "18N 323478 4306483",
        "18s uj 23478 06483",
    ] {
        assert_reads(typed, at(38.8895, -77.0353), 0.8);
    }
    assert_reads("-0 10.842, -78 28.068", at(-0.1807, -78.4678), 0.0);
    assert_reads("19 south 256028 6340446", at(-33.0472, -71.6127), 0.8);
    assert_reads("4QFJ1841756542", at(21.3069, -157.8583), 0.8);
}

#[test]
fn what_could_mean_two_places_is_refused() {
    for (typed, cause) in [
        ("19S 256028 6340446", "19 south"),
        ("18S (S) 323478 4306483", "does not go with band S"),
        ("18 323478 4306483", "band letter"),
        ("18S UJ 2347 806483", "same 2 to 5 digits"),
        ("18SUJ", "same 2 to 5 digits"),
        ("-38.8S 77.0W", "not a position"),
        ("38.8N 77.0N", "not a position"),
        ("38 61.0N 77 2W", "not a position"),
        ("38.5 30 77.5 30", "not a position"),
        ("38.8895", "not a position"),
        ("(33.0472) (71.6127)", "not a position"),
        ("-122.4, 37.7", "latitude -122.4"),
    ] {
        let error = typed.parse::<Position>().expect_err(typed).to_string();
        assert!(error.contains(cause), "{typed}: {error}");
    }
    assert!(Position::from_angles("77.0W", "38.8N").is_err());
}

#[test]
fn the_edges_of_every_band_and_zone_read_back() {
    for lat in (-80..=80).step_by(8).chain([-90, 84, 90]).map(f64::from) {
        for lon in (-180..=180).step_by(3).map(f64::from) {
            for place in
                [-1e-7, 0.0, 1e-7].map(|step| Position::new(lat + step, lon)).iter().flatten()
            {
                assert_reads(&place.spell(Notation::Mgrs), *place, 0.8);
                assert_reads(&place.spell(Notation::Utm), *place, 0.8);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn every_spelling_reads_back(
        lat in prop_oneof![-90.0..=90.0, (-90..=90).prop_map(f64::from)],
        lon in prop_oneof![-180.0..=180.0, (-180..=180).prop_map(f64::from)],
    ) {
        for notation in NOTATIONS {
            assert_reads(&at(lat, lon).spell(notation), at(lat, lon), 0.8);
        }
    }

    #[test]
    fn no_text_panics(
        typed in r#"[-+0-9NSEWUJ.,;:°'" (é]{0,24}|[0-9]{0,2}[A-Z]{1,3} ?[0-9]{2,7} ?[0-9]{2,8}"#,
    ) {
        if let Ok(place) = typed.parse::<Position>() {
            assert_reads(&place.spell(Notation::Degrees), place, 0.0);
        }
    }
}

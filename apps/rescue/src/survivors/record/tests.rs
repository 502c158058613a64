use muster::facts::{Entry, key_from_bytes};
use proptest::prelude::*;

use super::*;
use crate::Geometry;
use crate::testing::{Replica, at, seeded};

impl Replica {
    fn post(&mut self, new: &Report) -> Option<Entry> {
        self.write(report(&key_from_bytes([9; 8]), self.record().as_ref(), new).unwrap())
    }

    fn patch(&mut self, amendment: Amendment) -> Option<Entry> {
        self.write(amend(&self.record().unwrap(), &amendment).unwrap())
    }

    fn sighting(&self) -> Sighting {
        Sighting::read(&self.record().unwrap()).unwrap()
    }

    /// `minor` is a person's amendment and `~minor` a sensor's; with `+` in front it is a report.
    fn act(&mut self, word: &str) {
        let source = if word.contains('~') { Source::Sensor } else { Source::Person };
        match word.parse() {
            Ok(triage) if word.starts_with('+') => self.post(&Report { source, ..found(triage) }),
            Ok(triage) => self.patch(Amendment { source, ..Amendment::triage(triage) }),
            Err(_) => self.patch(Amendment::status(word.parse().unwrap())),
        };
    }
}

fn found(triage: Triage) -> Report {
    Report::new(at(36.2021, 36.1604), triage)
}

/// Plays `both nodes | only the first | only the second`, and merges the two.
fn play(story: &str) -> Sighting {
    let (mut one, mut other) = (Replica::new(1), Replica::new(2));
    let mut parts = story.split('|').map(str::split_whitespace);
    parts.next().into_iter().flatten().for_each(|word| one.act(word));
    other.hear(&one);
    parts.next().into_iter().flatten().for_each(|word| one.act(word));
    parts.next().into_iter().flatten().for_each(|word| other.act(word));
    one.hear(&other);
    other.hear(&one);
    assert_eq!(one.sighting(), other.sighting(), "{story}");
    one.sighting()
}

#[test]
fn triage_is_settled_by_who_saw_what() {
    for (story, expected) in [
        ("+immediate minor", "minor"),
        ("+immediate deceased", "deceased"),
        ("+delayed | immediate | minor", "immediate"),
        ("+delayed | deceased | unknown", "unknown"),
        ("+delayed | expectant | deceased", "expectant"),
        ("+minor | delayed | minor", "delayed"),
        ("+immediate | immediate | minor", "immediate"),
        ("+minor ~immediate", "immediate"),
        ("+delayed ~minor", "delayed"),
        ("+delayed ~immediate ~minor", "delayed"),
        ("+~immediate minor", "minor"),
        ("+~delayed | minor | ~immediate", "immediate"),
        ("+~deceased", "unknown"),
        ("+immediate ~deceased", "immediate"),
        ("+~deceased deceased ~deceased", "deceased"),
        ("+deceased ~delayed", "delayed"),
        ("+~minor | immediate minor | immediate", "immediate"),
    ] {
        assert_eq!(play(story).triage.0.name(), expected, "{story}");
    }
}

#[test]
fn a_repeated_report_undoes_nothing_and_a_new_one_counts() {
    for (story, expected) in [
        ("+immediate minor +immediate", "minor"),
        ("+minor immediate +minor", "immediate"),
        ("+~immediate minor +~immediate", "minor"),
        ("+~minor ~immediate +~minor", "immediate"),
        ("| +immediate minor | +immediate", "minor"),
        ("| +~immediate minor | +~immediate", "minor"),
        ("| +delayed minor | +immediate", "immediate"),
        ("+minor +immediate", "immediate"),
        ("+~immediate +~minor +~immediate", "immediate"),
    ] {
        assert_eq!(play(story).triage.0.name(), expected, "{story}");
    }
}

#[test]
fn no_status_hides_someone_who_may_need_help() {
    for (story, expected) in [
        ("+minor rescued", "rescued"),
        ("+minor false-positive", "false-positive"),
        ("+minor rescued +minor", "rescued"),
        ("+minor | rescued | active", "active"),
        ("+minor | rescued | false-positive", "rescued"),
        ("+minor | rescued | immediate", "rescued"),
        ("+~minor | false-positive | immediate", "active"),
        ("+~minor false-positive ~immediate", "false-positive"),
        ("+minor | false-positive | false-positive", "false-positive"),
    ] {
        assert_eq!(play(story).status.name(), expected, "{story}");
    }
}

#[test]
fn concurrent_notes_stand_until_someone_has_seen_both() {
    let note = |text: &str| Amendment { note: Some(text.into()), ..Amendment::default() };
    let (mut one, mut other) = (Replica::new(1), Replica::new(2));
    one.act("+minor");
    other.hear(&one);
    other.patch(note("diabetic"));
    one.patch(note("under the stairs"));
    one.hear(&other);
    assert_eq!(one.sighting().note, "diabetic\nunder the stairs");
    one.patch(note(""));
    assert_eq!(one.sighting().note, "");
}

#[test]
fn a_report_and_a_reassessment_fit_the_radio() {
    let (mut one, mut other) = (Replica::new(1), Replica::new(2));
    let new = Report { confidence: Some(Fraction::nearest(0.85)), ..found(Triage::Delayed) };
    assert_eq!(one.post(&new).unwrap().bytes().len(), 45);
    assert!(one.post(&new).is_none());
    other.hear(&one);
    let same_place = Amendment { position: Some(new.position), ..Amendment::triage(Triage::Minor) };
    assert_eq!(other.patch(same_place).unwrap().bytes().len(), 36);
}

#[test]
fn values_are_stored_as_pinned() {
    let hex = |bytes: Vec<u8>| data_encoding::HEXLOWER.encode(&bytes);
    let triages = ["immediate", "delayed", "minor", "unknown", "expectant", "deceased"];
    assert_eq!(
        triages.map(|name| name.parse::<Triage>().unwrap().encode()).concat(),
        [0, 1, 2, 3, 4, 5]
    );
    assert_eq!(hex(at(38.8895, -77.0353).encode()), "172e1118d2155898");
    assert_eq!(hex(Fraction::nearest(0.85).encode()), "2134");
    assert_eq!(hex(Metres::try_from(2.5).unwrap().encode()), "fa01");
    let mut replica = Replica::new(1);
    replica.act("+minor");
    let verdict = |status| hex(Verdict::new(status, replica.record().as_ref()).encode());
    assert_eq!([Status::Active, Status::Rescued].map(verdict), ["00", "01"]);
    assert_eq!(verdict(Status::FalsePositive), "02010107c901");
    let square = Geometry::rectangle(at(0.0, 0.0), at(1e-7, 2e-7));
    assert_eq!(hex(square.encode()), "0201010500000004020000030100");
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn positions_read_back_as_typed(typed in r"-?[1-8]?[0-9]\.[0-9]{0,6}[1-9]") {
        let stored = Position::from_angles(&typed, &typed).unwrap().encode();
        prop_assert_eq!(Position::decode(&stored).unwrap().lat().to_string(), typed);
    }

    #[test]
    fn any_bytes_in_any_slot_leave_the_survivor_listed(
        slot in "[tsxcun]",
        bytes in prop::collection::vec(any::<u8>(), 0..12),
    ) {
        let mut replica = Replica::new(1);
        replica.act("+minor");
        replica.write(SURVIVORS.change(key_from_bytes([9; 8])).set(slot, bytes.clone()));
        prop_assert_eq!(replica.sighting().position, found(Triage::Minor).position);
        prop_assert!(Geometry::decode(&bytes).is_none_or(|geometry| geometry.check().is_ok()));
    }
}

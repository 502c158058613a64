//! What `muster check` and `muster init` say about radios.

use crate::harness::*;

fn check(settings: &str) -> Outcome {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("radio.toml");
    std::fs::write(&file, format!("extends = 'radio-team'\n[transport.lora]\n{settings}")).unwrap();
    muster(&["check", file.to_str().unwrap()])
}

#[test]
fn settings_outside_the_rules_are_refused() {
    for (settings, words) in [
        ("frequency_hz = 869_300_000", "lies in no band"),
        ("bandwidth_hz = 500_000", "869.4-869.65 MHz"),
        ("bandwidth_hz = 100_000", "no bandwidth of 100000"),
        ("frequency_hz = 868_100_000\npower_dbm = 20", "allows 14 dBm"),
        ("duty_percent = 50.0", "up to 10 %"),
        ("duty_percent = nan", "duty_percent"),
        ("frequency_hz = 864_000_000\nspreading_factor = 12", "one full frame"),
        ("region = 'us'\nfrequency_hz = 915_000_000", "at least 500 kHz"),
        ("region = 'au'\nfrequency_hz = 903_000_000", "915-928 MHz"),
        ("region = 'custom'", "needs a duty limit"),
        ("port = 'tcp://127.0.0.1'", "over TCP"),
    ] {
        check(settings).fails(1, &[words]);
    }
}

#[test]
fn lawful_settings_pass_and_show_the_idle_cost() {
    for settings in [
        "",
        "modem = 'meshtastic'\nspreading_factor = 11\nbandwidth_hz = 250_000",
        "region = 'us'\nfrequency_hz = 915_000_000\nbandwidth_hz = 500_000",
        "region = 'au'\nfrequency_hz = 917_000_000",
        "region = 'custom'\nfrequency_hz = 433_500_000\nduty_percent = 10",
    ] {
        let outcome = check(settings);
        let said = format!("{}{}", outcome.stdout, outcome.stderr);
        assert!(outcome.code == 0 && said.contains("% of its budget"), "{said}");
    }
}

#[test]
fn init_says_that_the_defaults_suit_the_eu_only() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_str().unwrap();
    let outcome = muster(&["init", path, "--profile", "radio-team", "--nodes", "2"]);
    assert!(format!("{}{}", outcome.stdout, outcome.stderr).contains("EU only"), "{outcome:?}");
}

#[test]
fn raft_on_a_radio_is_refused_with_the_arithmetic() {
    check("[consensus]\nplugin = 'raft'").fails(1, &["heartbeat", "%"]);
}

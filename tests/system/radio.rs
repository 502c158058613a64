//! PyPI's `meshtastic` client against the emulated modem and the driver.

#[path = "../process/radio/modems.rs"]
#[allow(dead_code, reason = "no modem is unplugged here")]
mod modems;

use std::process::Command;

use modems::Modems;

use crate::harness::*;

#[test]
fn meshtastics_client_accepts_the_emulator_and_decodes_the_drivers_frames() {
    let modems = Modems::start(&["--modem", "meshtastic"]);
    let mut cluster = Cluster::init("radio-team", 2, &[]);
    let tapped = cluster.dir().join("tapped-port");
    cluster[0].settings.push("transport.lora.modem=meshtastic".into());
    cluster[0].settings.push(format!("transport.lora.port={}", tapped.display()));
    cluster[0].start();

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/meshtastic_client.py");
    let mut client = Command::new("python3");
    let found = Outcome::of(client.arg(script).arg(tapped).args(&modems.ports[..2])).json();
    let numbers = ["region", "want_config_id", "to", "port"].map(|key| found[key].as_u64());
    assert_eq!(numbers, [3, 69_420, 0xffff_ffff, 256].map(Some), "{found}");
    assert!(found["sent"] != "" && found["sent"] == found["received"], "{found}");
}

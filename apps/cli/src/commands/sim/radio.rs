//! Story lines about radios. A node with a `lora` transport runs it on an emulated modem.

use std::time::Duration;

use muster::plugin::TransportPlugin;
use muster_testkit::story::{Probe, Stage, Step, Vocabulary, Words};
use muster_transport_lora::LoraConfig;
use muster_transport_lora::emulator::{Modem, Radios};

const HOUR: Duration = Duration::from_secs(3600);

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .prepare(|sim, cluster| {
            let radios = Radios::new(sim);
            radios.equip(cluster).app(move |_| radios.clone())
        })
        .event(
            "grid NODES COLUMNS METRES",
            "Stands radios in rows, so far apart. At SF8 and 14 dBm they reach 180 m.",
            grid,
        )
        .event("unplug NODES", "Pulls their modems out.", |words| {
            each_modem(words, |modem| async move { modem.unplug().await })
        })
        .event("plug NODES", "Puts their modems back.", |words| {
            each_modem(words, |modem| async move { modem.plug_in() })
        })
        .expectation("duty kept", "No radio has exceeded its duty limit in any hour.", duty_kept)
}

fn radios(stage: &Stage) -> Result<Radios, String> {
    let running = stage.cluster().running();
    Ok(stage.cluster().app(*running.first().ok_or("no node runs")?))
}

fn grid(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    let columns = words.parse::<std::num::NonZeroUsize>("a number of columns")?;
    let metres = f64::from(words.parse::<u32>("a distance in metres")?);
    Ok(Step::instant(move |stage| {
        let radios = radios(stage)?;
        for (index, number) in nodes.resolve(stage)?.into_iter().enumerate() {
            let (row, column) = ((index / columns) as f64, (index % columns) as f64);
            radios.air().place(number, column * metres, row * metres);
        }
        Ok(())
    }))
}

fn each_modem<F>(words: &mut Words<'_>, act: fn(Modem) -> F) -> Result<Step, String>
where
    F: Future<Output = ()> + Send + 'static,
{
    let nodes = words.nodes()?;
    Ok(Step::new(move |stage| async move {
        for number in nodes.resolve(&stage)? {
            act(radios(&stage)?.modem(number).ok_or(format!("n{number} has no radio"))?).await;
        }
        Ok(())
    }))
}

fn duty_kept(_: &mut Words<'_>) -> Result<Probe, String> {
    Ok(Probe::each(|stage, number| {
        let Some(config) = LoraConfig::of(&stage.cluster().profile(number)) else { return Ok(()) };
        let used = radios(stage)?.air().peak_airtime(number, HOUR);
        let allowed = HOUR.mul_f64(config.link().duty_cycle);
        if used <= allowed { Ok(()) } else { Err(format!("sent for {used:.1?} in one hour")) }
    }))
}

use std::collections::BTreeMap;
use std::time::Duration;

use crate::story::{Nodes, Stage, Step, Vocabulary, Words};
use crate::{Host, Image};

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .event("wait TIME", "Lets time pass.", |words| {
            let time = words.duration()?;
            Ok(Step::new(move |stage| async move {
                stage.sim().sleep(time).await;
                Ok(())
            }))
        })
        .event("crash NODES", "Kills the nodes. What they wrote survives.", |words| {
            Ok(each(words.nodes()?, Host::crash))
        })
        .event(
            "power-off NODES",
            "Kills the nodes, and discards all that is not synced.",
            |words| Ok(each(words.nodes()?, Host::power_off)),
        )
        .event("stop NODES", "Shuts the nodes down cleanly.", stop)
        .event("start NODES", "Starts those of the nodes that are down.", |words| {
            start(words, false)
        })
        .event("restart NODES", "Crashes the nodes and starts them.", |words| start(words, true))
        .event("pause NODES", "Freezes the nodes.", |words| Ok(each(words.nodes()?, Host::pause)))
        .event("resume NODES", "Thaws the nodes.", |words| Ok(each(words.nodes()?, Host::resume)))
        .event(
            "disk NODES full|free|errors SHARE|sync TIME",
            "Fills or frees disks, makes calls to them fail, or sets how long a sync takes.",
            disk,
        )
        .event("backup NODES", "Copies the nodes' disks.", backup)
        .event(
            "restore NODES",
            "Powers the nodes off, and puts their last backups back.",
            |words| {
                replace_disks(words, |stage, number| {
                    let backup = stage.remember(|Backups(images)| images.get(&number).cloned());
                    backup.ok_or_else(|| format!("n{number} has no backup"))
                })
            },
        )
        .event("wipe NODES", "Powers the nodes off, and empties their disks.", |words| {
            replace_disks(words, |_, _| Ok(Image::default()))
        })
        .event(
            "clock NODES forward TIME|back TIME|drift PPM|1970|correct",
            "Steps the time of day, or makes it gain so many parts per million.",
            clock,
        )
}

#[derive(Default)]
struct Backups(BTreeMap<usize, Image>);

fn each(nodes: Nodes, act: impl Fn(&Host) + Send + 'static) -> Step {
    Step::instant(move |stage| {
        nodes.resolve(stage)?.into_iter().for_each(|number| act(&stage.cluster().host(number)));
        Ok(())
    })
}

fn stop(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    Ok(Step::new(|stage| async move {
        let stops = nodes.resolve(&stage)?.into_iter().map(|number| stage.cluster().stop(number));
        futures::future::join_all(stops).await;
        Ok(())
    }))
}

fn start(words: &mut Words<'_>, even_if_up: bool) -> Result<Step, String> {
    let nodes = words.nodes()?;
    Ok(Step::new(move |stage| async move {
        let mut numbers = nodes.resolve(&stage)?;
        numbers.retain(|number| even_if_up || stage.node(*number).is_err());
        stage.start(&numbers).await
    }))
}

fn disk(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    if words.keyword("errors") {
        let rate = words.share()?;
        Ok(each(nodes, move |host| host.disk().set_error_rate(rate)))
    } else if words.keyword("sync") {
        let time = words.duration()?;
        Ok(each(nodes, move |host| host.disk().set_sync_time(time)))
    } else {
        let full = words.choice(&[("full", true), ("free", false)])?;
        Ok(each(nodes, move |host| host.disk().set_full(full)))
    }
}

fn backup(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    Ok(Step::instant(move |stage| {
        for number in nodes.resolve(stage)? {
            let image = stage.cluster().host(number).disk().image();
            stage.remember(|Backups(images)| images.insert(number, image));
        }
        Ok(())
    }))
}

fn replace_disks(
    words: &mut Words<'_>,
    image: fn(&Stage, usize) -> Result<Image, String>,
) -> Result<Step, String> {
    let nodes = words.nodes()?;
    Ok(Step::instant(move |stage| {
        for number in nodes.resolve(stage)? {
            let (host, image) = (stage.cluster().host(number), image(stage, number)?);
            host.power_off();
            host.disk().restore(&image);
            stage.history().disk_lost(host.name());
        }
        Ok(())
    }))
}

fn clock(words: &mut Words<'_>) -> Result<Step, String> {
    let nodes = words.nodes()?;
    if words.keyword("forward") {
        let step = words.duration()?;
        Ok(each(nodes, move |host| host.clock().step_forward(step)))
    } else if words.keyword("back") {
        let step = words.duration()?;
        Ok(each(nodes, move |host| host.clock().step_back(step)))
    } else if words.keyword("drift") {
        let drift: i32 = words.parse("a drift in parts per million")?;
        Ok(each(nodes, move |host| host.clock().set_drift(drift.into())))
    } else if words.choice(&[("1970", true), ("correct", false)])? {
        Ok(each(nodes, |host| host.clock().set(Duration::ZERO)))
    } else {
        Ok(each(nodes, |host| host.clock().correct()))
    }
}

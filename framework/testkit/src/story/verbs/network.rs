use muster::plugin::Link;

use crate::story::{Nodes, Preparation, Stage, Step, Vocabulary, Words};
use crate::{Conditions, Network};

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .setting(
            "link NAME frame SIZE rate SPEED [latency TIME] [broadcast] [authenticated]",
            "Has every node's transport NAME declare this link, and adds it if need be.",
            link,
        )
        .event(
            "topology line|ring|grid WIDTH|star NODES|GROUP | GROUP... [on LINK]",
            "Says who is in range of whom. Within a group all are, and groups may overlap.",
            topology,
        )
        .event(
            "conditions [between NODES NODES] [delay TIME] [jitter TIME] [loss SHARE] [repeats SHARE] [rate SPEED] [on LINK]",
            "Sets how well frames travel. What is left out returns to normal. Jitter reorders.",
            conditions,
        )
        .event(
            "split GROUP | GROUP... [on LINK]",
            "Parts the groups, in place of earlier cuts. Nodes that are left out make one more.",
            split,
        )
        .event("isolate NODES [on LINK]", "Cuts each node off from all others.", isolate)
        .event("cut NODES [>] NODES [on LINK]", "Cuts paths, or with > one way only.", cut)
        .event("mend NODES NODES [on LINK]", "Opens paths, across a split too.", |words| {
            between(words, |words| Ok((words.nodes()?, words.nodes()?, Network::mend)))
        })
        .event("contact NODES NODES TIME [on LINK]", "Mends paths, waits and cuts them.", contact)
        .event("heal [on LINK]", "Undoes every split, isolation and cut.", |words| {
            let on = On::read(words)?;
            Ok(Step::instant(move |stage| {
                on.network(stage).map(|network| network.heal())
            }))
        })
}

/// The link that a line is limited to.
struct On(Option<String>);

impl On {
    fn read(words: &mut Words<'_>) -> Result<Self, String> {
        words.clause("on", |words| words.word("a transport's name")).map(Self)
    }

    fn network(&self, stage: &Stage) -> Result<Network, String> {
        let network = stage.sim().network();
        let Some(link) = &self.0 else { return Ok(network.clone()) };
        let has = |number| stage.cluster().links(number).contains_key(link);
        match stage.cluster().numbers().into_iter().any(has) {
            true => Ok(network.on(link)),
            false => Err(format!("no node has a transport called {link}")),
        }
    }
}

#[derive(Clone, Copy)]
enum Shape {
    /// Rows of this width, in which a node reaches those beside, above and below it.
    Grid(usize),
    Ring,
}

fn link(words: &mut Words<'_>) -> Result<Preparation, String> {
    let name = words.word("a name")?;
    let frame = words.clause("frame", Words::bytes)?.ok_or("the frame size is missing")?;
    let rate = words.clause("rate", Words::bit_rate)?.ok_or("the rate is missing")?;
    let mut link = Link::new(frame, rate);
    link.latency = words.clause("latency", Words::duration)?.unwrap_or(link.latency);
    link.broadcast = words.keyword("broadcast");
    link.authenticates = words.keyword("authenticated");
    Ok(Preparation::new(move |_, cluster| cluster.link(&name, link)))
}

fn topology(words: &mut Words<'_>) -> Result<Step, String> {
    let on = On::read(words)?;
    let (mut shape, mut hubs, mut groups) = (None, None, Vec::new());
    if words.keyword("line") {
        shape = Some(Shape::Grid(1));
    } else if words.keyword("grid") {
        shape = Some(Shape::Grid(words.parse::<std::num::NonZeroU16>("a width")?.get().into()));
    } else if words.keyword("ring") {
        shape = Some(Shape::Ring);
    } else if words.keyword("star") {
        hubs = Some(words.nodes()?);
    } else {
        groups = words.groups()?;
    }
    Ok(Step::instant(move |stage| {
        let all = stage.cluster().numbers();
        let mut joined = pairs(&all, &all);
        joined.retain(|&(a, b)| match shape {
            Some(Shape::Grid(width)) => b == a + width || (b == a + 1 && a % width != 0),
            Some(Shape::Ring) => b == a % all.len() + 1,
            None => false,
        });
        if let Some(hubs) = hubs {
            joined = pairs(&hubs.resolve(stage)?, &all);
        }
        for group in resolve_all(&groups, stage)? {
            joined.extend(pairs(&group, &group));
        }
        on.network(stage).map(|network| network.set_topology(joined))
    }))
}

fn conditions(words: &mut Words<'_>) -> Result<Step, String> {
    let on = On::read(words)?;
    let conditions = Conditions {
        delay: words.clause("delay", Words::duration)?,
        jitter: words.clause("jitter", Words::duration)?.unwrap_or_default(),
        loss: words.clause("loss", Words::share)?.unwrap_or_default(),
        repeats: words.clause("repeats", Words::share)?.unwrap_or_default(),
        bits_per_second: words.clause("rate", Words::bit_rate)?,
    };
    let ends = if words.keyword("between") { Some((words.nodes()?, words.nodes()?)) } else { None };
    Ok(Step::instant(move |stage| {
        let network = on.network(stage)?;
        match ends {
            Some((these, those)) => (pairs(&these.resolve(stage)?, &those.resolve(stage)?)
                .into_iter())
            .for_each(|(a, b)| network.set_conditions_between(a, b, conditions)),
            None => network.set_conditions(conditions),
        }
        Ok(())
    }))
}

fn split(words: &mut Words<'_>) -> Result<Step, String> {
    let (on, groups) = (On::read(words)?, words.groups()?);
    Ok(Step::instant(move |stage| {
        let groups = resolve_all(&groups, stage)?;
        let groups: Vec<_> = groups.iter().map(Vec::as_slice).collect();
        on.network(stage).map(|network| network.split(&groups))
    }))
}

fn isolate(words: &mut Words<'_>) -> Result<Step, String> {
    let (on, nodes) = (On::read(words)?, words.nodes()?);
    Ok(Step::instant(move |stage| {
        let network = on.network(stage)?;
        nodes.resolve(stage)?.into_iter().for_each(|node| network.isolate(node));
        Ok(())
    }))
}

fn cut(words: &mut Words<'_>) -> Result<Step, String> {
    between(words, |words| {
        let from = words.nodes()?;
        let cut = if words.keyword(">") { Network::cut_one_way } else { Network::cut };
        Ok((from, words.nodes()?, cut))
    })
}

fn contact(words: &mut Words<'_>) -> Result<Step, String> {
    let (on, these, those, time) =
        (On::read(words)?, words.nodes()?, words.nodes()?, words.duration()?);
    Ok(Step::new(move |stage| async move {
        let network = on.network(&stage)?;
        let pairs = pairs(&these.resolve(&stage)?, &those.resolve(&stage)?);
        pairs.iter().for_each(|&(a, b)| network.mend(a, b));
        stage.sim().sleep(time).await;
        pairs.iter().for_each(|&(a, b)| network.cut(a, b));
        Ok(())
    }))
}

/// From whom, to whom, and what is done to each path.
type Change = (Nodes, Nodes, fn(&Network, usize, usize));

/// A step that changes each path from some nodes to others.
fn between(
    words: &mut Words<'_>,
    read: fn(&mut Words<'_>) -> Result<Change, String>,
) -> Result<Step, String> {
    let (on, (these, those, change)) = (On::read(words)?, read(words)?);
    Ok(Step::instant(move |stage| {
        let network = on.network(stage)?;
        let pairs = pairs(&these.resolve(stage)?, &those.resolve(stage)?);
        pairs.into_iter().for_each(|(a, b)| change(&network, a, b));
        Ok(())
    }))
}

fn resolve_all(groups: &[Nodes], stage: &Stage) -> Result<Vec<Vec<usize>>, String> {
    groups.iter().map(|group| group.resolve(stage)).collect()
}

fn pairs(these: &[usize], those: &[usize]) -> Vec<(usize, usize)> {
    these.iter().flat_map(|&a| those.iter().map(move |&b| (a, b))).filter(|(a, b)| a != b).collect()
}

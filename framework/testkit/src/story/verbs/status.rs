use muster::plugin::MemberState;

use crate::story::{Probe, Vocabulary, Words};

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .expectation("leader [NODES]", "They follow one of themselves, or one of NODES.", leader)
        .expectation("quorum", "Decisions can be made.", |_| Ok(quorum(true)))
        .expectation("no quorum", "Decisions cannot be made.", |_| Ok(quorum(false)))
        .expectation(
            "members NODES alive|suspect|dead|left",
            "So these are thought to be.",
            members,
        )
        .expectation("warning CODE", "The status shows such a warning.", |words| {
            warning(words, true)
        })
        .expectation("no warning [CODE]", "It shows none.", |words| warning(words, false))
}

fn leader(words: &mut Words<'_>) -> Result<Probe, String> {
    let among = (!words.is_empty()).then(|| words.nodes()).transpose()?;
    Ok(Probe::new(move |stage, nodes| {
        let leader = stage.cluster().leader_of(nodes).ok_or_else(|| {
            let view = |&number: &usize| {
                let leader = stage.cluster().node(number).status().leader;
                format!("n{number} follows {}", leader.as_deref().unwrap_or("nobody"))
            };
            nodes.iter().map(view).collect::<Vec<_>>().join(", ")
        })?;
        match &among {
            Some(among) if !among.resolve(stage)?.contains(&leader) => {
                Err(format!("n{leader} leads"))
            }
            _ => Ok(()),
        }
    }))
}

fn quorum(wanted: bool) -> Probe {
    Probe::each(move |stage, number| {
        match stage.node(number)?.decisions().leadership().borrow().quorum {
            quorum if quorum == wanted => Ok(()),
            true => Err("has a quorum".into()),
            false => Err("has no quorum".into()),
        }
    })
}

fn members(words: &mut Words<'_>) -> Result<Probe, String> {
    use MemberState::{Alive, Dead, Left, Suspect};
    let nodes = words.nodes()?;
    let wanted =
        words.choice(&[("alive", Alive), ("suspect", Suspect), ("dead", Dead), ("left", Left)])?;
    Ok(Probe::each(move |stage, number| {
        let members = stage.node(number)?.members();
        nodes.resolve(stage)?.into_iter().try_for_each(|other| {
            match members.borrow().get(&stage.cluster().host(other).id()) {
                Some(state) if *state == wanted => Ok(()),
                Some(state) => Err(format!("thinks n{other} {state:?}").to_lowercase()),
                None => Err(format!("does not know n{other}")),
            }
        })
    }))
}

fn warning(words: &mut Words<'_>, wanted: bool) -> Result<Probe, String> {
    let code = (wanted || !words.is_empty()).then(|| words.word("a warning's code")).transpose()?;
    Ok(Probe::each(move |stage, number| {
        let mut warnings = stage.node(number)?.context().health().warnings().into_iter();
        match warnings.find(|warning| code.as_ref().is_none_or(|code| code == warning.code)) {
            Some(warning) if !wanted => Err(format!("warns {}: {}", warning.code, warning.message)),
            None if wanted => Err("shows no such warning".into()),
            _ => Ok(()),
        }
    }))
}

//! What recovery means for Raft.

use anyhow::{Context as _, bail, ensure};
use muster::plugin::{Batch, StateStore};
use muster_consensus_raft::recovery::{self, Standing};
use serde_json::json;

use super::with_store;
use crate::client::Target;
use crate::output;

const RISKS: &str = "\
Recovery makes this node the only voter, and its log the group's whole history.
- Final decisions that this node never received are lost. Two teams may then hold one claim.
- If the other voters are only cut off, they go on deciding, and all that they decide is
  dropped when they meet this node.
- Run it on one node only: of those that are left, the one with the highest term, then index.
Survivors and other facts are not at risk.";

#[derive(clap::Args)]
pub(in crate::commands) struct Recover {
    /// The Raft group, for a node that is in several
    #[arg(long)]
    group: Option<u8>,
    /// Accept the risks, which are shown without this
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    target: Target,
}

impl Recover {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let Self { group, yes: accepted, target } = self;
        let folder = target.folder()?;
        let _lock = folder.lock().context("stop the node first")?;
        let standing = with_store(&folder, &folder.data_dir(), async |context, store| {
            let standings = recovery::standings(store).await?;
            for Standing { group, term, index, voters, .. } in &standings {
                let voters: Vec<_> =
                    voters.iter().map(|node| context.roster().name(*node)).collect();
                let voters = output::plain(voters.join(", "));
                output::message(format_args!(
                    "group {group}: term {term}, index {index}, voters {voters}"
                ));
            }
            let standing = choose(standings, group)?;
            output::message(RISKS);
            ensure!(accepted, "nothing was changed; add --yes to go ahead");
            let mut order = Batch::new();
            recovery::order_refound(standing.group, &mut order);
            store.commit(order).await?;
            Ok(standing)
        })?;
        let Standing { group, term, index, .. } = standing;
        target.print(&json!({ "group": group, "term": term, "index": index }), |_| {
            format!(
                "start the node; it will lead group {group}, and the others will join by themselves"
            )
        })
    }
}

/// Has a restored node rejoin each of its groups as a learner, since it has forgotten its votes.
pub(super) async fn order_rejoin(store: &dyn StateStore, marks: &mut Batch) -> anyhow::Result<()> {
    for standing in recovery::standings(store).await? {
        recovery::order_rejoin(standing.group, marks);
    }
    Ok(())
}

fn choose(mut standings: Vec<Standing>, group: Option<u8>) -> anyhow::Result<Standing> {
    standings.retain(|standing| group.is_none_or(|group| group == standing.group));
    match (standings.pop(), group) {
        (Some(only), _) if standings.is_empty() => Ok(only),
        (Some(_), _) => {
            bail!("name the group that has lost its quorum with --group; 0 is the fleet's")
        }
        (None, Some(group)) => bail!("this node is not in group {group}"),
        (None, None) => bail!("this node has never run raft, so it has nothing to recover"),
    }
}

use std::path::Path;

use anyhow::bail;
use muster::Profile;
use serde_json::json;

use crate::folder::NodeFolder;
use crate::{output, profiles};

#[derive(clap::Args)]
pub(super) struct Check {
    /// A node's folder, a profile file, or the name of a built-in profile
    #[arg(value_name = "NODE_DIR|FILE", env = "MUSTER_NODE")]
    target: String,
    /// Override one setting, as `muster run` would
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::run::assignment)]
    set: Vec<String>,
    /// Also print the merged settings
    #[arg(long)]
    show: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "show")]
    json: bool,
}

impl Check {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let mut file_faults = Vec::new();
        let loader = if Path::new(&self.target).is_dir() {
            let folder = NodeFolder::open(self.target.as_ref())?;
            let faults =
                [folder.credentials().err(), folder.token().err(), folder.read_only_token().err()];
            file_faults.extend(faults.into_iter().flatten().map(|fault| format!("{fault:#}")));
            folder.loader()
        } else {
            profiles::named(&self.target)?
        };
        let loaded = profiles::overridden(loader, &self.set).load();
        if self.json {
            output::json(&json!({
                "ok": loaded.is_ok() && file_faults.is_empty(),
                "problems": loaded.as_ref().err().iter().flat_map(|it| it.iter()).collect::<Vec<_>>(),
                "files": file_faults,
                "notes": loaded.as_ref().map(Profile::notes).unwrap_or_default(),
            }))?;
        }
        let profile = match loaded {
            Ok(profile) if file_faults.is_empty() => profile,
            loaded => {
                file_faults.extend(loaded.err().map(|problems| problems.to_string()));
                bail!(file_faults.join("\n"))
            }
        };
        if !self.json {
            output::line(format_args!("ok: {}", summary(&profile)))?;
            profile
                .notes()
                .iter()
                .try_for_each(|note| output::line(format_args!("note: {note}")))?;
        }
        if self.show {
            output::line(format_args!("\n{}", profile.to_toml().trim_end()))?;
        }
        Ok(())
    }
}

/// The plugins that a profile chooses, in a line.
pub(super) fn summary(profile: &Profile) -> String {
    let transports = profile.transports().into_iter().map(|(name, _)| format!("transport {name}"));
    let chosen = [
        profile.membership().map(|(name, _)| format!("membership {name}")),
        profile.consensus().map(|(name, _)| format!("consensus {name}")),
        profile.store().map(|(name, _)| format!("store {name}")),
    ];
    transports.chain(chosen.into_iter().flatten()).collect::<Vec<_>>().join(", ")
}

use muster::plugin::{Description, Kind, registered};
use muster::profile::Setting;
use serde_json::json;

use crate::output;

#[derive(clap::Args)]
pub(super) struct Plugins {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Plugins {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let all = registered()?;
        if self.json {
            let (sections, plugins): (Vec<_>, Vec<_>) =
                all.iter().partition(|description| description.kind == Kind::Section);
            return Ok(output::json(&json!({"plugins": plugins, "sections": sections}))?);
        }
        for description in &all {
            output::line(format_args!("{}\n  {}", heading(description), description.summary))?;
            for option in &description.options {
                let Setting { key, takes, description, .. } = option;
                let default = default(option);
                output::line(format_args!(
                    "    {key} ({takes}; {default})\n        {description}"
                ))?;
            }
            output::line("")?;
        }
        Ok(())
    }
}

/// What a profile writes to get this plugin or section.
fn heading(Description { kind, name, table, .. }: &Description) -> String {
    match kind {
        Kind::Transport | Kind::Section => format!("[{table}]"),
        _ => format!("[{table}] plugin = {name:?}"),
    }
}

fn default(option: &Setting) -> String {
    match &option.default {
        Some(default) => format!("default {default}"),
        None if option.required => "required in its table".to_owned(),
        None => "optional".to_owned(),
    }
}

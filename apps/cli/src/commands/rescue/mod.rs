//! Reporting, listing, import and export.

mod files;
mod list;
mod report;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Report a survivor
    Report(report::Report),
    /// Reassess or correct a survivor
    Amend(report::Amend),
    /// List survivors, the most urgent first, or zones, markers or likely duplicates
    List(list::List),
    /// Import a CSV, GeoJSON, GPX, KML or Cursor-on-Target file: all of it or nothing
    Import(files::Import),
    /// Write survivors, zones and markers to standard output
    Export(files::Export),
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Report(command) => command.run(),
            Self::Amend(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Import(command) => command.run(),
            Self::Export(command) => command.run(),
        }
    }
}

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context as _, ensure};
use muster::text::Encoding;
use muster_rescue::{Format, IMPORT_BYTES_MAX, Imported, Notation, Notice, Progress, Tally};
use ureq::http::Method;

use crate::client::{Client, Target};
use crate::output;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(in crate::commands) struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    /// csv, geojson, gpx, kml or cot; without it, the content decides
    #[arg(long)]
    format: Option<Format>,
    /// The code page of a file that is not in Unicode, such as windows-1252
    #[arg(long)]
    encoding: Option<Encoding>,
    /// Take a known id at a distant place for the same survivor, who has been moved
    #[arg(long)]
    allow_moves: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(in crate::commands) struct Export {
    /// csv (survivors alone), geojson, gpx, kml or cot
    #[arg(long)]
    format: Format,
    /// Add to a CSV file a column of positions in dd, ddm, dms, utm, mgrs or usng
    #[arg(long, env = "MUSTER_NOTATION")]
    notation: Option<Notation>,
    #[command(flatten)]
    target: Target,
}

impl Import {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let name = self.file.display();
        let file = self.read().with_context(|| format!("cannot read {name}"))?;
        ensure!(
            file.len() <= IMPORT_BYTES_MAX,
            "{name} is larger than {} MiB; split it",
            IMPORT_BYTES_MAX >> 20
        );
        let format = self.format.map(|format| format!("format={format}"));
        let encoding = self.encoding.map(|encoding| format!("encoding={encoding}"));
        let moves = self.allow_moves.then(|| "allow_moves=true".to_owned());
        let query: Vec<_> = [format, encoding, moves].into_iter().flatten().collect();
        let path = format!("/v1/import?{}", query.join("&"));
        let client = self.target.client()?;
        let reply = with_progress(&client, || client.raw(Method::POST, &path, &file));
        let imported: Imported = serde_json::from_slice(&reply.with_context(|| name.to_string())?)?;
        for Notice { message, count, lines, .. } in &imported.notices {
            let often = if *count > lines.len() {
                format!("{count} times, first on ")
            } else {
                String::new()
            };
            let lines: Vec<_> = lines.iter().map(usize::to_string).collect();
            output::message(output::plain(format_args!(
                "note: {message} ({often}line {})",
                lines.join(", ")
            )));
        }
        self.target.print(&imported, |it| {
            let tallies =
                [("survivors", it.survivors), ("zones", it.zones), ("markers", it.markers)];
            let line = |(what, Tally { added, updated, unchanged, .. })| {
                format!("{what}: {added} added, {updated} updated, {unchanged} unchanged")
            };
            tallies.map(line).join("\n")
        })
    }

    /// Reads one byte past the limit at most.
    fn read(&self) -> io::Result<Vec<u8>> {
        let source: Box<dyn Read> = match self.file.as_os_str() == "-" {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(&self.file)?),
        };
        let mut bytes = Vec::new();
        source.take(IMPORT_BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

fn with_progress<T>(client: &Client, import: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Ok(Some(Progress { read, storing, .. })) = client.get("/v1/import") {
                    output::message(format_args!(
                        "{} {read} features",
                        if storing { "storing" } else { "read" }
                    ));
                }
            }
        });
        import()
    })
}

impl Export {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let notation =
            self.notation.map(|notation| format!("&notation={notation}")).unwrap_or_default();
        let path = format!("/v1/export?format={}{notation}", self.format);
        Ok(io::stdout().write_all(&self.target.client()?.raw(Method::GET, &path, &[])?)?)
    }
}

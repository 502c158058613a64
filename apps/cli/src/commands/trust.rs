//! Admitting and expelling nodes, which takes the issuer's key.

use std::fs::File;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use muster::identity::files::ROSTER_FILE;
use muster::identity::{Issuer, Line, Role, Roster, Subject, Tier};
use muster::node::Ack;
use serde::{Deserialize, Serialize};
use serde_json::json;
use ureq::http::Method;

use super::{Usage, init};
use crate::api::roster::{self, Decrees};
use crate::client::{Target, escape};
use crate::deployment::{ISSUER_FILE, PlannedNode};
use crate::folder::{NodeFolder, random};
use crate::output::{self, Table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make the keys and folder of one more node. The others need no restart
    Enroll(Enroll),
    /// Shut a lost node out for good, and replace the radio key for all the others
    Revoke(Revoke),
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Enroll(command) => command.run(),
            Self::Revoke(command) => command.run(),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Enroll {
    /// The folder that `muster init` made, with the issuer's key
    dir: PathBuf,
    /// The node's name [default: n and its number]
    #[arg(long, value_parser = name)]
    name: Option<String>,
    /// The node's address, unless all nodes run on this machine
    #[arg(long, value_name = "IP", value_parser = init::host)]
    host: Option<IpAddr>,
    /// One of the deployment's regions [default: that of the node that it is like]
    #[arg(long)]
    region: Option<String>,
    /// The node whose settings to copy [default: the first in DIR, of the region if there is one]
    #[arg(long, value_name = "NODE_DIR")]
    like: Option<PathBuf>,
    /// The node comes and goes, and never votes
    #[arg(long)]
    drone: bool,
    /// The node's authority: node, cluster, fleet or command
    #[arg(long, default_value = "node", value_parser = init::tier_name)]
    tier: Tier,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Enroll {
    fn run(self) -> anyhow::Result<()> {
        let office = Office::open(&self.dir)?;
        let model = self.model(&office.roster)?;
        let known = model.credentials()?;
        // Its folder tells of what was done with another copy of the issuer's key.
        known.decrees().iter().try_for_each(|decree| office.roster.obey(decree))?;
        let subject = self.subject(&office.roster, &known.certificate().subject().region)?;
        let path = self.dir.join(&subject.name);
        ensure!(path.symlink_metadata().is_err(), "{} already exists", path.display());
        let node = PlannedNode::like(&model, subject, self.host, office.roster.ids().len() + 1)?;
        let credentials = office.issuer.enrol(&office.roster, node.subject.clone(), random()?)?;
        // The id is spent before its key exists, so that no crash can give it out twice.
        office.save()?;
        NodeFolder::create(&path, &credentials, &node.toml)?;

        let (Subject { name, region, .. }, host, api) = (&node.subject, node.host, node.api);
        if self.json {
            let folder = path.to_string_lossy();
            let reply =
                json!({"node": name, "region": region, "folder": folder, "host": host, "api": api});
            output::json(&reply)?;
        } else {
            let mut table = Table::new(["NODE", "REGION", "FOLDER", "HOST", "API"]);
            table.row([name, region, &path.display(), &host, &api]);
            output::line(table)?;
        }
        let path = path.display();
        output::message(format_args!("\nStart it with `muster run {path}`. It introduces itself."));
        Ok(())
    }

    fn model(&self, roster: &Roster) -> anyhow::Result<NodeFolder> {
        if let Some(path) = &self.like {
            return NodeFolder::open(path);
        }
        let mut members = roster.certificates();
        members
            .sort_by_key(|it| self.region.as_ref().is_some_and(|own| *own != it.subject().region));
        let found = members.iter().find_map(|it| NodeFolder::open(&self.dir.join(it.name())).ok());
        let dir = self.dir.display();
        found.with_context(|| format!("{dir} holds no node to copy settings from; give --like"))
    }

    fn subject(&self, roster: &Roster, models_region: &str) -> Result<Subject, Usage> {
        let id = roster.next_id();
        let mut subject =
            Subject::new(id, self.name.clone().unwrap_or_else(|| format!("n{}", id.0)));
        subject.region = self.region.as_deref().unwrap_or(models_region).to_owned();
        subject.role = if self.drone { Role::Passing } else { Role::Resident };
        subject.tier = self.tier;
        let Subject { name, region, .. } = &subject;
        if roster.id(name).is_some() {
            return Err(Usage(format!(
                "the name {name} is taken; a revoked node keeps its name too"
            )));
        }
        // Running nodes have one consensus group for each region that they started with.
        if roster.certificates().iter().all(|member| member.subject().region != *region) {
            return Err(Usage(format!("there is no region {region}, and only `init` makes them")));
        }
        Ok(subject)
    }
}

#[derive(clap::Args)]
pub(super) struct Revoke {
    /// The name of the lost node
    name: String,
    /// The issuer's key, or its folder [default: the folder that holds NODE_DIR]
    #[arg(long, value_name = "DIR|FILE")]
    issuer: Option<PathBuf>,
    /// For a node that is already revoked: take in its late writes, which NODE_DIR withholds
    #[arg(long)]
    keep_late: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize, Deserialize)]
struct Proclaimed {
    members: Vec<String>,
    revoked: Vec<String>,
    ack: Ack,
}

impl Revoke {
    fn run(self) -> anyhow::Result<()> {
        let (folder, client) = (self.target.folder()?, self.target.client()?);
        let office =
            Office::open(&self.issuer.clone().unwrap_or_else(|| folder.path().join("..")))?;
        let Office { issuer, roster, .. } = &office;
        let known = client.get::<roster::Roster>("/v1/roster")?.decrees.decode()?;
        known.iter().try_for_each(|decree| roster.obey(decree))?;

        let name = output::plain(&self.name);
        let node = roster.id(&self.name).with_context(|| format!("there is no node {name}"))?;
        ensure!(
            node != folder.credentials()?.id(),
            "--node is {name} itself; give a node that stays, which then tells the others"
        );
        // The running node may never have heard of one that was enrolled and then lost.
        let send = |decrees: &[_], ack: &str| {
            let path = format!("/v1/roster?ack={ack}");
            client.send::<Proclaimed>(Method::POST, &path, &Decrees::encode(decrees))
        };
        let mut news = roster.decrees();
        news.retain(|decree| !known.contains(decree));
        send(&news, "local")?;

        let path = format!("/v1/roster/{}/line?keep_late={}", escape(&self.name), self.keep_late);
        let line = Line::after(client.get::<roster::Line>(&path)?.last_writes);
        let decrees = issuer.revoke(roster, node, line)?;
        office.save()?;
        let proclaimed =
            send(&decrees, if roster.ids().len() > 1 { "replicated" } else { "local" })?;
        if proclaimed.ack == Ack::Local && roster.ids().len() > 1 {
            output::message("note: no other node has confirmed it yet; it spreads on contact");
        }
        let members = proclaimed.members.join(", ");
        self.target.print(&proclaimed, |_| format!("{name} is revoked. The members are {members}."))
    }
}

/// The issuer's key and its roster, which one command uses at a time.
struct Office {
    issuer: Issuer,
    roster: Roster,
    roster_path: PathBuf,
    _lock: File,
}

impl Office {
    /// `path` is the key's file or its folder.
    fn open(path: &Path) -> anyhow::Result<Self> {
        let key_path = if path.is_dir() { path.join(ISSUER_FILE) } else { path.to_owned() };
        let issuer =
            Issuer::load(&key_path).context("this needs the key that `muster init` made")?;
        let lock = File::open(&key_path)?;
        lock.lock().with_context(|| format!("cannot lock {}", key_path.display()))?;
        let roster_path = key_path.with_file_name(ROSTER_FILE);
        let roster = Roster::load(&roster_path, issuer.deployment());
        let roster = roster.with_context(|| {
            format!("the issuer's roster cannot be used; copy a running node's {ROSTER_FILE} there")
        })?;
        Ok(Self { issuer, roster, roster_path, _lock: lock })
    }

    fn save(&self) -> anyhow::Result<()> {
        Ok(self.roster.save(&self.roster_path)?)
    }
}

/// A name is also a folder's, and a part of URLs.
fn name(text: &str) -> Result<String, String> {
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let fits = is_plain && text.len() <= Subject::NAME_BYTES_MAX;
    fits.then(|| text.to_owned())
        .ok_or_else(|| format!("use up to {} letters, digits, - and _", Subject::NAME_BYTES_MAX))
}

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use muster::NodeId;
use muster::identity::files::ROSTER_FILE;
use muster::identity::{Role, Roster, Subject, Tier};
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::Usage;
use crate::deployment::{Deployment, ISSUER_FILE};
use crate::output::{self, Table};

#[derive(clap::Args)]
pub(super) struct Init {
    /// The folder to make
    dir: PathBuf,
    /// A built-in profile (single-room, building-floor, disaster-site, urban-search, radio-team)
    /// or a file
    #[arg(long, value_name = "NAME|FILE")]
    profile: String,
    /// How many nodes, named n1 to nN
    #[arg(long, value_name = "N", required_unless_present = "hosts")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=Roster::NODES_MAX as i64))]
    nodes: Option<u16>,
    /// Each node's address; without them, all nodes run on this machine
    #[arg(long, value_name = "IP,IP,...", value_delimiter = ',', value_parser = host)]
    hosts: Vec<IpAddr>,
    /// Split the nodes into this many regions, r1 to rR, in consecutive runs
    #[arg(long, value_name = "R", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    regions: u16,
    /// Nodes that come and go, and never vote
    #[arg(long, value_name = "NODE,NODE,...", value_delimiter = ',')]
    drones: Vec<String>,
    /// A node's authority: node (the default), cluster, fleet or command
    #[arg(long, value_name = "NODE=TIER", value_parser = tier)]
    tier: Vec<(String, Tier)>,
}

impl Init {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let deployment = Deployment::plan(&self.profile, self.subjects()?, &self.hosts)?;
        let folders = deployment.write(&self.dir)?;
        let mut table = Table::new(["NODE", "REGION", "FOLDER", "HOST", "API"]);
        for (node, folder) in deployment.nodes.iter().zip(&folders) {
            let Subject { name, region, .. } = &node.subject;
            table.row([name, region, &folder.path().display(), &node.host, &node.api]);
        }
        output::line(table)?;
        deployment.notes.iter().for_each(|note| output::message(format_args!("note: {note}")));
        let copy = if self.hosts.is_empty() { "" } else { "Copy each folder to its machine. " };
        output::message(format_args!(
            "\n{copy}Start the nodes in any order, as in `muster run {}`.\n\
             Keep {} safe and off the nodes, with {ROSTER_FILE} beside it: they enroll and revoke.",
            folders[0].path().display(),
            self.dir.join(ISSUER_FILE).display(),
        ));
        Ok(())
    }

    fn subjects(&self) -> Result<Vec<Subject>, Usage> {
        let hosts = self.hosts.len();
        let nodes = self.nodes.map_or(hosts.min(Roster::NODES_MAX), usize::from);
        if hosts > 0 && hosts != nodes {
            return Err(Usage(format!("--hosts has {hosts} addresses for {nodes} nodes")));
        }
        let mut seen = BTreeSet::new();
        if let Some(twice) = self.hosts.iter().find(|host| !seen.insert(**host)) {
            return Err(Usage(format!("--hosts has {twice} twice; each node needs its own")));
        }
        if usize::from(self.regions) > nodes {
            return Err(Usage(format!("{nodes} nodes cannot fill {} regions", self.regions)));
        }
        let mut subjects = subjects(nodes, self.regions.into());
        let position = |subjects: &[Subject], name: &str| {
            let found = subjects.iter().position(|subject| subject.name == name);
            found.ok_or_else(|| Usage(format!("there is no node {name}; they are n1 to n{nodes}")))
        };
        for name in &self.drones {
            let index = position(&subjects, name)?;
            subjects[index].role = Role::Passing;
        }
        for (name, tier) in &self.tier {
            let index = position(&subjects, name)?;
            subjects[index].tier = *tier;
        }
        let only_drones = |run: &&[Subject]| run.iter().all(|it| it.role == Role::Passing);
        if let Some(run) = subjects.chunk_by(|a, b| a.region == b.region).find(only_drones) {
            return Err(Usage(format!("region {} needs a node that is no drone", run[0].region)));
        }
        Ok(subjects)
    }
}

/// Nodes n1 to nN, in regions that differ in size by one at most.
pub(super) fn subjects(nodes: usize, regions: usize) -> Vec<Subject> {
    let subject = |index: usize| {
        let mut subject = Subject::new(NodeId(index as u16 + 1), format!("n{}", index + 1));
        subject.region = format!("r{}", index * regions / nodes + 1);
        subject
    };
    (0..nodes).map(subject).collect()
}

pub(super) fn host(text: &str) -> Result<IpAddr, &'static str> {
    let host = text.trim().parse().ok().filter(|host: &IpAddr| !host.is_unspecified());
    host.ok_or("give the IP address at which the other nodes reach this one, without a port")
}

fn tier(text: &str) -> Result<(String, Tier), String> {
    let (node, tier) = text.split_once('=').ok_or("write NODE=TIER, as in n1=command")?;
    Ok((node.to_owned(), tier_name(tier).map_err(|error| error.to_string())?))
}

pub(super) fn tier_name(text: &str) -> Result<Tier, serde::de::value::Error> {
    Tier::deserialize(text.into_deserializer())
}

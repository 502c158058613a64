//! The keys, addresses and folders of a new deployment.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context as _, bail, ensure};
use muster::Profile;
use muster::identity::files::ROSTER_FILE;
use muster::identity::{Issuer, Roster, Subject};
use muster::plugin::{Description, Kind, registered};
use toml::{Table, Value};

use crate::api::ApiConfig;
use crate::folder::{NodeFolder, PROFILE_FILE, random};
use crate::profiles;

pub(crate) const ISSUER_FILE: &str = "issuer.key";
/// Ports that no common system hands out for outgoing connections.
const LOOPBACK_PORTS: Range<u16> = 10_000..32_768;
const PORT_TRIES: usize = 100;

pub(crate) struct Deployment {
    pub(crate) nodes: Vec<PlannedNode>,
    /// What the profile's checks had to say.
    pub(crate) notes: Vec<String>,
}

pub(crate) struct PlannedNode {
    pub(crate) subject: Subject,
    pub(crate) host: IpAddr,
    pub(crate) api: SocketAddr,
    /// The port of its first transport. Further ones follow it.
    port: u16,
    pub(crate) toml: String,
}

impl Deployment {
    /// Gives each node its addresses and profile. Without `hosts`, all are on loopback.
    pub(crate) fn plan(
        profile_name: &str,
        subjects: Vec<Subject>,
        hosts: &[IpAddr],
    ) -> anyhow::Result<Self> {
        let profile = profiles::named(profile_name)?.nodes(subjects.len()).load()?;
        // A node's folder cannot refer to a file outside it, so it gets that file's settings.
        let base: Table = if profiles::is_built_in(profile_name) {
            Table::from_iter([("extends".to_owned(), profile_name.into())])
        } else {
            profile.to_toml().parse()?
        };
        let transports = addressed_transports(&profile, !hosts.is_empty())?;
        let mut nodes = place(subjects, hosts, &profile, transports.len())?;
        for index in 0..nodes.len() {
            let mut settings = base.clone();
            table(&mut settings, &["api"]).insert("listen".into(), text(nodes[index].api));
            for (offset, transport) in (0..).zip(&transports) {
                let options = table(&mut settings, &["transport", transport.name]);
                address(options, transport, offset, &nodes, index);
            }
            nodes[index].set_profile(&settings);
        }
        let own = profiles::loader().text("the new profile", &nodes[0].toml).nodes(nodes.len());
        Ok(Self { notes: own.load()?.notes().to_vec(), nodes })
    }

    /// Makes the keys, and writes one folder for each node. It overwrites nothing.
    pub(crate) fn write(&self, dir: &Path) -> anyhow::Result<Vec<NodeFolder>> {
        let names = self.nodes.iter().map(|node| node.subject.name.as_str());
        for path in [ISSUER_FILE, ROSTER_FILE].into_iter().chain(names).map(|name| dir.join(name)) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} already exists, and new keys would cut off the nodes that use it; \
                 choose another folder",
                path.display()
            );
        }
        std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let issuer = Issuer::from_secret(random()?);
        issuer.save(&dir.join(ISSUER_FILE))?;
        let secrets = self.nodes.iter().map(|node| Ok((node.subject.clone(), random()?)));
        let credentials = issuer.found(secrets.collect::<anyhow::Result<Vec<_>>>()?);
        Roster::of(issuer.deployment(), credentials[0].decrees())?.save(&dir.join(ROSTER_FILE))?;
        (self.nodes.iter().zip(&credentials))
            .map(|(node, keys)| NodeFolder::create(&dir.join(&node.subject.name), keys, &node.toml))
            .collect()
    }
}

impl PlannedNode {
    /// A node with the settings of the one in `model`, which calls that node and all its seeds.
    /// With it, the deployment has so many `nodes`.
    pub(crate) fn like(
        model: &NodeFolder,
        subject: Subject,
        host: Option<IpAddr>,
        nodes: usize,
    ) -> anyhow::Result<Self> {
        let profile = model.loader().load()?;
        let file = std::fs::read(model.path().join(PROFILE_FILE))?;
        let mut settings: Table = muster::text::decode(&file, None)?.parse()?;
        // A node's folder cannot refer to a file outside it, so it gets that file's settings.
        if !settings.get("extends").and_then(Value::as_str).is_some_and(profiles::is_built_in) {
            settings = profile.to_toml().parse()?;
        }
        let transports = addressed_transports(&profile, false)?;
        let mut node = place(vec![subject], host.as_slice(), &profile, transports.len())?.remove(0);
        let api = table(&mut settings, &["api"]);
        api.insert("listen".into(), text(node.api));
        // The certificate names the model's machine, and stays in its folder.
        api.remove("tls");
        for (offset, transport) in (0..).zip(&transports) {
            let options = table(&mut settings, &["transport", transport.name]);
            let listen = options.get("listen").and_then(|it| it.get(0).unwrap_or(it).as_str());
            let listen = listen.and_then(|it| it.parse::<SocketAddr>().ok());
            ensure!(
                host.is_some() || listen.is_some_and(|it| it.ip().is_loopback()),
                "the nodes are on machines of their own; give the new one's address with --host"
            );
            let mut seeds =
                options.get("seeds").and_then(Value::as_array).cloned().unwrap_or_default();
            seeds.extend(listen.filter(|it| !it.ip().is_unspecified()).map(text));
            let own = SocketAddr::new(node.host, node.port + offset);
            ensure!(!seeds.contains(&text(own)), "{own} is taken; each node needs its own address");
            options.insert("seeds".into(), seeds.into());
            address(options, transport, offset, std::slice::from_ref(&node), 0);
        }
        node.set_profile(&settings);
        profiles::loader().text("the new profile", &node.toml).nodes(nodes).load()?;
        Ok(node)
    }

    fn set_profile(&mut self, settings: &Table) {
        let name = &self.subject.name;
        self.toml = format!("# Node {name}. `muster plugins` lists every option.\n{settings}");
    }
}

/// The profile's transports that have the options `listen` and `seeds`. Nodes that were given
/// hosts are meant to use them, so a profile with no such transport then gains libp2p.
fn addressed_transports(profile: &Profile, has_hosts: bool) -> anyhow::Result<Vec<Description>> {
    let takes = |plugin: &Description, key| plugin.options.iter().any(|option| option.key == key);
    let addressed = (registered()?.into_iter())
        .filter(|it| it.kind == Kind::Transport && takes(it, "listen") && takes(it, "seeds"));
    let (chosen, mut others): (Vec<_>, Vec<_>) =
        addressed.partition(|it| profile.transports().iter().any(|(name, _)| name == it.name));
    others.retain(|it| it.name == "libp2p");
    Ok(if has_hosts && chosen.is_empty() { others } else { chosen })
}

fn place(
    subjects: Vec<Subject>,
    hosts: &[IpAddr],
    profile: &Profile,
    transports: usize,
) -> anyhow::Result<Vec<PlannedNode>> {
    let ports_each = 1 + transports;
    let first = if hosts.is_empty() { free_ports(subjects.len() * ports_each)? } else { 0 };
    let node = |(index, subject): (usize, Subject)| {
        let (host, api, port) = match hosts.get(index) {
            Some(host) => {
                let api = profile.section::<ApiConfig>().listen;
                (*host, api, ApiConfig::default().listen.port() + 1)
            }
            None => {
                let port = first + (index * ports_each) as u16;
                (Ipv4Addr::LOCALHOST.into(), (Ipv4Addr::LOCALHOST, port).into(), port + 1)
            }
        };
        PlannedNode { subject, host, api, port, toml: String::new() }
    };
    Ok(subjects.into_iter().enumerate().map(node).collect())
}

/// Tells one transport of node `own` where it and the others listen.
fn address(
    options: &mut Table,
    transport: &Description,
    offset: u16,
    nodes: &[PlannedNode],
    own: usize,
) {
    let option = |key| transport.options.iter().find(|option| option.key == key);
    let at = |node: &PlannedNode| text(SocketAddr::new(node.host, node.port + offset));
    let listen = at(&nodes[own]);
    let takes_list = option("listen").is_some_and(|listen| listen.takes.starts_with("list"));
    options.insert("listen".into(), if takes_list { vec![listen].into() } else { listen });
    let others = nodes.iter().enumerate().filter(|(index, _)| *index != own);
    let mut seeds = options.get("seeds").and_then(Value::as_array).cloned().unwrap_or_default();
    seeds.extend(others.map(|(_, node)| at(node)));
    options.insert("seeds".into(), seeds.into());
    if option("mdns").is_some() {
        let wanted = options.get("mdns").and_then(Value::as_bool).unwrap_or(true);
        options.insert("mdns".into(), (wanted && !nodes[own].host.is_loopback()).into());
    }
}

/// The first of `count` free ports. A random place keeps clear of deployments that are not running.
fn free_ports(count: usize) -> anyhow::Result<u16> {
    let is_free = |port| {
        let address = (Ipv4Addr::LOCALHOST, port);
        TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
    };
    let places = LOOPBACK_PORTS.len().saturating_sub(count).max(1) as u32;
    for _ in 0..PORT_TRIES {
        let first = LOOPBACK_PORTS.start + (u32::from_le_bytes(random()?) % places) as u16;
        if (first..).take(count).all(is_free) {
            return Ok(first);
        }
    }
    bail!("cannot find {count} free ports in a row on 127.0.0.1")
}

fn table<'a>(settings: &'a mut Table, path: &[&str]) -> &'a mut Table {
    path.iter().fold(settings, |table, key| {
        let value = table.entry(*key).or_insert_with(|| Table::new().into());
        value.as_table_mut().expect("the profile has been checked")
    })
}

fn text(address: SocketAddr) -> Value {
    address.to_string().into()
}

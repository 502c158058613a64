use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use muster::Profile;
use nix::unistd::AccessFlags;
use serde::Serialize;
use serde_json::{Value, json};

use super::check::summary;
use super::status::{self, STATUS_TIMEOUT, items, size, text};
use crate::api::{ApiConfig, acceptor};
use crate::client::Target;
use crate::folder::{NodeFolder, TOKEN_FILE};
use crate::output::Table;

const DISK_BYTES_LOW: u64 = 256 << 20;
const DISK_BYTES_MIN: u64 = 16 << 20;
/// The start of 2026. A clock that shows less has never been set.
const CLOCK_MIN: Duration = Duration::from_secs(1_767_225_600);
const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Doctor {
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

impl Verdict {
    fn on(self, check: &'static str, detail: impl ToString) -> Finding {
        Finding { check, verdict: self, detail: detail.to_string() }
    }
}

impl Doctor {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let folder = self.target.folder()?;
        let mut findings = vec![keys(&folder), disk(folder.path()), clock()];
        let running = folder.running_at();
        match folder.profile(&[]) {
            Ok(profile) => {
                findings.push(Verdict::Ok.on("profile", summary(&profile)));
                findings.extend(tls(&profile, &folder).into_iter().chain(radio(&profile)));
                if running.is_none() {
                    findings.push(Verdict::Ok.on("node", "is not running"));
                    findings.extend(ports(&profile).into_iter().chain(seeds(&profile)));
                }
            }
            Err(problems) => findings.extend(problems.iter().map(|problem| {
                Verdict::Failed.on("profile", problem.to_string().replace("\n    ", "; "))
            })),
        }
        if let Some(address) = running {
            findings.extend(self.live(address));
        }
        let failures = findings.iter().filter(|it| it.verdict == Verdict::Failed).count();
        self.target.print(&json!({"ok": failures == 0, "findings": findings}), |_| {
            let mut table = Table::default();
            findings
                .iter()
                .for_each(|it| table.row([&text(&json!(it.verdict)), &it.check, &it.detail]));
            table
        })?;
        ensure!(failures == 0, "{failures} of {} checks failed", findings.len());
        Ok(())
    }

    /// What the running node knows: its peers, and its warnings about clocks, radios and the rest.
    fn live(&self, address: SocketAddr) -> Vec<Finding> {
        let client = self.target.client().map(|client| client.with_timeout(STATUS_TIMEOUT));
        let status: Value = match client.and_then(|client| client.get("/v1/status")) {
            Ok(status) => status,
            Err(error) => return vec![Verdict::Failed.on("node", format!("{error:#}"))],
        };
        let mut findings = vec![Verdict::Ok.on("node", format!("is running, on {address}"))];
        findings.push(Verdict::Ok.on("clock", status::clock(&status["clock"])));
        let missing = items(&status["members"]).filter(|member| member["state"] != "alive");
        let missing: Vec<_> =
            missing.map(|it| format!("{} is {}", text(&it["name"]), text(&it["state"]))).collect();
        findings.push(match missing.is_empty() {
            true => Verdict::Ok.on("peers", "all are alive"),
            false => Verdict::Warning.on("peers", missing.join(", ")),
        });
        if status["quorum"] != true {
            findings.push(Verdict::Warning.on("peers", "no quorum: no decision here is final"));
        }
        let warnings = items(&status["warnings"]).map(|warning| text(&warning["message"]));
        findings.extend(warnings.map(|message| Verdict::Warning.on("node", message)));
        findings
    }
}

fn keys(folder: &NodeFolder) -> Finding {
    let credentials = match folder.token().and_then(|_| folder.credentials()) {
        Ok(credentials) => credentials,
        Err(error) => return Verdict::Failed.on("keys", format!("{error:#}")),
    };
    if [folder.path(), &folder.path().join(TOKEN_FILE)].into_iter().all(is_open_to_others) {
        let remedy = format!("chmod -R go= {}", folder.path().display());
        return Verdict::Warning.on("keys", format!("other users can read them; run `{remedy}`"));
    }
    let own = credentials.certificate();
    Verdict::Ok.on("keys", format!("node {} of deployment {}", own.name(), own.deployment()))
}

fn disk(folder: &Path) -> Finding {
    if let Err(error) = tempfile::tempfile_in(folder).and_then(|file| file.sync_all()) {
        return Verdict::Failed.on("disk", format!("the folder cannot be written: {error}"));
    }
    let Some(free) = free_bytes(folder) else { return Verdict::Ok.on("disk", "can be written") };
    let verdict = match free {
        ..DISK_BYTES_MIN => Verdict::Failed,
        DISK_BYTES_MIN..DISK_BYTES_LOW => Verdict::Warning,
        _ => Verdict::Ok,
    };
    verdict.on("disk", format!("{} free", size(free)))
}

fn clock() -> Finding {
    let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
    let shown = humantime::format_rfc3339_seconds(now);
    if now < SystemTime::UNIX_EPOCH + CLOCK_MIN {
        return Verdict::Warning.on("clock", format!("{shown} is in the past; set the time"));
    }
    Verdict::Ok.on("clock", shown)
}

fn tls(profile: &Profile, folder: &NodeFolder) -> Option<Finding> {
    Some(match acceptor(&profile.section::<ApiConfig>().tls?, folder.path()) {
        Ok(_) => Verdict::Ok.on("tls", "the certificate and key belong together"),
        Err(error) => Verdict::Failed.on("tls", format!("{error:#}")),
    })
}

/// Looks at the serial port without opening it, which would reset many radios.
fn radio(profile: &Profile) -> Option<Finding> {
    profile.transports().iter().find(|(name, _)| name == "lora")?;
    let port = option(profile, "lora", "port")?.as_str()?.to_owned();
    if let Some(address) = port.strip_prefix("tcp://") {
        return Some(
            Verdict::Ok.on("radio", format!("{address} is on the network, and was not tried")),
        );
    }
    Some(match access(port.as_ref()) {
        Ok(()) => Verdict::Ok.on("radio", format!("{port} can be opened")),
        Err(error) => Verdict::Failed
            .on("radio", format!("{port}: {error}; plug the radio in, and join the port's group")),
    })
}

fn ports(profile: &Profile) -> Vec<Finding> {
    let api = [("api.listen", profile.section::<ApiConfig>().listen)];
    let links = addresses(profile, "listen").into_iter().map(|it| ("transport.libp2p.listen", it));
    let port = |(key, address)| match TcpListener::bind(address) {
        Ok(_) => Verdict::Ok.on("ports", format!("{address} is free")),
        Err(error) => Verdict::Failed.on("ports", format!("{address} ({key}): {error}")),
    };
    api.into_iter().chain(links).map(port).collect()
}

fn seeds(profile: &Profile) -> Option<Finding> {
    let seeds = addresses(profile, "seeds");
    let silent: Vec<_> = std::thread::scope(|scope| {
        let dial = |seed| {
            scope.spawn(move || TcpStream::connect_timeout(seed, DIAL_TIMEOUT).err().map(|_| seed))
        };
        let dials: Vec<_> = seeds.iter().map(dial).collect();
        dials.into_iter().filter_map(|dial| Some(dial.join().ok()??.to_string())).collect()
    });
    (!seeds.is_empty()).then(|| match silent.is_empty() {
        true => Verdict::Ok.on("peers", "every seed answers"),
        false => Verdict::Warning.on("peers", format!("no answer from {}", silent.join(", "))),
    })
}

/// The TCP addresses under one of libp2p's options.
fn addresses(profile: &Profile, key: &str) -> Vec<SocketAddr> {
    let enabled = profile.transports().iter().any(|(name, _)| name == "libp2p");
    let value = option(profile, "libp2p", key).filter(|_| enabled).unwrap_or_default();
    items(&value).chain([&value]).filter_map(|it| it.as_str()?.parse().ok()).collect()
}

/// A transport's option, or its default.
fn option(profile: &Profile, transport: &str, key: &str) -> Option<Value> {
    profile.setting(&format!("transport.{transport}.{key}")).or_else(|| {
        let plugin = muster::plugin::registered().ok()?.into_iter().find(|it| it.name == transport);
        plugin?.options.into_iter().find(|option| option.key == key)?.default
    })
}

fn access(port: &Path) -> std::io::Result<()> {
    Ok(nix::unistd::access(port, AccessFlags::R_OK | AccessFlags::W_OK)?)
}

fn free_bytes(folder: &Path) -> Option<u64> {
    let disk = nix::sys::statvfs::statvfs(folder).ok()?;
    (disk.blocks_available() as u128 * disk.fragment_size() as u128).try_into().ok()
}

fn is_open_to_others(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 != 0)
}

//! Motions that the fleet votes on.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::Context as _;
use data_encoding::BASE64;
use muster::Context;
use muster::runtime::Environment;
use muster::trust::{QuorumCertificate, QuorumError, TrustConfig};
use serde_json::json;
use ureq::http::Method;

use crate::api::motions::Motion;
use crate::client::{Target, escape};
use crate::output::plain;

/// Far above the certificate of the largest roster.
const FILE_BYTES_MAX: u64 = 16 << 20;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Vote on a high-stakes decision, such as calling off a search. It cannot be changed
    Vote {
        /// What is voted on, such as call-off-sector-c
        motion: String,
        /// This node's choice, such as yes
        choice: String,
        #[command(flatten)]
        target: Target,
    },
    /// Show the votes on a motion. With --json, the output includes its certificate
    Motion {
        /// What was voted on
        motion: String,
        #[command(flatten)]
        target: Target,
    },
    /// Check a motion's certificate against a node folder's roster, with no network
    Verify {
        /// The saved output of `muster motion --json`
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Vote { motion, choice, target } => {
                let path = format!("/v1/motions/{}/votes", escape(&motion));
                target.print(
                    &target.client()?.send(Method::POST, &path, &json!({"choice": choice}))?,
                    describe,
                )
            }
            Self::Motion { motion, target } => target.print(
                &target.client()?.get(&format!("/v1/motions/{}", escape(&motion)))?,
                describe,
            ),
            Self::Verify { file, target } => verify(&file, &target)
                .with_context(|| format!("{} is not a valid certificate", file.display())),
        }
    }
}

fn describe(motion: &Motion) -> String {
    let outcome = match (&motion.decided, &motion.lacking) {
        (Some(choice), _) => format!("decided: {}", plain(choice)),
        (None, lacking) => format!("not decided: {}", lacking.as_deref().unwrap_or_default()),
    };
    let votes = motion
        .votes
        .iter()
        .map(|(choice, voters)| format!("\n  {}: {}", plain(choice), voters.join(", ")));
    format!("{} is {outcome}{}", plain(&motion.motion), votes.collect::<String>())
}

fn verify(file: &std::path::Path, target: &Target) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    File::open(file)?.take(FILE_BYTES_MAX).read_to_end(&mut bytes)?;
    let motion: Motion = serde_json::from_str(&muster::text::decode(&bytes, None)?)?;
    let encoded = motion.certificate.context("the motion was not decided when it was saved")?;
    let certificate = QuorumCertificate::from_bytes(
        &BASE64.decode(encoded.as_bytes()).map_err(|_| QuorumError::Unreadable)?,
    )?;

    let folder = target.folder()?;
    let context = Context::new(folder.credentials()?, Environment::system()?)?;
    certificate.verify(context.roster(), &folder.profile(&[])?.section::<TrustConfig>().quorum)?;
    // Only what is signed is shown: the rest of the file proves nothing.
    let (name, choice, votes) =
        (certificate.motion(), certificate.choice(), certificate.votes().len());
    let proven = json!({"motion": name, "decided": choice, "votes": votes});
    target.print(&proven, |_| {
        format!("valid: {} is decided: {} ({votes} votes)", plain(name), plain(choice))
    })
}

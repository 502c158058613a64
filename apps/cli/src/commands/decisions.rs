//! Claims and the audit log.

use anyhow::Context as _;
use serde_json::{Value, json};
use ureq::http::Method;

use super::status::text;
use crate::client::{Client, Target, escape};
use crate::output::Table;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Take a resource that can have only one holder
    Claim(Claim),
    /// Free a resource
    Release(Release),
    /// List the claims that a node knows
    Claims(Target),
    /// Show the decisions that were made, and how conflicts between them were settled
    Audit(Audit),
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Claim(claim) => claim.run(),
            Self::Release(release) => release.run(),
            Self::Claims(target) => claims(&target),
            Self::Audit(audit) => audit.run(),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Claim {
    /// The resource's name. With regions, REGION:name belongs to that region
    resource: String,
    /// Who is to have it [default: the node's name]
    #[arg(long)]
    holder: Option<String>,
    /// Accept a grant that can be overturned, if no quorum can be reached
    #[arg(long)]
    provisional: bool,
    /// Rank a provisional grant against one made elsewhere
    #[arg(long, default_value = "mission", value_parser = muster::Priority::ALL.map(muster::Priority::name))]
    priority: String,
    #[command(flatten)]
    target: Target,
}

impl Claim {
    fn run(self) -> anyhow::Result<()> {
        let client = self.target.client()?;
        let holder = self.holder.map_or_else(|| node_name(&client), Ok)?;
        let path =
            format!("/v1/claims/{}?provisional={}", escape(&self.resource), self.provisional);
        let body = json!({"holder": holder, "priority": self.priority});
        let claim: Value = (client.send(Method::POST, &path, &body))
            .with_context(|| format!("cannot claim {}", self.resource))?;
        self.target.print(&claim, |claim| {
            let [resource, holder, token] =
                ["resource", "holder", "token"].map(|it| text(&claim[it]));
            let standing = match claim["standing"].as_str() {
                Some("final") => "final",
                _ => "PROVISIONAL: it can be overturned by a decision made elsewhere",
            };
            format!("{holder} holds {resource} with token {token} ({standing})")
        })
    }
}

#[derive(clap::Args)]
pub(super) struct Release {
    /// The resource's name
    resource: String,
    /// The token of the claim, as `muster claim` and `muster claims` show it
    #[arg(long)]
    token: u64,
    #[command(flatten)]
    target: Target,
}

impl Release {
    fn run(self) -> anyhow::Result<()> {
        let path = format!("/v1/claims/{}?token={}", escape(&self.resource), self.token);
        let reply = (self.target.client()?.raw(Method::DELETE, &path, &[]))
            .with_context(|| format!("cannot release {}", self.resource))?;
        let reply: Value = serde_json::from_slice(&reply)?;
        self.target.print(&reply, |reply| {
            format!("{} is free ({})", text(&reply["resource"]), text(&reply["standing"]))
        })
    }
}

#[derive(clap::Args)]
pub(super) struct Audit {
    /// Only what concerns this resource
    resource: Option<String>,
    /// Only conflicts
    #[arg(long)]
    conflicts: bool,
    /// Mark a conflict as dealt with by a person, which ends its warnings on every node
    #[arg(long, value_name = "ID", conflicts_with_all = ["resource", "conflicts"])]
    review: Option<String>,
    #[command(flatten)]
    target: Target,
}

impl Audit {
    fn run(self) -> anyhow::Result<()> {
        let client = self.target.client()?;
        if let Some(id) = &self.review {
            let path = format!("/v1/audit/{}/review", escape(id));
            let conflict: Value = client.send(Method::POST, &path, &json!({}))?;
            return self.target.print(&conflict, describe_conflict);
        }
        let resource = self.resource.map(|name| format!("&resource={}", escape(&name)));
        let path =
            format!("/v1/audit?conflicts={}{}", self.conflicts, resource.unwrap_or_default());
        print_list(&self.target, client.list(&path)?, |items| {
            let mut table = Table::new(["TIME", "KIND", "RESOURCE", "WHAT"]);
            for item in items {
                let is_conflict = item["type"] == "conflict";
                let what =
                    if is_conflict { describe_conflict(item) } else { describe_decision(item) };
                table.row([
                    &text(&item["at"]),
                    &text(&item["kind"]),
                    &text(&item["resource"]),
                    &what,
                ]);
            }
            table
        })
    }
}

fn claims(target: &Target) -> anyhow::Result<()> {
    print_list(target, target.client()?.list("/v1/claims")?, |claims| {
        let mut table = Table::new(["RESOURCE", "HOLDER", "TOKEN", "STANDING"]);
        for claim in claims {
            let [a, b, c, d] =
                ["resource", "holder", "token", "standing"].map(|it| text(&claim[it]));
            table.row([&a, &b, &c, &d]);
        }
        table
    })
}

/// Under `--json`, a list has the shape that the API gives it.
fn print_list(
    target: &Target,
    items: Vec<Value>,
    table: fn(&[Value]) -> Table,
) -> anyhow::Result<()> {
    target.print(&json!({"items": items, "total": items.len(), "next": null}), |_| table(&items))
}

fn node_name(client: &Client) -> anyhow::Result<String> {
    Ok(text(&client.get::<Value>("/v1/status")?["node"]))
}

fn describe_decision(decision: &Value) -> String {
    let [holder, standing, by] = ["holder", "standing", "by"].map(|it| text(&decision[it]));
    let what = match decision["action"].as_str() {
        Some("grant") => format!("granted to {holder}"),
        Some("release") => format!("released by {holder}"),
        Some("uphold") => format!("upheld for {holder}"),
        _ if decision["region"].is_null() => "handed to the fleet".to_owned(),
        _ => format!("handed to region {}", text(&decision["region"])),
    };
    format!("{what} ({standing}, through {by})")
}

fn describe_conflict(conflict: &Value) -> String {
    let [id, winner, loser, rule, class] =
        ["id", "winner", "loser", "rule", "class"].map(|it| text(&conflict[it]));
    let review = if conflict["needs_review"] == true {
        format!("; NEEDS A PERSON, then `muster audit --review {id}`")
    } else if conflict["reviewed_by"].is_string() {
        format!("; reviewed at {}", text(&conflict["reviewed_by"]))
    } else {
        String::new()
    };
    format!("CONFLICT: {winner} won over {loser} ({class}, rule: {rule}){review}")
}

use muster_rescue::{Source, Status, Triage};
use serde::Serialize;
use serde_json::{Value, json};
use ureq::http::Method;

use crate::client::{Target, escape};
use crate::output;

#[derive(clap::Args)]
#[command(mut_arg("triage", |arg| arg.required(true)))]
#[command(mut_arg("lat", |arg| arg.required_unless_present("position")))]
pub(in crate::commands) struct Report {
    /// Your own id for the survivor, which makes the report safe to repeat
    #[arg(long)]
    id: Option<String>,
    #[command(flatten)]
    fields: Fields,
}

#[derive(clap::Args)]
pub(in crate::commands) struct Amend {
    /// The survivor's id
    id: String,
    #[command(flatten)]
    fields: Fields,
}

/// The body of the request, and how to send it.
#[derive(clap::Args, Serialize)]
struct Fields {
    /// The position in any notation, such as "38.8895, -77.0353" or 18SUJ2347806483
    #[arg(long, visible_alias = "at", allow_hyphen_values = true, conflicts_with_all = ["lat", "lon"])]
    position: Option<String>,
    /// The latitude
    #[arg(long, allow_hyphen_values = true, requires = "lon")]
    lat: Option<String>,
    /// The longitude
    #[arg(long, allow_hyphen_values = true, requires = "lat")]
    lon: Option<String>,
    /// immediate, delayed, minor, unknown, expectant or deceased; a colour or P1 to P3 will do
    #[arg(long)]
    triage: Option<Triage>,
    /// active, rescued or false-positive
    #[arg(long)]
    status: Option<Status>,
    /// person (the default) or sensor
    #[arg(long)]
    source: Option<Source>,
    /// How sure it is that someone is there, from 0 to 1
    #[arg(long, value_parser = finite)]
    confidence: Option<f64>,
    /// How far off the position may be
    #[arg(long = "uncertainty", value_name = "METRES", value_parser = finite)]
    uncertainty_m: Option<f64>,
    /// Anything else
    #[arg(long, allow_hyphen_values = true)]
    note: Option<String>,
    /// How far the write should get before the command ends
    #[arg(long, default_value = "local", value_parser = ["local", "replicated", "committed"])]
    #[serde(skip)]
    ack: String,
    #[command(flatten)]
    #[serde(skip)]
    target: Target,
}

impl Report {
    pub(super) fn run(self) -> anyhow::Result<()> {
        self.fields.send(Method::POST, "/v1/survivors", self.id)
    }
}

impl Amend {
    pub(super) fn run(self) -> anyhow::Result<()> {
        self.fields.send(Method::PATCH, &format!("/v1/survivors/{}", escape(&self.id)), None)
    }
}

impl Fields {
    fn send(&self, method: Method, path: &str, id: Option<String>) -> anyhow::Result<()> {
        let mut body = json!(self);
        body["id"] = json!(id);
        let reply: Value =
            self.target.client()?.send(method, &format!("{path}?ack={}", self.ack), &body)?;
        let reached = reply["ack"].as_str().unwrap_or_default();
        if self.ack != "local" && ![&*self.ack, "committed"].contains(&reached) {
            let wanted = &self.ack;
            output::message(format_args!(
                "stored, but only {reached} so far, not {wanted}; it spreads by itself"
            ));
        }
        self.target.print(&reply, |reply| output::plain(reply["id"].as_str().unwrap_or_default()))
    }
}

/// JSON would turn any other number into null, which says nothing.
fn finite(typed: &str) -> Result<f64, &'static str> {
    typed.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("it is not a number")
}

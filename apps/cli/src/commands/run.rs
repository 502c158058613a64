use std::path::PathBuf;

use crate::api::Routes;
use crate::folder::NodeFolder;
use crate::server::Server;
use crate::{output, process, runtime};

/// Libraries report each retry, which says nothing that the node's own warnings do not.
const LOG_FILTER: &str = "off,muster=info";

#[derive(clap::Args)]
pub(super) struct Run {
    /// The node's folder, from `muster init`
    #[arg(env = "MUSTER_NODE")]
    node_dir: PathBuf,
    /// Override one setting, as in consensus.plugin=ring
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<String>,
}

impl Run {
    pub(super) fn run(self) -> anyhow::Result<()> {
        process::log(LOG_FILTER)?;
        let folder = NodeFolder::open(&self.node_dir)?;
        let profile = folder.profile(&self.set)?;
        profile.notes().iter().for_each(|note| tracing::info!("{note}"));
        runtime::block_on(async {
            let stop = process::stop_signal()?;
            let server = Server::start(&folder, profile, Routes::default()).await?;
            let name = server.app.node.context().credentials().certificate().name();
            output::message(format_args!("Node {name} is running; Ctrl-C stops it. Its page:"));
            // The node matters more than whoever was reading its output.
            let _ = output::line(server.url());
            stop.cancelled().await;
            tracing::info!("stopping");
            server.stop().await;
            Ok(())
        })
    }
}

pub(super) fn assignment(text: &str) -> Result<String, &'static str> {
    text.contains('=').then(|| text.to_owned()).ok_or("write KEY=VALUE")
}

//! The operator: turns tenants, pods and nodes into one NodeTarget a node, and agents' reports into status.

mod clean_up;
mod definitions;
mod events;
mod eviction;
mod gossip_key;
mod leader;
mod metrics;
mod plan;
mod run;
mod world;
mod writer;

use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand};
use iorm_log::LogFormat;

/// The name under which the operator writes objects, reports Events and holds its Lease.
const NAME: &str = "iorm-operator";

/// Plans each node's I/O limits from the cluster's StorageTenants, and reports what is enforced.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: run::Args,
    /// How to write logs. IORM_LOG sets the level
    #[arg(long, global = true, env = "IORM_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Run the operator (the default)
    Run(run::Args),
    /// Print the CustomResourceDefinitions, or apply them
    Crds(definitions::Args),
    /// After an uninstall, say so in every tenant's status and delete what the operator made. Does nothing before
    CleanUp(clean_up::Args),
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.log_format.install("info,kube_client=off,kube_runtime=error", Some("IORM_LOG"));
    let outcome = match cli.command.unwrap_or(Command::Run(cli.run)) {
        Command::Run(args) => run::run(args).await,
        Command::Crds(args) => definitions::run(args).await,
        Command::CleanUp(args) => clean_up::run(args).await,
    };
    outcome.inspect_err(|error| tracing::error!("{error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn connect() -> anyhow::Result<kube::Client> {
    kube::Client::try_default().await.context("cannot find a cluster; run in a pod, or set KUBECONFIG")
}

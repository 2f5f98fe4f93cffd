//! `iorm-agent check`: validates manifests, and prints them with their defaults filled in.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use iorm_linux::cgroup::Hierarchy;

use crate::sources::folder::catalog::{Catalog, Contents};
use crate::sources::folder::{assign, files};
use crate::sources::machine::Machine;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Manifest files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// Also check that this node's bindings can be enforced on this machine
    #[arg(long, env = "IORM_NODE_NAME", value_name = "NAME")]
    node_name: Option<String>,
    /// Where cgroups are mounted
    #[arg(long, env = "IORM_CGROUP_ROOT", value_name = "DIR", default_value = "/sys/fs/cgroup")]
    cgroup_root: PathBuf,
}

/// Prints a JSON array of the manifests, or every error and nothing else.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut manifests, mut contents) = (Vec::new(), Vec::new());
    for (path, in_folder) in expand(&args.paths)? {
        let parsed = files::read(&path, in_folder);
        contents.push(Contents::new(&path, &parsed));
        manifests.extend(parsed.manifests);
    }
    let (catalog, faults) = Catalog::default().successor(&contents.iter().collect::<Vec<_>>());
    let mut errors = faults.invalid;
    // Bindings are often kept apart from their tenants, and such a file is worth checking alone.
    if catalog.tenants().next().is_some() || args.node_name.is_some() || args.paths.iter().any(|path| path.is_dir()) {
        errors.extend(faults.orphans);
    } else if errors.is_empty() {
        faults.orphans.iter().for_each(|orphan| eprintln!("warning: {orphan}"));
    }
    if let Some(node) = &args.node_name {
        errors.extend(unenforced(&catalog, node, &args.cgroup_root)?);
    }
    if !errors.is_empty() {
        errors.iter().for_each(|error| eprintln!("error: {error}"));
        return Ok(ExitCode::FAILURE);
    }
    if manifests.is_empty() {
        eprintln!("warning: no manifests found; in a folder, only files named *.yaml, *.yml or *.json are read");
    }
    match writeln!(std::io::stdout(), "{}", serde_json::to_string_pretty(&manifests)?) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error).context("cannot print the manifests"),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Each file to read, and whether it was found in a folder.
fn expand(paths: &[PathBuf]) -> anyhow::Result<Vec<(PathBuf, bool)>> {
    let mut expanded = Vec::new();
    for path in paths {
        if path == Path::new("-") {
            expanded.push(("/dev/stdin".into(), false));
        } else if path.is_dir() {
            let listed = files::list(path).with_context(|| format!("cannot read the folder {path:?}"))?;
            expanded.extend(listed.into_iter().map(|file| (file, true)));
        } else {
            expanded.push((path.clone(), false));
        }
    }
    Ok(expanded)
}

fn unenforced(catalog: &Catalog, node: &str, cgroup_root: &Path) -> anyhow::Result<Vec<String>> {
    let machine = Machine::new(Some(Hierarchy::detect(cgroup_root)?), Path::new("/"))?;
    let tenants = assign::scan(catalog, node, &machine).assignment.tenants;
    if tenants.is_empty() {
        eprintln!("warning: no binding names the node {node:?}");
    }
    let volumes = tenants.into_values().flat_map(|tenant| tenant.volumes);
    Ok(volumes.filter_map(|volume| Some(volume.placement.err()?.message)).collect())
}

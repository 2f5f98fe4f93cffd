//! The commands of docs/tutorial.md, on a cluster that they make themselves.

use std::fs;
use std::os::unix::fs::symlink;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::control_plane::program;
use iorm_cluster_tests::{command, node_image};

const SEPARATOR: &str = "-- next step --";

/// The programs are those that the other tests run, and the nodes' image is one that this machine can get.
const STAND_INS: &str = r#"
cargo() { [[ $* == 'build --release --workspace' ]] && mkdir target && ln -s "$programs" target/release; }
kind() { if [[ $1 == create ]]; then command kind "$@" --image "$image"; else command kind "$@"; fi; }
export KUBECONFIG=$PWD/kubeconfig
"#;

/// A block of commands, and the output that the page shows for it.
struct Step<'a> {
    commands: &'a str,
    output: &'a str,
}

fn steps(page: &str) -> Result<Vec<Step<'_>>> {
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n') {
            Some(("sh", commands)) => steps.push(Step { commands, output: "" }),
            Some((_, output)) => steps.last_mut().context("output before any command")?.output = output,
            None => {}
        }
    }
    Ok(steps)
}

/// Figures and the names of devices differ from run to run.
fn first_words(output: &str) -> Vec<String> {
    output
        .lines()
        .filter_map(|line| line.split_whitespace().next())
        .map(|word| word.replace(char::is_numeric, ""))
        .collect()
}

#[test]
fn the_database_suffers_and_recovers_as_the_page_shows() -> Result<()> {
    let checkout = tempfile::tempdir()?;
    for folder in ["charts", "e2e"] {
        symlink(command::repository().join(folder), checkout.path().join(folder))?;
    }
    // The reader's own cluster may be there too.
    let name = format!("iorm-tutorial{}", std::process::id());
    let page = fs::read_to_string(command::repository().join("docs/tutorial.md"))?;
    let page = page.replace("--name iorm", &format!("--name {name}")).replace("iorm-worker", &format!("{name}-worker"));
    let steps = steps(&page)?;
    let script = format!(
        "cd $1; programs=$2 image=$3 {STAND_INS} trap 'kind delete cluster --name {name}' EXIT\n{}",
        steps.iter().map(|step| format!("{}echo '{SEPARATOR}'\n", step.commands)).collect::<String>(),
    );
    let (folder, programs) = (checkout.path().to_string_lossy(), program("").canonicalize()?.display().to_string());
    let printed =
        command::run("bash", &["-eo", "pipefail", "-c", &script, "-", &folder, &programs, &node_image()?], "")?;
    println!("{printed}");

    for (step, output) in steps.iter().zip(printed.split(SEPARATOR)) {
        let found = first_words(output);
        let is_shown = first_words(step.output).iter().all(|word| found.contains(word));
        ensure!(is_shown, "the page shows:\n{}\nbut the commands print:\n{output}", step.output);
    }
    let commits: Vec<f64> =
        printed.lines().filter_map(|line| line.strip_suffix(" commits a second")?.parse().ok()).collect();
    let [alone, beside_noise, protected] = commits[..] else { anyhow::bail!("not three measurements: {commits:?}") };
    ensure!(beside_noise * 3.0 < alone.min(protected), "the database did not suffer and recover: {commits:?}");
    Ok(())
}

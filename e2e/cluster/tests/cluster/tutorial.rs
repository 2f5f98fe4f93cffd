//! The commands of docs/tutorial.md, from the step at which iorm is installed.

use std::fs;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::{Cluster, command, image, release};

use crate::insight::plugin::search_path;

const SEPARATOR: &str = "-- next step --";

/// A block of commands, and the output that the page shows for it.
struct Step<'a> {
    commands: &'a str,
    output: &'a str,
}

fn steps(page: &str) -> Result<Vec<Step<'_>>> {
    let mut steps = Vec::new();
    let (_, page) = page.split_once("\n## 3. ").context("the page has no step 3")?;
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
    let _agents = release::keep_agents_up()?;
    let page = fs::read_to_string(command::repository().join("docs/tutorial.md"))?;
    let page = page.replace("localhost/iorm-tools:e2e", &image("iorm-tools"));
    let mut steps = steps(&page)?;
    let clean_up = steps.pop().context("the page has no commands")?.commands;
    let script = format!(
        "node={}\non_node() {{ \"$IORM_E2E_PROVIDER\" on $node bash -e; }}\nclean_up() {{\n{clean_up}}}\ntrap clean_up EXIT\n{}",
        Cluster::get()?.fastest().name,
        steps.iter().map(|step| format!("{}echo '{SEPARATOR}'\n", step.commands)).collect::<String>(),
    );
    let printed = command::run("env", &[&search_path(), "bash", "-e", "-o", "pipefail", "-c", &script], "")?;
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

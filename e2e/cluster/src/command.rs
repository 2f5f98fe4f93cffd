//! Running kubectl, helm and other programs. A failure's error holds the command and all that it printed.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// No single command may hold up the suite for longer than this.
const TIMEOUT: &str = "400s";

/// The top of the checkout.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// Runs a program with `input` on its standard input, and returns its standard output.
pub fn run(program: &str, args: &[&str], input: &str) -> Result<String> {
    // A file, unlike a pipe, cannot deadlock against the program's output.
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(input.as_bytes())?;
    stdin.rewind()?;
    let output = Command::new("timeout")
        .args(["--foreground", "--kill-after=5s", TIMEOUT, program])
        .args(args)
        .stdin(Stdio::from(stdin))
        .output()
        .with_context(|| format!("cannot start {program}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{program} {}` failed ({}):\n{stdout}{stderr}", args.join(" "), output.status);
    Ok(stdout)
}

/// Runs kubectl.
pub fn kubectl(args: &[&str]) -> Result<String> {
    run("kubectl", args, "")
}

/// Runs helm.
pub fn helm(args: &[&str]) -> Result<String> {
    run("helm", args, "")
}

/// Runs `kubectl get` and parses its answer.
pub fn get(args: &[&str]) -> Result<Value> {
    Ok(serde_json::from_str(&kubectl(&[&["get", "--output=json"], args].concat())?)?)
}

/// Runs `kubectl get` for a list, and returns its items.
pub fn list(args: &[&str]) -> Result<Vec<Value>> {
    serde_json::from_value(get(args)?["items"].take()).context("kubectl did not return a list")
}

/// Applies a manifest: YAML text, or a [`Value`].
pub fn apply(manifest: impl ToString) -> Result<()> {
    run("kubectl", &["apply", "--filename=-"], &manifest.to_string()).map(drop)
}

/// The string at a JSON pointer.
pub fn text<'a>(object: &'a Value, pointer: &str) -> Result<&'a str> {
    object.pointer(pointer).and_then(Value::as_str).with_context(|| format!("no string at {pointer} in {object}"))
}

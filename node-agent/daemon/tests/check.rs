//! `iorm-agent check`, as a user runs it.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

const TENANT: &str =
    "apiVersion: iorm.io/v1alpha1\nkind: StorageTenant\nmetadata: {name: acme}\nspec:\n  limits: {iops: 500}\n";
const BINDING: &str = "apiVersion: iorm.io/v1alpha1\nkind: VolumeBinding\nmetadata: {name: db}\n\
                       spec: {node: n1, tenant: acme, cgroup: /db, path: /dev/no-such-disk}\n";

/// Runs in a folder with these files, the first of them on standard input. Returns the JSON, or else the errors.
fn check(files: &[(&str, &str)], args: &[&str]) -> std::io::Result<Result<Value, String>> {
    let folder = tempfile::tempdir()?;
    files.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_iorm-agent"));
    command.arg("check").args(args).current_dir(&folder).env_clear().stdin(File::open(folder.path().join(files[0].0))?);
    let output = command.output()?;
    if output.status.success() {
        return Ok(Ok(serde_json::from_slice(&output.stdout)?));
    }
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    Ok(Err(String::from_utf8_lossy(&output.stderr).into_owned()))
}

#[test]
fn prints_defaults_in_a_form_that_it_reads_again() {
    let files = [("tenant.yaml", TENANT), ("db.yaml", BINDING), ("db.yaml~", "litter: [")];
    let printed = check(&files, &["."]).unwrap().unwrap();
    assert_eq!((&printed[0]["spec"]["class"], &printed[1]["spec"]["burst"]), (&"Bulk".into(), &"1s".into()));
    assert_eq!(check(&[("all.json", &printed.to_string())], &["-"]).unwrap(), Ok(printed));
}

#[test]
fn names_the_file_and_field_of_every_error() {
    let (zero, stray) = (TENANT.replace("acme", "idle").replace("500", "0"), BINDING.replace("acme", "nobody"));
    let files = [("a.yaml", TENANT), ("b.yaml", TENANT), ("c.yaml", &zero), ("d.yaml", &stray)];
    let errors = check(&files, &[".", "absent.yaml"]).unwrap().unwrap_err();
    for (file, field) in [
        ("b.yaml", "metadata.name"),
        ("c.yaml", "spec.limits.iops"),
        ("d.yaml", "spec.tenant"),
        ("absent.yaml", "read"),
    ] {
        assert!(errors.lines().any(|line| line.contains(file) && line.contains(field)), "{file}: {errors}");
    }
}

#[test]
fn bindings_pass_alone_but_not_as_a_whole_folder() {
    assert!(check(&[("db.yaml", BINDING)], &["db.yaml"]).unwrap().is_ok());
    assert!(check(&[("db.yaml", BINDING)], &["."]).unwrap().unwrap_err().contains("spec.tenant"));
}

#[test]
fn a_node_name_adds_this_machines_devices() {
    let files = [("tenant.yaml", TENANT), ("db.yaml", BINDING), ("cgroup.controllers", "io")];
    let errors = check(&files, &[".", "--node-name=n1", "--cgroup-root=."]).unwrap().unwrap_err();
    assert!(errors.contains("db.yaml: VolumeBinding db: spec.path"), "{errors}");
}

#[test]
fn an_endless_file_is_refused() {
    assert!(check(&[("unused", "")], &["/dev/zero"]).unwrap().unwrap_err().contains("/dev/zero"));
}

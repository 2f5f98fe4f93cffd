//! Edits to a real folder, on a clock that the tests move.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;

struct Folder {
    top: TempDir,
    files: Files,
    catalog: Catalog,
    problems: Vec<String>,
    now: Instant,
}

impl Folder {
    fn with(files: &[(&str, String)]) -> Self {
        let (top, now) = (TempDir::new().unwrap(), Instant::now());
        fs::create_dir(top.path().join("manifests")).unwrap();
        let watched = Files::new(top.path().join("manifests"), now);
        let mut folder = Self { top, files: watched, catalog: Catalog::default(), problems: Vec::new(), now };
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder.pass(1000);
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.top.path().join("manifests").join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    /// Lets time pass, and returns each tenant's IOPS limit.
    fn pass(&mut self, millis: u64) -> String {
        for _ in 0..millis / 10 {
            self.now += Duration::from_millis(10);
            if let (true, Ok(files)) = (self.files.poll(self.now), self.files.contents()) {
                let (catalog, faults) = self.catalog.successor(&files);
                (self.catalog, self.problems) = (catalog, [faults.invalid, faults.orphans].concat());
            }
        }
        let limits = self.catalog.tenants().map(|(name, it)| format!("{name}={}", it.policy.limits.iops.unwrap()));
        limits.collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    fn assert_problem(&self, parts: &[&str]) {
        assert!(self.problems.iter().any(|it| parts.iter().all(|part| it.contains(part))), "{:?}", self.problems);
    }
}

fn object(kind: &str, name: &str, spec: &str) -> String {
    format!("---\napiVersion: iorm.io/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n")
}

fn tenant(name: &str, iops: i64) -> String {
    object("StorageTenant", name, &format!("limits: {{iops: {iops}}}"))
}

fn binding(name: &str, node: &str, tenant: &str) -> String {
    object("VolumeBinding", name, &format!("node: {node}, tenant: {tenant}, cgroup: /db, path: /dev/no-such-disk"))
}

#[test]
fn edits_additions_and_removals_show_within_a_second() {
    let mut folder = Folder::with(&[("a.yaml", tenant("a", 100)), ("b.YML", tenant("b", 100))]);
    folder.write("a.yaml", &tenant("a", 200));
    folder.write("c.yaml", &tenant("c", 300));
    fs::remove_file(folder.path("b.YML")).unwrap();
    assert_eq!(folder.pass(1000), "a=200 c=300");
}

#[test]
fn a_bad_document_keeps_its_last_good_version_and_harms_no_other() {
    let mut folder = Folder::with(&[("all.yaml", tenant("a", 100) + &tenant("b", 100))]);
    folder.write("all.yaml", &(tenant("a", 0) + &tenant("b", 200)));
    assert_eq!(folder.pass(1000), "a=100 b=200");
    folder.assert_problem(&["all.yaml", "spec.limits.iops"]);

    fs::rename(folder.path("all.yaml"), folder.path("moved.yaml")).unwrap();
    assert_eq!(folder.pass(1000), "a=100 b=200");
    folder.write("moved.yaml", &tenant("b", 300));
    assert_eq!((folder.pass(1000).as_str(), folder.problems.len()), ("b=300", 0));
}

#[test]
fn a_file_cut_short_deletes_nothing() {
    let whole = tenant("a", 100) + &tenant("b", 100);
    let mut folder = Folder::with(&[("all.yaml", whole.clone())]);
    for length in [70, 0] {
        folder.write("all.yaml", &whole[..length]);
        assert_eq!(folder.pass(1000), "a=100 b=100");
        folder.assert_problem(&["all.yaml"]);
    }
    folder.write("all.yaml", "# Nothing, on purpose.\n");
    assert_eq!((folder.pass(1000).as_str(), folder.problems.len()), ("", 0));
}

#[test]
fn a_slow_writer_is_waited_for() {
    let mut folder = Folder::with(&[("all.yaml", tenant("a", 100) + &tenant("b", 100))]);
    let mut writer = File::create(folder.path("all.yaml")).unwrap();
    for name in ["a", "b"] {
        assert_eq!(folder.pass(5000), "a=100 b=100");
        writer.write_all(tenant(name, 200).as_bytes()).unwrap();
    }
    drop(writer);
    assert_eq!(folder.pass(1000), "a=200 b=200");
}

#[test]
fn an_editors_save_and_its_litter_go_unseen() {
    let mut folder = Folder::with(&[("a.yaml", tenant("a", 100))]);
    for litter in [".a.yaml.swp", "#a.yaml#", "4913", "a.yaml.tmp", "~a.yaml", "._a.yaml"] {
        folder.write(litter, "\0not yaml: [");
    }
    symlink("someone@host.1234", folder.path(".#a.yaml")).unwrap();
    fs::rename(folder.path("a.yaml"), folder.path("a.yaml~")).unwrap();
    assert_eq!(folder.pass(90), "a=100");
    folder.write("a.yaml", &tenant("a", 200));
    assert_eq!((folder.pass(1000).as_str(), folder.problems.len()), ("a=200", 0));
}

#[test]
fn a_configmap_swap_is_followed() {
    let mut folder = Folder::with(&[]);
    symlink("..data/a.yaml", folder.path("a.yaml")).unwrap();
    for iops in [100, 200] {
        fs::create_dir(folder.path(&format!("..{iops}"))).unwrap();
        folder.write(&format!("..{iops}/a.yaml"), &tenant("a", iops));
        symlink(format!("..{iops}"), folder.path("..data_tmp")).unwrap();
        fs::rename(folder.path("..data_tmp"), folder.path("..data")).unwrap();
        assert_eq!((folder.pass(1000), folder.problems.len()), (format!("a={iops}"), 0));
    }
}

#[test]
fn a_folder_that_goes_changes_nothing_and_its_successor_is_read() {
    let mut folder = Folder::with(&[("a.yaml", tenant("a", 100))]);
    fs::rename(folder.top.path().join("manifests"), folder.top.path().join("old")).unwrap();
    assert_eq!(folder.pass(1000), "a=100");
    assert!(folder.files.contents().is_err());
    fs::create_dir(folder.path("")).unwrap();
    folder.write("a.yaml", &tenant("a", 200));
    assert_eq!(folder.pass(1000), "a=200");
}

#[test]
fn an_edit_among_many_files_is_not_left_to_polling() {
    let names: Vec<_> = (0..1000).map(|number| format!("{number}.yaml")).collect();
    let mut folder = Folder::with(&names.iter().map(|name| (name.as_str(), String::new())).collect::<Vec<_>>());
    folder.write("500.yaml", &tenant("a", 100));
    assert_eq!(folder.pass(500), "a=100");
}

#[test]
fn a_stray_copy_and_a_pipe_are_reported_and_change_nothing() {
    let mut folder = Folder::with(&[("b.yaml", tenant("a", 100))]);
    folder.write("a-copy.yaml", &tenant("a", 999));
    rustix::fs::mkfifoat(rustix::fs::CWD, folder.path("pipe.yaml"), rustix::fs::Mode::RWXU).unwrap();
    assert_eq!(folder.pass(1000), "a=100");
    folder.assert_problem(&["a-copy.yaml", "metadata.name", "b.yaml"]);
    folder.assert_problem(&["pipe.yaml", "not a regular file"]);
}

#[test]
fn a_mistyped_tenant_keeps_the_binding_but_a_deleted_one_ends_it() {
    let mut folder = Folder::with(&[("a.yaml", tenant("a", 100)), ("db.yaml", binding("db", "n1", "a"))]);
    folder.write("db.yaml", &binding("db", "n1", "typo"));
    folder.pass(1000);
    folder.assert_problem(&["db.yaml", "spec.tenant", "typo"]);
    assert_eq!(folder.catalog.bindings().map(|(_, binding)| &binding.tenant).collect::<Vec<_>>(), ["a"]);

    fs::remove_file(folder.path("a.yaml")).unwrap();
    folder.pass(1000);
    assert_eq!(folder.catalog.bindings().count(), 0);
}

#[test]
fn the_last_good_version_survives_a_restart() {
    let mut folder = Folder::with(&[("a.yaml", tenant("a", 100) + &binding("db", "n1", "a"))]);
    let mut saved = StateFile::new(folder.top.path().join("saved.json"));
    saved.store(&folder.catalog);
    folder.write("a.yaml", "kind: [");
    (folder.files, folder.catalog) = (Files::new(folder.path(""), folder.now), saved.load().unwrap());
    assert_eq!((folder.pass(1000).as_str(), folder.catalog.bindings().count()), ("a=100", 1));
    folder.assert_problem(&["a.yaml"]);
}

#[test]
fn a_latency_target_and_disks_are_assigned_after_a_restart_too() {
    let sheet = "datasheet: {smallReadIops: 9, smallWriteIops: 8, throughput: 7}";
    let text = object("StorageTenant", "a", "limits: {iops: 1}, latencyTarget: 500us, storageNodeSelector: {}")
        + &object("HardwareGeneration", "gen", &format!("{sheet}, disks: [{{match: {{name: sd*}}, {sheet}}}]"));
    let folder = Folder::with(&[("all.yaml", text)]);
    let catalog: Catalog = serde_json::from_value(serde_json::json!(folder.catalog)).unwrap();
    let assignment = assign::scan(&catalog, "n1", &Machine::new(None, Path::new("/")).unwrap()).assignment;
    assert_eq!(assignment.tenants["a"].policy.latency_target_micros, Some(500));
    assert!(catalog.generation("gen").unwrap().disks[0].matches("sdb", ""));
}

#[test]
fn the_catalog_that_earlier_releases_saved_reads_whole() {
    let saved = serde_json::json!([
        {"file": "/m/a.yaml", "name": "gen", "object": {
            "kind": "HardwareGeneration", "name": "gen", "smallReadIops": 9, "smallWriteIops": 8, "throughput": 7,
            "referenceSize": 1_048_576, "limitGranularity": 1_048_576,
        }},
        {"file": "/m/a.yaml", "name": "a", "object": {
            "kind": "StorageTenant", "policy": iorm_crds::TenantPolicy::default(), "gate": true,
        }},
        {"file": "/m/a.yaml", "name": "b", "object": {
            "kind": "StorageTenant", "policy": iorm_crds::TenantPolicy::default(), "latencyTargetMicros": 500,
            "burstLimits": {"iops": 9}, "volumeLimits": [{"perGi": {"iops": 3}}], "gate": false,
        }},
    ]);
    assert_eq!(serde_json::json!(serde_json::from_value::<Catalog>(saved.clone()).unwrap()), saved);
}

#[test]
fn a_node_takes_its_own_bindings_and_every_gate_tenant() {
    let text = [
        tenant("here", 100),
        tenant("elsewhere", 100),
        object("StorageTenant", "gated", "limits: {iops: 100}, storageNodeSelector: {}"),
        binding("one", "n2", "here"),
        binding("two", "n1", "here"),
        binding("three", "n3", "elsewhere"),
        binding("four", "n3", "gated"),
    ];
    let folder = Folder::with(&[("all.yaml", text.concat())]);
    let scan = assign::scan(&folder.catalog, "n2", &Machine::new(None, Path::new("/")).unwrap());
    let tenants = scan.assignment.tenants.iter();
    let tenants: Vec<_> =
        tenants.map(|(name, it)| (name.as_str(), it.hosts.join(","), it.gate, it.volumes.len())).collect();
    assert_eq!(tenants, [("gated", "n2,n3".into(), true, 0), ("here", "n1,n2".into(), false, 1)]);
    let [problem] = &scan.assignment.problems[..] else { panic!("{:?}", scan.assignment.problems) };
    assert!(
        problem.contains("all.yaml: VolumeBinding one: spec.path: \"/dev/no-such-disk\" does not exist"),
        "{problem}"
    );
    assert!(scan.awaited.contains(Path::new("/dev")));
}

#[test]
fn a_binding_has_the_ceiling_of_its_class_and_must_state_a_capacity_that_counts() {
    let limits = "limits: {iops: 500}, burstLimits: {iops: 5000}, \
                  volumeLimits: [{storageClassNames: [std], iopsPerGi: 60, iops: 400}]";
    let bound =
        |name, more| object("VolumeBinding", name, &format!("node: n1, tenant: a, cgroup: /db, path: /no, {more}"));
    let text = object("StorageTenant", "a", limits)
        + &bound("b1", "storageClassName: std, capacity: 5Gi")
        + &bound("b2", "storageClassName: std")
        + &bound("b3", "capacity: 5Gi")
        + &bound("b4", "capacity: 5GB");
    let folder = Folder::with(&[("all.yaml", text)]);
    folder.assert_problem(&["VolumeBinding b2", "spec.capacity", "is missing"]);
    folder.assert_problem(&["VolumeBinding b4", "spec.capacity", "5GB"]);
    let catalog: Catalog = serde_json::from_value(serde_json::json!(folder.catalog)).unwrap();
    let tenant = &assign::scan(&catalog, "n1", &Machine::new(None, Path::new("/")).unwrap()).assignment.tenants["a"];
    let ceilings: Vec<_> = tenant.volumes.iter().map(|volume| volume.ceiling.and_then(|it| it.iops)).collect();
    assert_eq!((ceilings, tenant.policy.burst_limits.iops), (vec![Some(300), Some(400), None], Some(5000)));
}

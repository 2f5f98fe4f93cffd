//! A real API server of one's own, with no kubelet and no controller, for the operator's tests and benchmark.
//!
//! Nodes and pods are only objects here, so there can be thousands, and a test plays the agents' part.

mod agent;
pub mod objects;
mod operator;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{command, release, wait};
pub use agent::Agent;
pub use operator::Operator;

/// One of the product's programs: in `$IORM_BIN_DIR`, or else in `target/debug`.
pub fn program(name: &str) -> PathBuf {
    std::env::var_os("IORM_BIN_DIR")
        .map_or_else(|| command::repository().join("target/debug"), PathBuf::from)
        .join(name)
}

/// A child that ends when it is dropped, or when the thread that started it dies.
#[derive(Debug)]
pub struct Daemon(Child);

impl Daemon {
    /// Runs `words` in `folder`, with its output in the file `log` there.
    pub fn start(folder: &Path, log: &str, words: &[&str]) -> Result<Self> {
        let log = File::options().create(true).append(true).open(folder.join(log))?;
        let mut command = Command::new("setpriv");
        command.arg("--pdeathsig=KILL").args(words).current_dir(folder).stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log).spawn().map(Self).context("cannot run setpriv")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Distinct TCP ports of the loopback address that are free now.
pub fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let mut ports = [0; N];
    let listeners = ports.map(|_| TcpListener::bind("127.0.0.1:0"));
    for (port, listener) in ports.iter_mut().zip(listeners) {
        *port = listener?.local_addr()?.port();
    }
    Ok(ports)
}

/// The body of a route that answers 200.
pub(crate) fn http_get(address: &str, route: &str) -> Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    ensure!(response.split(' ').nth(1) == Some("200"), "{response}");
    Ok(response.split_once("\r\n\r\n").unwrap_or_default().1.to_owned())
}

/// etcd and kube-apiserver on loopback, with iorm's CRDs and the chart's RBAC for the operator.
#[derive(Debug)]
pub struct ControlPlane {
    api_server: Option<Daemon>,
    _etcd: Daemon,
    etcd_url: String,
    port: u16,
    folder: TempDir,
}

impl ControlPlane {
    /// Starts one. `etcd`, `kube-apiserver`, `kubectl` and `helm` must be on the `PATH`.
    pub fn start() -> Result<Self> {
        for name in ["etcd", "kube-apiserver"] {
            command::run(name, &["--version"], "").context("run this through e2e/cluster/run")?;
        }
        let folder = tempfile::Builder::new().prefix("iorm-control-plane-").tempdir()?;
        let [port, client_port, peer_port] = free_ports()?;
        write_credentials(folder.path(), port)?;
        let etcd_url = format!("http://127.0.0.1:{client_port}");
        let etcd = format!(
            "etcd --data-dir=etcd --unsafe-no-fsync --listen-client-urls={etcd_url} --advertise-client-urls={etcd_url} \
             --listen-peer-urls=http://127.0.0.1:{peer_port}"
        );
        let etcd = Daemon::start(folder.path(), "etcd.log", &etcd.split(' ').collect::<Vec<_>>())?;
        let mut plane = Self { api_server: None, _etcd: etcd, etcd_url, port, folder };
        plane.start_api_server()?;
        plane.operator_command(&["crds", "--apply"])?;
        plane.kubectl(&["create", "namespace", "iorm-system"])?;
        plane.apply_template("operator/rbac.yaml")?;
        Ok(plane)
    }

    /// Applies one of the chart's templates, such as `agent/rbac.yaml`.
    pub fn apply_template(&self, file: &str) -> Result<()> {
        self.apply(release::render(&[&format!("--show-only=templates/{file}")])?)
    }

    /// Kills the API server. Its data stays.
    pub fn stop_api_server(&mut self) {
        self.api_server = None;
    }

    /// Starts the API server, and waits until it is ready.
    pub fn start_api_server(&mut self) -> Result<()> {
        // The two admission plugins wait for controllers, and there are none.
        let line = format!(
            "kube-apiserver --etcd-servers={} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={} \
             --endpoint-reconciler-type=none --cert-dir=. --token-auth-file=tokens.csv --authorization-mode=RBAC \
             --service-cluster-ip-range=10.0.0.0/24 --service-account-issuer=https://localhost \
             --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key \
             --disable-admission-plugins=ServiceAccount,StorageObjectInUseProtection",
            self.etcd_url, self.port
        );
        self.api_server = Some(Daemon::start(self.folder.path(), "api.log", &line.split(' ').collect::<Vec<_>>())?);
        let ready = wait::until("the API server is ready", || self.kubectl(&["get", "--raw=/readyz"]));
        ready.map(drop).with_context(|| fs::read_to_string(self.folder.path().join("api.log")).unwrap_or_default())
    }

    /// The kubeconfig of `admin`, of `operator`, or of an [`Agent`] as `agent-NODE`.
    pub fn kubeconfig(&self, user: &str) -> String {
        self.folder.path().join(format!("{user}.kubeconfig")).to_string_lossy().into_owned()
    }

    /// Runs kubectl as the administrator, with this on its standard input.
    pub fn kubectl_with(&self, args: &[&str], input: &str) -> Result<String> {
        self.kubectl_as("admin", args, input)
    }

    /// Runs kubectl with another [`Self::kubeconfig`].
    pub fn kubectl_as(&self, user: &str, args: &[&str], input: &str) -> Result<String> {
        let cache = self.folder.path().join("cache");
        let own = ["--kubeconfig", &self.kubeconfig(user), "--cache-dir", &cache.to_string_lossy()];
        command::run("kubectl", &[&own, args].concat(), input)
    }

    /// Runs kubectl as the administrator.
    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        self.kubectl_with(args, "")
    }

    /// Applies a manifest: YAML text, or a [`Value`].
    pub fn apply(&self, manifest: impl ToString) -> Result<()> {
        self.kubectl_with(&["apply", "--filename=-"], &manifest.to_string()).map(drop)
    }

    /// Applies several objects.
    pub fn apply_all(&self, objects: impl IntoIterator<Item = Value>) -> Result<()> {
        self.apply(json!({"apiVersion": "v1", "kind": "List", "items": objects.into_iter().collect::<Vec<_>>()}))
    }

    /// Gets an object, such as `nodetarget/n1`, or a list.
    pub fn get(&self, what: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl(&["get", what, "--output=json"])?)?)
    }

    /// Runs `iorm-operator` to its end as the administrator.
    pub fn operator_command(&self, args: &[&str]) -> Result<String> {
        let operator = program("iorm-operator");
        command::run(
            "env",
            &[&[&*format!("KUBECONFIG={}", self.kubeconfig("admin")), &operator.to_string_lossy()], args].concat(),
            "",
        )
    }
}

fn write_credentials(folder: &Path, port: u16) -> Result<()> {
    let key = command::run("openssl", &["ecparam", "-name", "prime256v1", "-genkey", "-noout"], "")?;
    fs::write(folder.join("accounts.key"), key)?;
    let mut tokens = String::new();
    for (file, user, group) in
        [("admin", "admin", "system:masters"), ("operator", "system:serviceaccount:iorm-system:iorm-operator", "iorm")]
    {
        let token = command::run("openssl", &["rand", "-hex", "24"], "")?.trim().to_owned();
        tokens += &format!("{token},{user},{file},{group}\n");
        write_kubeconfig(folder, port, file, &token)?;
    }
    Ok(fs::write(folder.join("tokens.csv"), tokens)?)
}

fn write_kubeconfig(folder: &Path, port: u16, user: &str, token: &str) -> Result<()> {
    let cluster =
        json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": folder.join("apiserver.crt")});
    let kubeconfig = json!({
        "apiVersion": "v1", "kind": "Config", "current-context": "own",
        "clusters": [{"name": "own", "cluster": cluster}],
        "users": [{"name": user, "user": {"token": token}}],
        "contexts": [{"name": "own", "context": {"cluster": "own", "user": user}}],
    });
    Ok(fs::write(folder.join(format!("{user}.kubeconfig")), kubeconfig.to_string())?)
}

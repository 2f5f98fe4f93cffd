//! The plugin connects wherever kubectl does: through real proxies, and with credentials from a program.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::{self, kubectl, text};
use iorm_cluster_tests::control_plane::{Daemon, free_ports};
use iorm_cluster_tests::{release, wait};
use serde_json::{Value, json};

use super::plugin::search_path;

const PASSWORD: &str = "pass-word";

#[test]
fn the_plugin_connects_whenever_kubectl_does() -> Result<()> {
    let _agents = release::keep_agents_up()?;
    let folder = tempfile::tempdir()?;
    let [http, socks, closed] = free_ports()?;
    let settings = format!("Port {http}\nListen 127.0.0.1\nBasicAuth ann {PASSWORD}\n");
    fs::write(folder.path().join("tinyproxy.conf"), settings)?;
    let microsocks = ["microsocks", "-i", "127.0.0.1", "-p", &socks.to_string(), "-u", "ann", "-P", PASSWORD];
    let _proxies = [
        Daemon::start(folder.path(), "http.log", &["tinyproxy", "-d", "-c", "tinyproxy.conf"])?,
        Daemon::start(folder.path(), "socks.log", &microsocks)?,
    ];
    for port in [http, socks] {
        wait::until("the proxy listens", || Ok(TcpStream::connect(("127.0.0.1", port))?))?;
    }

    let mut config: Value = serde_json::from_str(&kubectl(&["config", "view", "--minify", "--flatten", "-o=json"])?)?;
    let server = text(&config, "/clusters/0/cluster/server")?.trim_start_matches("https://").to_owned();
    // Every case takes its credentials from a program, named relative to the kubeconfig.
    let user = config["users"][0]["user"].take();
    let decoded = |key: &str| user[key].as_str().map(|data| command::run("base64", &["--decode"], data)).transpose();
    let status = json!({
        "token": user["token"],
        "clientCertificateData": decoded("client-certificate-data")?,
        "clientKeyData": decoded("client-key-data")?,
    });
    let version = "client.authentication.k8s.io/v1";
    let credential = json!({"apiVersion": version, "kind": "ExecCredential", "status": status});
    let program = folder.path().join("credential");
    fs::write(&program, "#!/bin/sh\nprintf %s \"$ANSWER\"\n")?;
    fs::set_permissions(&program, fs::Permissions::from_mode(0o700))?;
    let env = json!([{"name": "ANSWER", "value": credential.to_string()}]);
    let exec = json!({"apiVersion": version, "command": "./credential", "interactiveMode": "Never", "env": env});
    config["users"][0]["user"] = if user["exec"].is_null() { json!({"exec": exec}) } else { user };

    let url = |scheme: &str, password: &str, port: u16| format!("{scheme}://ann:{password}@127.0.0.1:{port}");
    let (good, dead) = (url("http", "pass%2Dword", http), url("http", PASSWORD, closed));
    // No proxy of the environment is used for a server on loopback, as kind's is.
    let is_local = server.starts_with("127.") || server.starts_with("localhost");
    let cases = [
        (String::new(), String::new(), true),
        (good.clone(), String::new(), true),
        (url("socks5", PASSWORD, socks), String::new(), true),
        (url("http", "wrong-word", http), String::new(), false),
        (url("socks5", "wrong-word", socks), String::new(), false),
        (dead.clone(), "NO_PROXY=*".into(), false),
        (good.clone(), format!("HTTPS_PROXY={dead}"), true),
        (String::new(), format!("https_proxy={}", good.trim_start_matches("http://")), true),
        (String::new(), format!("HTTPS_PROXY={}", url("socks5", PASSWORD, socks)), true),
        (String::new(), format!("HTTPS_PROXY={dead}"), is_local),
        (String::new(), format!("HTTPS_PROXY={dead} no_proxy=example.com,{server}"), true),
    ];
    let file = folder.path().join("kubeconfig");
    let base = [search_path(), format!("KUBECONFIG={}", file.display())];
    for (proxy_url, variables, connects) in cases {
        config["clusters"][0]["cluster"]["proxy-url"] = json!(proxy_url);
        fs::write(&file, config.to_string())?;
        for line in ["kubectl get --raw=/version", "kubectl iorm top --once --request-timeout=60s"] {
            let clean = ["HTTPS_PROXY=", "https_proxy=", "NO_PROXY=", "no_proxy=", &base[0], &base[1]];
            let words: Vec<_> = clean.into_iter().chain(variables.split_whitespace()).chain(line.split(' ')).collect();
            let outcome = command::run("env", &words, "");
            ensure!(outcome.is_ok() == connects, "`{line}` with {proxy_url:?} and {variables:?}: {outcome:?}");
            // The agents are reached over a connection of another kind, and a failure there is only a warning.
            ensure!(
                !outcome.as_ref().is_ok_and(|said| said.contains("cannot reach")),
                "`{line}` with {proxy_url:?}: {outcome:?}"
            );
            if let (Err(error), true) = (outcome, line.contains("iorm")) {
                // The first line repeats the command.
                let said = error.to_string().lines().skip(1).collect::<String>();
                ensure!(said.contains("through the proxy") && !said.contains("-word"), "the plugin said: {said}");
            }
        }
    }
    Ok(())
}

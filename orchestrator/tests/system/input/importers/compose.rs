//! A Compose project means here what it means to Compose.

use std::collections::BTreeSet;
use std::process::Command;

use super::{import, lab_with_image, write_all};
use crate::support::{Lab, Run, output_of};

/// Runs the project until all its services have started.
fn run(lab: &Lab, services: &str, differences: &[&str]) -> Run {
    let scenario = import(lab, "compose.yaml", services, differences);
    lab.pass(&format!("{scenario}stop: {{ after: ready, timeout: 30s }}"))
}

/// A service that starts once each of `others` has ended.
fn last_after(others: &[&str]) -> String {
    let waits: Vec<_> = others
        .iter()
        .map(|name| format!("{name}: {{ condition: service_completed_successfully }}"))
        .collect();
    format!("  last: {{ image: ./image.tar, command: echo over, depends_on: {{ {} }} }}\n", waits.join(", "))
}

#[test]
fn a_command_reaches_its_program_as_compose_passes_it() {
    let lab = lab_with_image();
    let with_entry_point = r#"sed -i 's/"Cmd"/"Entrypoint": ["echo", "entry"], &/' config.json
        tar -cf entry.tar manifest.json config.json base.tar"#;
    output_of(Command::new("sh").args(["-ec", with_entry_point]).current_dir(lab.path("")));
    let services = r#"services:
  quoted: { image: ./image.tar, environment: { SITE: example }, command: "sh -c \"echo '$$SITE' $$SITE\"" }
  listed: { image: ./image.tar, environment: { V: "1" }, command: [echo, -c, "x=$$V", "$${PATH}"] }
  unshelled: { image: ./image.tar, command: "echo a && b" }
  no-cmd: { image: ./entry.tar, command: [] }
  no-cmd-text: { image: ./entry.tar, command: "" }
  only-cmd: { image: ./entry.tar, entrypoint: [], command: echo mine }
  no-entry: { image: ./entry.tar, entrypoint: [] }
"#;
    let logs = [
        ("quoted", "$SITE example"),
        ("listed", "-c x=$V ${PATH}"),
        ("unshelled", "a && b"),
        ("no-cmd", "entry"),
        ("no-cmd-text", "entry"),
        ("only-cmd", "mine"),
    ];
    let differences = ["no-entry: its empty `entrypoint` leaves nothing to run", "unshelled: no shell reads"];
    let run = run(&lab, &(services.to_owned() + &last_after(&logs.map(|(name, _)| name))), &differences);
    for (name, log) in logs {
        assert_eq!(run.log(name).trim(), log, "{name}");
    }
    assert!(run.events("start").iter().all(|start| start["node"] != "no-entry"));
}

#[test]
fn a_service_has_a_terminal_only_if_it_asks() {
    let services = r#"services:
  plain: { image: ./image.tar, command: [sh, -c, "test -t 1 && echo terminal; cat; echo ended"] }
  asks: { image: ./image.tar, tty: true, command: [sh, -c, "test -t 1 && echo terminal"] }
"#;
    let run = run(&lab_with_image(), &(services.to_owned() + &last_after(&["plain", "asks"])), &[]);
    assert_eq!([run.log("plain").trim(), run.log("asks").trim()], ["ended", "terminal"]);
}

#[test]
fn variables_have_the_values_that_compose_gives_them() {
    let lab = lab_with_image();
    let files = [
        (".env", "T_COLON: set-in-dotenv\nT_GIVEN={\"b\":2}\n"),
        ("raw.env", "RAW1=\"quoted\"\nRAW2=pa$$word #1\n"),
        ("one.env", "T_HOST=db\nYAMLISH: yes-it-is\n"),
        ("two.env", "URL=pg://${T_HOST}/${T_OWN}\n"),
    ];
    write_all(&lab, &files);
    let services = r#"name: shop
services:
  a:
    image: ./image.tar
    command: busybox env
    env_file: [{ path: raw.env, format: raw }, one.env, two.env]
    environment:
      T_OWN: x
      FROM_COLON: ${T_COLON:-fallback}
      JSON: '${T_GIVEN:-{"a":1}}'
      PROJECT: ${COMPOSE_PROJECT_NAME}
      discovery.type: single-node
      with-dash: "1"
"#;
    let log = run(&lab, &(services.to_owned() + &last_after(&["a"])), &[]).log("a");
    let expected = r#"RAW1="quoted"|RAW2=pa$$word #1|YAMLISH=yes-it-is|URL=pg://db/x|FROM_COLON=set-in-dotenv|JSON={"b":2}|PROJECT=shop|discovery.type=single-node|with-dash=1"#;
    for setting in expected.split('|') {
        assert!(log.lines().any(|line| line == setting), "{setting} in {log}");
    }
}

#[test]
fn secrets_are_mounted_and_an_inner_volume_shows_the_image() {
    let lab = lab_with_image();
    write_all(&lab, &[("src/main", "source\n"), ("src/deps/lib", "hidden\n"), ("key.txt", "sesame\n")]);
    let services = r#"secrets: { key: { file: ./key.txt }, token: { environment: HOME } }
configs: { site: { file: ./src/main } }
services:
  a:
    image: ./image.tar
    command: sh -ec 'echo > /app/deps/new; cat /app/main /app/deps/lib /run/secrets/key /run/secrets/other /site'
    volumes: [./src:/app, /app/deps]
    secrets: [key, { source: key, target: other }, token]
    configs: [site]
"#;
    let run = run(&lab, &(services.to_owned() + &last_after(&["a"])), &["/run/secrets/token is not mounted"]);
    assert_eq!(run.log("a"), "source\nbundled\nsesame\nsesame\nsource\n");
    assert!(!lab.path("src/deps/new").exists());
}

#[test]
fn connections_spread_over_the_replicas_that_run() {
    let lab = lab_with_image();
    let services = r#"services:
  web:
    image: ./image.tar
    command: sh -c 'echo $$HOSTNAME > /index.html; httpd -f -p 8080 -h /'
    healthcheck: { test: [CMD, wget, -qO-, "http://127.0.0.1:8080/"] }
    deploy: { replicas: 4 }
  client: { image: ./image.tar, command: sleep 60 }
"#;
    let scenario = import(&lab, "compose.yaml", services, &[]);
    let run = lab.pass(&format!(
        r#"{scenario}timeline:
  - {{ at: ready, name: crashed, crash: web-1 }}
  - {{ at: crashed, name: killed, kill: web-2 }}
  - {{ at: killed, name: end, exec: {{ node: client, timeout: 20s, run: "for i in $(busybox seq 24); do wget -qO- http://web:8080/ || exit; done" }} }}
stop: {{ after: end, timeout: 30s }}"#
    ));
    let log = run.log("client");
    let answers: BTreeSet<_> = log.lines().filter(|line| line.starts_with("web")).collect();
    assert_eq!(Vec::from_iter(answers), ["web-3", "web-4"], "{log}");
}

#[test]
fn ports_and_restarts_share_one_line() {
    let lab = Lab::new();
    let services =
        "services: { a: { image: a, ports: ['80:80'], restart: always }, b: { image: b, expose: [81] } }";
    let scenario = import(&lab, "compose.yaml", services, &["left out `ports`, `expose`, `restart`"]);
    assert_eq!(scenario.lines().filter(|line| line.starts_with("# - ")).count(), 1, "{scenario}");
}

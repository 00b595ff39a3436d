//! How to run a client and a server through each tool. Peers run in throwaway namespaces.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_testbed");
const BASELINE: &str = "BASELINE";
const NOBODY: u32 = 65_534;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tool {
    Testbed,
    /// testbed with `isolation: shared`.
    Shared,
    /// Another build of testbed, which [`BASELINE`] names.
    Baseline,
    Rattan,
    Mininet,
    /// On one processor, as the guest is.
    Shadow,
    /// With its default threads.
    ShadowThreaded,
    /// Two namespaces and nothing between them: the limit.
    Veth,
}

/// Mininet would raise the host's own limits, which a benchmark has no business with.
const MININET: &str = "
import mininet.net, mininet.link, mininet.nodelib, mininet.topo, os
mininet.net.fixLimits = lambda: None
topo = mininet.topo.Topo()
switch = topo.addSwitch('s1')
for n in range(int(os.environ['HOSTS'])):
    topo.addLink(topo.addHost(f'h{n}'), switch, bw=10)
net = mininet.net.Mininet(topo, switch=mininet.nodelib.LinuxBridge, link=mininet.link.TCLink, controller=None)
net.start()
net.stop()
";

const VETH: &str = "
ip netns add far && ip link add near type veth peer name far netns far
ip address add 10.9.0.1/24 dev near && ip link set near up
ip -n far address add 10.9.0.2/24 dev far && ip -n far link set far up
ip netns exec far iperf3 -s -D
SERVER=10.9.0.2 sh client";

pub fn succeeds(command: &mut Command) -> bool {
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

/// Runs a command until it ends, `is_done`, or two minutes have passed. Says whether it succeeded.
fn run_until(mut command: Command, is_done: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(120);
    let Ok(mut child) = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    else {
        return false;
    };
    while matches!(child.try_wait(), Ok(None)) && !is_done() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    child.kill().and_then(|()| child.wait()).is_ok_and(|status| status.success())
}

/// A shell in new network, mount and PID namespaces, which takes everything with it when it ends.
fn throwaway(folder: &TempDir, script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--net", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-c"]);
    command
        .arg(format!("mount -t tmpfs none /run && mount -t sysfs none /sys && ip link set lo up\n{script}"));
    command.current_dir(folder.path()).env("HOME", folder.path()).env("TMPDIR", folder.path());
    command
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rights {
    Own,
    /// Only root can take these.
    Nobody,
}

fn testbed(scenario: &str) -> Option<(Value, TempDir)> {
    testbed_with(Rights::Own, &[], scenario)
}

/// Runs a scenario, and returns its summary and the folder that its results are in, under `out`.
pub fn testbed_with(rights: Rights, flags: &[&str], scenario: &str) -> Option<(Value, TempDir)> {
    run_scenario(PROGRAM, rights, flags, scenario)
}

fn run_scenario(program: &str, rights: Rights, flags: &[&str], scenario: &str) -> Option<(Value, TempDir)> {
    let folder = tempfile::tempdir().ok()?;
    fs::write(folder.path().join("bench.yaml"), scenario).ok()?;
    let mut command = Command::new(program);
    if rights == Rights::Nobody {
        let copy = folder.path().join("testbed");
        fs::copy(program, &copy)
            .and_then(|_| std::os::unix::fs::chown(folder.path(), Some(NOBODY), None))
            .ok()?;
        command = Command::new(copy);
        command.uid(NOBODY).gid(NOBODY).env("PATH", "/usr/bin:/bin");
    }
    let output = command
        .args(["up", "bench.yaml", "--out", "out", "--json"])
        .args(flags)
        .current_dir(folder.path())
        .env_remove("SUDO_UID")
        .output()
        .ok()?;
    Some((serde_json::from_slice(&output.stdout).ok().filter(|_| output.status.success())?, folder))
}

impl Tool {
    pub fn is_this_build(self) -> bool {
        matches!(self, Self::Testbed | Self::Shared)
    }

    /// For the kinds of testbed.
    pub fn program(self) -> Option<String> {
        if self == Self::Baseline { std::env::var(BASELINE).ok() } else { Some(PROGRAM.to_owned()) }
    }

    /// Runs a scenario with one of the kinds of testbed.
    pub fn summary(self, scenario: &str) -> Option<Value> {
        run_scenario(&self.program()?, Rights::Own, &[], scenario).map(|(summary, _)| summary)
    }

    /// Runs a scenario on the virtual clock, with one of the kinds of testbed. Its results are in `out`.
    pub fn run_virtual(self, mut scenario: Value) -> Option<TempDir> {
        scenario["clock"] = "virtual".into();
        if self == Self::Shared {
            scenario["guest"]["isolation"] = "shared".into();
        }
        run_scenario(&self.program()?, Rights::Own, &[], &scenario.to_string()).map(|(_, folder)| folder)
    }

    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::Testbed | Self::Shared => None,
            Self::Baseline => {
                std::env::var(BASELINE).is_err().then_some("skipped: BASELINE names no other testbed")
            }
            Self::Shadow | Self::ShadowThreaded => (!succeeds(Command::new("shadow").arg("--version")))
                .then_some("skipped: shadow is not on the PATH"),
            _ if !nix::unistd::geteuid().is_root() => Some("skipped: it needs root"),
            Self::Rattan if !succeeds(Command::new("rattan").arg("--version")) => {
                Some("skipped: cargo install rattan --version 0.1.1")
            }
            Self::Mininet if !succeeds(Command::new("mn").arg("--version")) => {
                Some("skipped: apt-get install mininet bridge-utils")
            }
            _ => None,
        }
    }

    /// What `client` prints, with an iperf3 server at `$SERVER`.
    pub fn run(self, one_way_ms: u32, client: &str) -> Option<String> {
        if self == Self::Testbed {
            let (_, folder) = testbed(&format!("
nodes:
  server: {{ run: iperf3 -s, ready: {{ port: 5201 }} }}
  client: {{ link: {{ delay: {one_way_ms}ms }}, after: [server], env: {{ SERVER: server }}, run: {client:?}, complete: exit }}
stop: {{ when: complete, timeout: 1m }}"))?;
            return fs::read_to_string(folder.path().join("out/logs/client.log")).ok();
        }
        let folder = tempfile::tempdir().ok()?;
        fs::write(
            folder.path().join("client"),
            format!(
                "sleep 0.3; SERVER=${{SERVER:-$RATTAN_BASE}}; {{ {client}; }} > partial; mv partial output"
            ),
        )
        .ok()?;
        let cell = |name| format!("[cells.{name}]\ntype = 'Delay'\ndelay = '{one_way_ms}ms'\n");
        let cpus: Vec<_> = (0..std::thread::available_parallelism().ok()?.get()).collect();
        let configuration = format!(
            "[env]\nmode = 'Isolated'\nclient_cores = {cpus:?}\nserver_cores = {cpus:?}\n[resource]\ncpu = \
             {cpus:?}\n{}{}[links]\nleft = 'up'\nup = 'right'\nright = 'down'\ndown = \
             'left'\n[commands]\nleft = ['sh', 'client']\nright = ['iperf3', '-s']\n",
            cell("up"),
            cell("down")
        );
        fs::write(folder.path().join("rattan.toml"), configuration).ok()?;
        let script = if self == Self::Rattan { "rattan run -c rattan.toml" } else { VETH };
        // Rattan does not always end when its client does.
        run_until(throwaway(&folder, script), || folder.path().join("output").exists());
        fs::read_to_string(folder.path().join("output")).ok()
    }
}

/// The seconds from the command's start to its end, for `hosts` hosts on 10 Mbit/s links.
pub fn up_and_down(tool: Tool, hosts: u32) -> Option<f64> {
    let began = Instant::now();
    let is_done = match tool {
        Tool::Mininet => {
            let folder = tempfile::tempdir().ok()?;
            let mut command = throwaway(&folder, "/usr/bin/python3 -c \"$SCRIPT\"");
            command.env("SCRIPT", MININET).env("HOSTS", hosts.to_string());
            run_until(command, || false)
        }
        _ => testbed(&format!(
            "nodes: {{ h: {{ count: {hosts}, link: {{ rate: 10mbit }} }} }}\nstop: {{ after: 0s }}"
        ))
        .is_some(),
    };
    let seconds = began.elapsed().as_secs_f64();
    // The kernel takes the namespaces apart afterwards, which would slow the next round.
    std::thread::sleep(Duration::from_secs(2));
    is_done.then_some(seconds)
}

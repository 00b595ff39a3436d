//! From a `run` line to what a node executes.

use encoding_rs::{UTF_16BE, UTF_16LE};
use serde::{Deserialize, Serialize};
use testbed_emulator::NodeId;
use testbed_input::{Problem, Result};
use testbed_model::command::{Command, Words};
use testbed_model::plan::{Plan, stream};
use testbed_model::scenario::Group;
use testbed_results::folder::{Folder, PEERS, SHARED};

use crate::shell::{ShellLine, is_relative_path};
use crate::variables::{fill, lookup};

pub type Environment = Vec<(String, String)>;

/// Follows the mention of a 32-bit program.
pub const ONLY_64_BITS: &str = "and the virtual clock runs only 64-bit ones";

/// What an image runs, as the OCI's specification has it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct EntryPoint {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
}

impl EntryPoint {
    /// With `arguments`, or else the image's own.
    pub fn command(&self, arguments: Option<Vec<String>>) -> Vec<String> {
        let Self { entrypoint, cmd } = self.clone();
        entrypoint.into_iter().chain(arguments.or(cmd)).flatten().collect()
    }

    /// Splits arguments as a shell would, unless the entry point is a shell that wants them whole.
    fn split(&self, line: &str) -> Vec<String> {
        let wants_a_line = self.entrypoint.iter().flatten().last().is_some_and(|word| word == "-c");
        shlex::split(line).filter(|_| !wants_a_line).unwrap_or_else(|| vec![line.to_owned()])
    }
}

/// The variables that testbed adds to a node's environment.
pub fn environment(plan: &Plan, node: NodeId, folder: &Folder) -> Environment {
    let (record, group) = (plan.node(node), plan.group_of(node));
    let own_seed: u32 =
        rand::RngExt::random(&mut stream(plan.scenario.seed, &format!("node {}", record.name)));
    let [address, addresses, public_address] = address_variables(plan, node, 0);
    let ours = [
        ("TESTBED_NODE", record.name.clone()),
        ("TESTBED_INDEX", node.0.to_string()),
        address,
        addresses,
        public_address,
        ("TESTBED_GROUP", group.name.clone()),
        ("TESTBED_NUMBER", record.number.to_string()),
        ("TESTBED_SEED", plan.scenario.seed.to_string()),
        ("TESTBED_NODE_SEED", own_seed.to_string()),
        ("TESTBED_PEERS", folder.path.join(PEERS).display().to_string()),
        ("TESTBED_SHARED", folder.path.join(SHARED).display().to_string()),
        ("TESTBED_DIR", group.dir.display().to_string()),
    ];
    let peers_change = plan.scenario.groups.iter().any(Group::changes_address);
    let peers_change = peers_change.then(|| ("TESTBED_PEERS_CHANGE", "1".to_owned()));
    let params = plan.scenario.params.iter().map(|(name, value)| (name.clone(), value.clone()));
    params
        .chain(group.env.iter().cloned())
        .chain(ours.into_iter().chain(peers_change).map(|(name, value)| (name.to_owned(), value)))
        .collect()
}

/// The variables with the addresses of a node that has booted `boots` times before.
pub fn address_variables(plan: &Plan, node: NodeId, boots: u32) -> [(&'static str, String); 3] {
    let addresses: Vec<_> = plan.own_addresses(node, boots).iter().map(ToString::to_string).collect();
    [
        ("TESTBED_ADDR", addresses[0].clone()),
        ("TESTBED_ADDRS", addresses.join(" ")),
        ("TESTBED_PUBLIC_ADDR", plan.public_addresses(node, boots)[0].to_string()),
    ]
}

/// Like [`fill`], for a file in UTF-16 or any encoding that has ASCII in it. A binary file stays as it is.
pub fn fill_text(content: Vec<u8>, env: &[(String, String)]) -> Vec<u8> {
    for (encoding, to_bytes) in [(UTF_16LE, u16::to_le_bytes as fn(_) -> _), (UTF_16BE, u16::to_be_bytes)] {
        if content.starts_with(&to_bytes(0xfeff))
            && let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&content)
        {
            let filled = fill_text(text.into_owned().into_bytes(), env);
            return String::from_utf8_lossy(&filled).encode_utf16().flat_map(to_bytes).collect();
        }
    }
    if content.contains(&0) {
        return content;
    }
    let mut filled = Vec::new();
    for chunk in content.utf8_chunks() {
        // Word by word, since there is a limit to what is filled in at once.
        for word in chunk.valid().split_inclusive(char::is_whitespace) {
            filled.extend(fill(word, env).bytes());
        }
        filled.extend(chunk.invalid());
    }
    filled
}

/// The program and arguments to execute.
/// Outside an image, a relative path to a program counts from `TESTBED_DIR`.
pub fn arguments(command: &Command, env: &[(String, String)], image: Option<&EntryPoint>) -> Vec<String> {
    let fill_all = |words: &Vec<String>| words.iter().map(|word| fill(word, env)).collect::<Vec<_>>();
    match &command.words {
        Words::EntryPoint(words) => {
            image.map(|image| image.command(words.as_ref().map(fill_all))).unwrap_or_default()
        }
        Words::EntryPointWithLine(line) => {
            image.map(|image| image.command(Some(fill_all(&image.split(line))))).unwrap_or_default()
        }
        Words::Arguments(words) => {
            let mut words = fill_all(words);
            if image.is_none() && is_relative_path(&words[0]) {
                words[0] = in_scenarios_folder(&words[0], env);
            }
            words
        }
        Words::Shell(line) => {
            let shell = ShellLine::new(line);
            // A shell that only waited for one program would double the processes,
            // and hide how that one died.
            let exec = if shell.is_one_program() { "exec " } else { "" };
            let base =
                if image.is_none() && shell.starts_with_relative_path() { "\"$TESTBED_DIR\"/" } else { "" };
            vec!["/bin/sh".to_owned(), "-c".to_owned(), format!("{exec}{base}{line}")]
        }
    }
}

/// The words of a command as its program will get them, with `None` for one that only a shell can tell.
pub fn plain_words(command: &Command, env: &[(String, String)]) -> Vec<Option<String>> {
    let Words::Shell(line) = &command.words else {
        return arguments(command, env, None).into_iter().map(Some).collect();
    };
    let shell = ShellLine::new(line);
    let mut words = shell.words(env);
    if let Some(Some(program)) = words.first_mut().filter(|_| shell.starts_with_relative_path()) {
        *program = in_scenarios_folder(program, env);
    }
    words
}

fn in_scenarios_folder(path: &str, env: &[(String, String)]) -> String {
    format!("{}/{path}", lookup(env, "TESTBED_DIR").unwrap_or("."))
}

/// Reads a `testbed-node` command line as that program would.
pub fn node_options(words: &[String]) -> Result<testbed_node::Options> {
    let options = <testbed_node::Options as clap::Parser>::try_parse_from(words).map_err(|error| {
        let text = error.render().to_string();
        let lines: Vec<_> = text
            .lines()
            .map(str::trim)
            .take_while(|line| !line.starts_with("Usage") && !line.starts_with("For more"))
            .filter(|line| !line.is_empty())
            .collect();
        Problem::new(format!("testbed-node: {}", lines.join(" ").trim_start_matches("error: ")))
            .help("see `testbed-node --help`")
    })?;
    options.validate().map_err(|error| Problem::new(format!("testbed-node: {error}")))?;
    Ok(options)
}

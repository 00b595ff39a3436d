//! A `shadow.yaml`: each host becomes a node.
//! Its first process is the node's program, and the timeline runs the others.

mod folder;
mod network;
mod process;

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;
use testbed_input::{Dimension, Result, Source, Yaml, xml};

use self::folder::Folders;
use self::network::Network;
use self::process::Process;
use super::Tool;
use super::draft::{Draft, Keys, Set};
use super::keys::Unread;

pub(super) const TOOL: Tool = Tool { kind: "a Shadow configuration", recognises, convert };

/// The day on which every simulation starts.
const DATE: &str = "2000-01-01";
const REMARKS: [(&str, &str); 2] = [
    ("bootstrap_end_time", "rates and losses apply from the start"),
    ("model_unblocked_syscall_latency", "system calls are Linux's own"),
];

fn is_shadow_1(source: &Source) -> bool {
    xml::root(&source.text).is_some_and(|root| root == "shadow")
}

fn recognises(source: &Arc<Source>) -> bool {
    is_shadow_1(source)
        || Yaml::parse(source)
            .is_ok_and(|file| file.get("hosts").is_some_and(Yaml::is_map) && file.get("nodes").is_none())
}

/// A bare number is in seconds, or in bits a second.
fn amount(yaml: &Yaml, dimension: Dimension) -> Result<f64> {
    let text = yaml.text()?;
    let is_zero = text.trim_end_matches(char::is_alphabetic).trim() == "0";
    let amount =
        dimension.multiple(text).map(|unit| unit.size).or(text.parse::<u64>().ok().map(|bare| bare as f64));
    amount
        .or(is_zero.then_some(0.0))
        .ok_or_else(|| yaml.problem(format!("`{text}` is not a number with one of Shadow's units")))
}

fn seconds(yaml: Option<&Yaml>) -> Result<Option<f64>> {
    yaml.map(|yaml| amount(yaml, Dimension::Time)).transpose()
}

fn path(yaml: &Yaml) -> Result<PathBuf> {
    let in_home = yaml.text()?.strip_prefix("~/").zip(std::env::home_dir());
    in_home.map_or_else(|| yaml.read(), |(rest, home)| Ok(home.join(rest)))
}

fn convert(source: &Arc<Source>, draft: &mut Draft) -> Result<()> {
    if is_shadow_1(source) {
        let help = "convert it to a shadow.yaml first; its graph alone can be a scenario's `network: { \
            import: { file: F } }`";
        return Err(source
            .at(0..0)
            .problem("this is Shadow 1's XML, whose programs are plug-ins")
            .help(help));
    }
    let document = Yaml::parse(source)?;
    let mut top = Unread::new(&document)?;
    let mut general = top.inner("general")?;
    draft.stop_after = seconds(Some(general.need("stop_time")?))?;
    draft.settings.set("seed", general.take("seed").map(Yaml::read::<u64>).transpose()?);
    if draft.has_virtual_clock {
        draft.settings.set("clock", "virtual");
    } else {
        draft.note(
            "",
            "this host has no guest kernel, so the run takes real time and has today's date: see \
            `testbed kernel build`, then add `clock: virtual`",
        );
    }
    draft.settings.set("guest", json!({ "date": DATE }));
    let hosts = top.need("hosts")?.entries()?;
    let network = Network::read(top.inner("network")?, hosts, draft)?;
    let mut defaults = top.inner("host_option_defaults")?;
    let template = general.take("template_directory");
    let folders = Folders::new(&source.folder, template, draft)?;
    let shared =
        Shared { network, folders, captures: defaults.take("pcap_enabled").map_or(Ok(false), Yaml::read)? };
    draft.name_groups(hosts.iter().filter_map(|(name, _)| name.as_text()));
    for (name, host) in hosts {
        let group = shared.host(name.text()?, host, draft)?;
        draft.add_group(name.text()?, group);
    }
    for keys in [general, defaults, top.inner("experimental")?, top] {
        keys.report("", &REMARKS, draft);
    }
    Ok(())
}

/// What applies to all hosts.
struct Shared {
    network: Network,
    folders: Folders,
    captures: bool,
}

impl Shared {
    fn host(&self, name: &str, host: &Yaml, draft: &mut Draft) -> Result<Keys> {
        let mut keys = Unread::new(host)?;
        let mut group = Keys::new();
        let count = keys
            .take("quantity")
            .map(|count| count.integer(0..=100_000))
            .transpose()?
            .filter(|&count| count != 1);
        if count.is_some() {
            draft.note(name, format!("its hosts are {name}-1 and on, with a hyphen"));
        }
        group.set("count", count);
        self.network.attach(name, &mut keys, &mut group)?;
        let mut options = keys.inner("host_options")?;
        group.set(
            "capture",
            options.take("pcap_enabled").map_or(Ok(self.captures), Yaml::read)?.then_some(true),
        );
        let processes = keys.take("processes").map(Yaml::one_or_more).unwrap_or_default();
        let mut processes = processes
            .iter()
            .map(|process| Process::read(name, process, draft))
            .collect::<Result<Vec<_>>>()?;
        processes.sort_by(|a, b| a.start.total_cmp(&b.start));
        let words: Vec<_> = processes.iter().flat_map(Process::arguments).collect();
        let work_folder = self.folders.furnish(name, &words, &mut group, draft);
        // Shadow fills no variable into an argument or a file.
        let has_dollars = group.contains_key("files") || processes.iter().any(Process::has_dollars);
        group.set("fill", has_dollars.then_some("testbed"));
        let folder = draft.path(&host.place.source.folder);
        let needs_folder = processes.iter().any(Process::needs_folder) && folder != ".";
        group.set("dir", needs_folder.then_some(folder));
        let is_alone = processes.len() == 1;
        for (index, mut process) in processes.into_iter().enumerate() {
            process.work_folder.clone_from(&work_folder);
            if index == 0 {
                process.run(name, is_alone, &mut group, draft)
            } else {
                process.exec(name, draft)
            }
        }
        for keys in [options, keys] {
            keys.report(name, &REMARKS, draft);
        }
        Ok(group)
    }
}

//! The `nodes` section.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use testbed_emulator::Bytes;
use testbed_input::{Place, Result, Yaml, one_of};

use super::churn::Churn;
use super::environment::{CallersVariables, variable_name};
use super::keys;
use super::machine::{Fill, Image, Quota, Storage, Template, Volume, read_files, read_sysctls, read_volumes};
use super::nat::Nat;
use super::operations::Operations;
use super::pattern::{self, Pattern};
use super::version::Defaults;
use crate::command::{Command, Words};
use crate::condition::Condition;
use crate::fault::Anchors;
use crate::hardware::SkewRange;
use crate::link::{LinkSettings, access_link};

pub const MAX_NODES: u32 = 100_000;
pub const MAX_ADDRESSES: u32 = 4;
/// A host name has 63 characters at most, and a node's number takes up to seven.
const LONGEST_NAME: usize = 56;
const RESERVED_NAMES: [&str; 5] = ["all", "rest", "links", "publish", "localhost"];
const DEFAULT_LOG_LIMIT: Bytes = Bytes(100_000_000);

#[derive(Debug)]
pub struct Group {
    pub name: String,
    pub place: Place,
    pub count: Option<u32>,
    pub at: Vec<Yaml>,
    pub link: LinkSettings,
    pub run: Option<Command>,
    pub setup: Option<Command>,
    pub operations: Option<Operations>,
    /// The scenario's folder, as far as this group is concerned.
    pub dir: PathBuf,
    pub env: Vec<(String, String)>,
    pub callers_variables: CallersVariables,
    pub fill: Fill,
    /// Indices of groups.
    pub after: Vec<usize>,
    /// The wait before starting, or `None` if only a fault starts the group.
    pub start: Option<Duration>,
    pub ready: Condition,
    /// `ready` was written, and is not the default.
    pub states_readiness: bool,
    pub complete: Option<Condition>,
    pub patterns: Vec<Pattern>,
    pub privileged: bool,
    /// `name` or `name:group`, and where that was written.
    pub user: Option<(String, Place)>,
    pub may_fail: bool,
    pub log_limit: Bytes,
    pub churn: Option<Churn>,
    pub nat: Option<Nat>,
    /// How many each node has, in each version of IP.
    pub addresses: u32,
    /// What its one node is to have, and where that is written.
    pub address: Option<(Ipv4Addr, Place)>,
    /// The group's name resolves to its running nodes only, in random order.
    pub balance: bool,
    pub lan: Option<String>,
    /// Each name as a path under `/proc/sys`, with its value.
    pub sysctls: Vec<(String, String)>,
    pub image: Option<Image>,
    pub volumes: Vec<Volume>,
    pub files: Vec<Template>,
    pub quota: Quota,
    pub storage: Storage,
    /// Whether programs write to a terminal, and so flush each line.
    pub terminal: bool,
    pub skew: Option<SkewRange>,
    /// The group's nodes have disks of their own even if no fault of the scenario needs that.
    pub has_own_disk: bool,
}

impl Group {
    pub fn changes_address(&self) -> bool {
        self.churn.as_ref().is_some_and(|churn| churn.new_address)
    }

    pub fn size(&self) -> u32 {
        self.count.unwrap_or(1)
    }

    /// Whether its nodes have something to start: a program, or operations. Otherwise they are idle hosts.
    pub fn has_work(&self) -> bool {
        self.run.is_some() || self.operations.is_some()
    }

    /// Whether its nodes are meant to answer others for as long as the run lasts.
    pub fn is_server(&self) -> bool {
        matches!(self.ready, Condition::Port(_) | Condition::Http(_) | Condition::Run(..))
            && self.complete != Some(Condition::Exit)
    }

    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        let conditions = std::iter::once(&self.ready).chain(&self.complete);
        let operations = self.operations.iter().flat_map(Operations::commands);
        self.setup.iter().chain(&self.run).chain(operations).chain(conditions.filter_map(Condition::command))
    }

    /// Whether its programs run as root, or as whichever user it or its image names, when testbed is root.
    pub fn may_be_root(&self) -> bool {
        self.privileged || self.image.is_some() || self.user.is_some()
    }
}

/// The index of the group that `name` names.
pub fn find<'a>(name: &Yaml, groups: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    let text = name.text()?;
    let unknown = || name.problem(format!("there is no group `{text}`")).help(one_of(text, groups.clone()));
    groups.clone().position(|group| group == text).ok_or_else(unknown)
}

/// `variables` is what the scenario sets for all groups.
pub fn read_all(
    nodes: &Yaml,
    defaults: Defaults,
    variables: &CallersVariables,
    anchors: &Anchors,
) -> Result<Vec<Group>> {
    let entries = nodes.entries()?;
    let names = entries.iter().map(|(name, _)| host_name(name)).collect::<Result<Vec<_>>>()?;
    let (mut groups, mut total) = (Vec::new(), 0);
    for (name, body) in entries {
        let group = read_one(name, body, &names, defaults, variables, anchors)?;
        total += group.size();
        if total > MAX_NODES {
            return Err(name.problem(format!(
                "with this group the scenario has more than {MAX_NODES} nodes, the limit"
            )));
        }
        groups.push(group);
    }
    if total == 0 {
        return Err(nodes
            .problem("the scenario has no nodes")
            .help("add a group under `nodes`, like `peers: { count: 3, run: sleep 5 }`"));
    }
    check_order(&groups, entries)?;
    Ok(groups)
}

fn host_name(key: &Yaml) -> Result<&str> {
    let name = key.text()?;
    if RESERVED_NAMES.contains(&name) {
        return Err(key
            .problem(format!("`{name}` has a meaning of its own, and cannot name a group"))
            .help("choose another name"));
    }
    let is_valid = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        // Resolvers read `7` and `0x7` as addresses.
        && name.contains(|c: char| c.is_ascii_alphabetic())
        && !name.to_lowercase().starts_with("0x")
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
        && name.len() <= LONGEST_NAME;
    let help = || {
        format!("use up to {LONGEST_NAME} letters, digits, hyphens and underscores, starting with a letter")
    };
    is_valid
        .then_some(name)
        .ok_or_else(|| key.problem(format!("`{name}` cannot be a host name")).help(help()))
}

fn read_address(yaml: &Yaml) -> Result<(Ipv4Addr, Place)> {
    let text = yaml.text()?;
    let wrong = |_| yaml.problem(format!("`{text}` is not an IPv4 address")).help("write it like 100.0.0.1");
    Ok((text.parse().map_err(wrong)?, yaml.place.clone()))
}

fn read_one(
    name: &Yaml,
    body: &Yaml,
    groups: &[&str],
    defaults: Defaults,
    variables: &CallersVariables,
    anchors: &Anchors,
) -> Result<Group> {
    let fields = body.fields(&keys::GROUP)?;
    let image: Option<Image> = fields.optional("image")?;
    if image.is_none() {
        fields.forbid(&["args", "volumes"], "without `image`")?;
    }
    fields.at_most_one_of(&["run", "args"])?;
    let words = match fields.get("args").and_then(Yaml::as_text) {
        Some(line) => Words::EntryPointWithLine(line.to_owned()),
        None => Words::EntryPoint(fields.optional("args")?),
    };
    let entry_point = |image: &Image| Command { words, place: image.place.clone() };
    let run = fields.optional("run")?.or(image.as_ref().map(entry_point));
    let count = fields.integer("count", 0..=MAX_NODES)?;
    let nat = fields.get("nat").filter(|nat| nat.as_text() != Some("none"));
    if nat.is_some() {
        fields.forbid(&["addresses", "address"], "behind `nat`")?;
        fields.forbid(&["lan"], "behind `nat`, where those who share it are a LAN")?;
    }
    fields.at_most_one_of(&["address", "addresses"])?;
    match count {
        None => fields.forbid(&["balance"], "without `count`")?,
        Some(2..) => fields.forbid(&["address"], "for a group of several nodes")?,
        Some(_) => {}
    }
    let operations = fields.get("operations").map(|yaml| Operations::read(yaml, anchors)).transpose()?;
    if run.is_none() && operations.is_none() {
        fields.forbid(&["setup", "after", "start", "may_fail"], "for a group without `run`")?;
    }
    if run.is_none() {
        fields.forbid(&["ready", "complete", "balance"], "for a group without `run`")?;
    }
    let mut link = fields.get("link").map(access_link).transpose()?.unwrap_or_default();
    if fields.or_default("capture")? {
        link.capture();
    }
    let env = fields.get("env").map(Yaml::entries).transpose()?.unwrap_or_default();
    let after = fields.get("after").map(Yaml::one_or_more).unwrap_or_default();
    let written_in = run.as_ref().map(|run| &run.place).or(operations.as_ref().map(|made| &made.place));
    let written_in = written_in.unwrap_or(&name.place);
    Ok(Group {
        name: name.read()?,
        place: name.place.clone(),
        count,
        at: fields.or_default("at")?,
        link,
        dir: fields.optional("dir")?.unwrap_or_else(|| written_in.source.folder.clone()),
        env: env
            .iter()
            .map(|(key, value)| Ok((variable_name(key)?, value.read()?)))
            .collect::<Result<_>>()?,
        callers_variables: variables.refined_by(fields)?,
        after: after.iter().map(|name| find(name, groups.iter().copied())).collect::<Result<_>>()?,
        start: match fields.get("start") {
            Some(start) if start.as_text() == Some("manual") => None,
            _ => Some(fields.or_default("start")?),
        },
        ready: fields.optional("ready")?.unwrap_or(if run.is_some() {
            Condition::Event
        } else {
            Condition::Start
        }),
        states_readiness: fields.get("ready").is_some(),
        complete: fields.optional("complete")?,
        patterns: pattern::read_all(fields)?,
        setup: fields.optional("setup")?,
        privileged: fields.or_default("privileged")?,
        user: fields.get("user").map(read_user).transpose()?,
        may_fail: fields.or_default("may_fail")?,
        log_limit: fields.optional("log_limit")?.unwrap_or(DEFAULT_LOG_LIMIT),
        churn: fields.optional("churn")?,
        nat: nat.map(|nat| Nat::read(nat, count.unwrap_or(1))).transpose()?,
        addresses: fields.integer("addresses", 1..=MAX_ADDRESSES)?.unwrap_or(1),
        address: fields.get("address").map(read_address).transpose()?,
        balance: fields.or_default("balance")?,
        fill: fields.or_default("fill")?,
        lan: fields.optional("lan")?,
        sysctls: fields.get("sysctl").map(read_sysctls).transpose()?.unwrap_or_default(),
        volumes: fields.get("volumes").map(read_volumes).transpose()?.unwrap_or_default(),
        files: fields.get("files").map(read_files).transpose()?.unwrap_or_default(),
        quota: fields.or_default("limits")?,
        storage: fields.optional("storage")?.unwrap_or(defaults.storage),
        terminal: fields.optional("terminal")?.unwrap_or(defaults.terminal),
        skew: fields.optional("skew")?,
        has_own_disk: fields.or_default("own_disk")?,
        image,
        run,
        operations,
    })
}

fn read_user(yaml: &Yaml) -> Result<(String, Place)> {
    let text = yaml.text()?;
    if text.split(':').count() > 2 || text.split(':').any(str::is_empty) {
        return Err(yaml
            .problem(format!("`{text}` is not a user"))
            .help("write it like `nobody`, `1000` or `app:staff`"));
    }
    Ok((text.to_owned(), yaml.place.clone()))
}

/// Refuses groups that wait for each other.
fn check_order(groups: &[Group], written: &[(Yaml, Yaml)]) -> Result<()> {
    let waits =
        (0..).zip(groups).flat_map(|(from, group)| group.after.iter().map(move |&to| (from, to as u32)));
    let graph = petgraph::graph::DiGraph::<(), ()>::from_edges(waits);
    let mut cycles = petgraph::algo::kosaraju_scc(&graph).into_iter();
    let Some(mut cycle) = cycles.find(|set| set.len() > 1 || graph.contains_edge(set[0], set[0])) else {
        return Ok(());
    };
    cycle.sort_unstable();
    let names: Vec<_> = cycle.iter().map(|group| &*groups[group.index()].name).collect();
    let (name, body) = &written[cycle[0].index()];
    let problem = body
        .get("after")
        .unwrap_or(name)
        .problem(format!("`after` goes in a cycle through {}, so nothing there can start", names.join(", ")));
    Err(problem.help("remove one of these waits"))
}

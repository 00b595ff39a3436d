//! What each node's init is told about its machine.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use testbed_director::program::{self, Environment};
use testbed_director::variables;
use testbed_emulator::NodeId;
use testbed_model::command::{Command, Words};
use testbed_model::hardware::Hardware;
use testbed_model::plan::{Plan, TcpBuffers};
use testbed_model::scenario::{Condition, EngineKind, Group, Storage, Template, Volume};
use testbed_results::folder::{Folder, NODE_FOLDERS, SHARED};
use testbed_sandbox::image::Unpacked;
use testbed_sandbox::programs;
use testbed_sandbox::{
    IN_IMAGE, Interface, Machine, NodeCondition, Root, SHARED_FOR_USER, Site, User, scenario_in_node,
};

use super::Setting;
use crate::sends_aggregates;

/// Each node's usage is read once a second, or less often where that would be more than this.
const USAGE_SAMPLES_PER_SECOND: u32 = 100;

/// A route has the last word on this, and can name any algorithm,
/// where the setting takes only those the host allows.
const CONGESTION_CONTROL: &str = "net/ipv4/tcp_congestion_control";

/// Where the run's files are, on one of the machines that the nodes run on.
pub struct Paths {
    pub folder: Folder,
    /// Files and folders that have been copied there, with their new places.
    pub moved: Vec<(PathBuf, PathBuf)>,
}

impl Paths {
    fn locate(&self, path: &Path) -> PathBuf {
        self.moved.iter().find(|(from, _)| from == path).map_or(path, |(_, to)| to).to_owned()
    }
}

pub(super) struct MachineBuilder<'a> {
    pub plan: &'a Plan,
    /// By group, or empty.
    pub images: &'a [Option<Unpacked>],
    fixed_paths: &'a [(PathBuf, PathBuf)],
    /// By node.
    paths: Vec<Rc<Paths>>,
    /// By group.
    users: Vec<Option<User>>,
    tcp_buffers: Option<TcpBuffers>,
    /// By node: how often it had booted before its latest machine, or `None` if it has had none.
    boots: Vec<Option<u32>>,
}

impl<'a> MachineBuilder<'a> {
    pub fn new(plan: &'a Plan, setting: &Setting<'a>, paths: Vec<Rc<Paths>>) -> Self {
        let &Setting { images, fixed_paths, .. } = setting;
        let users = plan.scenario.groups.iter().map(User::to_become).collect();
        Self {
            plan,
            images,
            fixed_paths,
            paths,
            users,
            tcp_buffers: plan.tcp_buffers(),
            boots: vec![None; plan.nodes.len()],
        }
    }

    /// How often a node had booted before its latest machine.
    pub fn boots(&self, node: NodeId) -> u32 {
        self.boots[node.index()].unwrap_or(0)
    }

    /// The scenario's folder, for a node with private storage. An image has its own.
    fn private(&self, node: NodeId) -> Option<PathBuf> {
        let group = self.plan.group_of(node);
        (group.storage == Storage::Private && group.image.is_none())
            .then(|| self.paths_of(node).locate(&group.dir))
    }

    fn interface(&self, node: NodeId) -> Interface {
        let plan = self.plan;
        let sysctls = &self.plan.group_of(node).sysctls;
        let own = sysctls.iter().find(|(name, _)| name == CONGESTION_CONTROL).map(|(_, algorithm)| algorithm);
        Interface {
            mac: plan.mac_of(node),
            addresses: plan.own_addresses(node, self.boots(node)),
            is_on_lan: plan.lan_of(node).is_some(),
            sends_aggregates: sends_aggregates(plan, node),
            is_routed: plan.scenario.engine == EngineKind::Netem,
            congestion_control: own.unwrap_or(&plan.scenario.network.congestion_control).clone(),
            tcp_buffers: self.tcp_buffers,
        }
    }

    fn paths_of(&self, node: NodeId) -> &Paths {
        &self.paths[node.index()]
    }

    fn user_of(&self, node: NodeId) -> Option<&User> {
        self.users[self.plan.node(node).group].as_ref()
    }

    fn image_of(&self, node: NodeId) -> Option<&Unpacked> {
        self.images.get(self.plan.node(node).group)?.as_ref()
    }

    /// Of two settings for one name, the later counts.
    fn environment(&self, node: NodeId) -> Environment {
        let image = self.image_of(node);
        let [_, dir, peers, shared] = IN_IMAGE;
        let mut env: Environment = image.into_iter().flat_map(Unpacked::environment).collect();
        env.extend(program::environment(self.plan, node, &self.paths_of(node).folder));
        if self.plan.group_of(node).changes_address() {
            let addresses = program::address_variables(self.plan, node, self.boots(node));
            env.extend(addresses.map(|(name, value)| (name.to_owned(), value)));
        }
        let mut set = |name: &str, path: &Path| env.push((name.to_owned(), path.display().to_string()));
        if image.is_some() {
            set("TESTBED_DIR", dir.as_ref());
            set("TESTBED_PEERS", peers.as_ref());
            set("TESTBED_SHARED", shared.as_ref());
        } else if let Some(folder) = self.private(node) {
            let has_user = self.user_of(node).is_some();
            set("TESTBED_DIR", scenario_in_node(&folder, has_user));
            if has_user {
                set("TESTBED_SHARED", SHARED_FOR_USER.as_ref());
            }
        } else {
            set("TESTBED_DIR", &self.paths_of(node).locate(&self.plan.group_of(node).dir));
        }
        let fixed = self.fixed_paths.iter().find(|(folder, _)| *folder == self.plan.group_of(node).dir);
        fixed.filter(|_| image.is_none()).inspect(|(_, path)| set("TESTBED_DIR", path));
        env
    }

    pub fn arguments(&self, node: NodeId, command: &Command) -> Vec<String> {
        self.arguments_with(node, command, &[])
    }

    /// `variables` are filled in beside the node's own.
    pub fn arguments_with(
        &self,
        node: NodeId,
        command: &Command,
        variables: &[(String, String)],
    ) -> Vec<String> {
        let in_home = self.private(node).and_then(|_| programs::in_callers_home(command));
        let command = in_home.as_ref().unwrap_or(command);
        let image = self.image_of(node).map(Unpacked::entry_point);
        let own = self.plan.group_of(node).fill.select(&self.environment(node));
        program::arguments(command, &[&own, variables].concat(), image)
    }

    pub fn condition(&self, node: NodeId, condition: &Condition) -> NodeCondition {
        condition.resolve(
            |command| self.arguments(node, command),
            |path| variables::fill(path, &self.environment(node)),
        )
    }

    /// Describes the node's next machine.
    pub fn machine(&mut self, node: NodeId, port: u32) -> Machine {
        let boots = self.boots[node.index()].map_or(0, |before| before + 1);
        self.boots[node.index()] = Some(boots);
        let plan = self.plan;
        let run_folder = &self.paths_of(node).folder;
        let name = &plan.node(node).name;
        let group = plan.group_of(node);
        let env = self.environment(node);
        let folder = run_folder.path.join(NODE_FOLDERS).join(name);

        let root = |image: &Unpacked| Root {
            image: image.root.clone(),
            is_fresh: group.churn.as_ref().is_some_and(|churn| !churn.keep_folder),
            work_dir: image.work_dir().unwrap_or(IN_IMAGE[0].into()),
            volumes: [(group.dir.clone(), IN_IMAGE[1]), (run_folder.path.join(SHARED), IN_IMAGE[3])]
                .into_iter()
                .map(|(source, target)| Volume {
                    source: Some(source),
                    target: target.into(),
                    is_writable: true,
                })
                .chain(group.volumes.iter().cloned())
                .collect(),
            account: image.account.clone(),
            is_entry_point: group
                .run
                .as_ref()
                .is_some_and(|run| !matches!(run.words, Words::Shell(_) | Words::Arguments(_))),
            stop_signal: image.stop_signal,
        };
        let located = |file: &Template| Template {
            name: file.name.clone(),
            source: self.paths_of(node).locate(&file.source),
        };
        let usage_period = Duration::from_secs(1) * plan.nodes.len() as u32 / USAGE_SAMPLES_PER_SECOND;
        Machine {
            name: name.clone(),
            index: node.index(),
            id: format!("{:032x}", plan.machine_id_of(node)),
            boot_id: plan.boot_id_of(node, boots),
            interface: self.interface(node),
            sysctls: group.sysctls.iter().filter(|(name, _)| name != CONGESTION_CONTROL).cloned().collect(),
            port,
            has_terminal: group.terminal,
            private: self.private(node),
            log: run_folder.log_of(name),
            log_times: run_folder.log_times_of(name),
            log_limit: group.log_limit.0,
            callers_variables: group.callers_variables.clone(),
            privileged: group.privileged,
            user: self.user_of(node).cloned(),
            shared: run_folder.path.join(SHARED),
            program: group.run.as_ref().map(|command| self.arguments(node, command)).unwrap_or_default(),
            setup: group.setup.as_ref().map(|command| self.arguments(node, command)).unwrap_or_default(),
            ready: self.condition(node, &group.ready),
            complete: group.complete.as_ref().map(|complete| self.condition(node, complete)),
            patterns: group.patterns.clone(),
            usage_period: (!plan.scenario.runs_in_guest()).then(|| usage_period.max(Duration::from_secs(1))),
            root: self.image_of(node).map(root),
            files: group.files.iter().map(located).collect(),
            fill: group.fill,
            quota: group.quota,
            disk_seed: plan.disk_seed_of(node),
            hardware: Hardware::default(),
            clock_gain: 0,
            folder,
            env,
        }
    }
}

pub fn site(plan: &Plan) -> Site {
    let groups = &plan.scenario.groups;
    Site {
        zone: plan.zone(),
        peers: peers_file(plan),
        quotas: groups.iter().map(|group| group.quota).collect(),
        has_images: groups.iter().any(|group| group.image.is_some()),
        has_root_programs: groups.iter().any(Group::may_be_root),
        users: groups.iter().filter_map(User::to_become).map(|user| user.account.uid).collect(),
    }
}

/// The file that `TESTBED_PEERS` names.
pub(super) fn peers_file(plan: &Plan) -> String {
    let line = |node| {
        let (name, group) = (&plan.node(node).name, &plan.group_of(node).name);
        format!(
            "{name}\t{}\t{group}\t{}\n",
            plan.public_address(node),
            plan.domain_of(node).replace(['\t', '\n'], " ")
        )
    };
    plan.graph.nodes().map(line).collect()
}

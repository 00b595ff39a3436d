//! Sets a node up: its limits, its network, its log and its files.

use std::io;

use testbed_director::Notice;
use testbed_host::clock::HostTime;
use testbed_host::{Result, Step};
use testbed_model::hardware::Hardware;
use tracing::debug;

use super::folder::Folder;
use super::freezer::Freezer;
use super::hardware::Disk;
use super::log::Log;
use super::output::Output;
use super::patterns::Matcher;
use super::{FromKeeper, Init, machine, root, signals, storage, terminal};
use crate::{Channel, Machine};

impl<'a> Init<'a> {
    pub(super) fn boot(
        channel: &'a Channel,
        from_keeper: &'a FromKeeper<'a>,
        machine: &'a Machine,
    ) -> Result<Self> {
        let FromKeeper { setup, leftovers, kept, rights, .. } = from_keeper;
        let confinement =
            leftovers.cgroups.confine(&machine.name, machine.quota).step("enforce its `limits`")?;
        let children = signals::watch_children().step("watch for exits")?;
        let cable = machine::build(machine, setup, &confinement)?;
        if machine.privileged {
            cable.maintain().step("watch its interface")?;
        } else {
            drop(cable);
        }
        setup.caller.own_new_files().step("take the caller's identity")?;
        let has_terminal = machine.has_terminal && !machine.program.is_empty();
        let stdout = if has_terminal { terminal::open()? } else { io::pipe().step("connect its output")? };
        let output = Log::open(&machine.log, &machine.log_times, machine.log_limit)
            .and_then(|log| Output::open(log, !machine.patterns.is_empty(), stdout))
            .step("open its log")?;
        let disk = Disk::mount(machine, leftovers.layers.as_deref(), &setup.caller)?;
        let folder = Folder::open(machine, &setup.caller)?;
        if let Some((root, layers)) = machine.root.as_ref().zip(leftovers.layers.as_ref()) {
            root::enter(root, machine, &folder.folder, layers, &setup.caller)?;
            root::settle_in(root, &output)?;
        } else {
            machine.private.iter().try_for_each(|scenario| {
                storage::make_private(machine, &folder.folder, scenario, kept.clone())
            })?;
            nix::unistd::fchdir(&folder.folder).step("enter its folder")?;
            if let Some(user) = &machine.user {
                // From now on the init looks at the node's files as root, as it does in an image.
                nix::unistd::setfsuid(nix::unistd::geteuid());
                output.give_to(user.account.uid).step("connect its output")?;
                std::env::set_current_dir(machine.work_dir()).step("enter its folder")?;
            }
        }
        let mut init = Self {
            channel,
            setup,
            rights,
            machine,
            children,
            freezer: Freezer::default(),
            output,
            empty_stdin: has_terminal.then(io::pipe).transpose().step("connect its input")?,
            folder,
            disk,
            hardware: Hardware::default(),
            kills: confinement.kills(),
            slow_start_exits: 0,
            confinement,
            program: None,
            execs: Vec::new(),
            setting_up: None,
            operation: None,
            matchers: machine.patterns.iter().map(Matcher::new).collect(),
            probes: Vec::new(),
            next_probe: HostTime::default(),
            meter: None,
            asked: false,
            kill_at: None,
            halting: None,
        };
        init.start_hardware()?;
        debug!("booted");
        init.tell(Notice::Done)?;
        Ok(init)
    }
}

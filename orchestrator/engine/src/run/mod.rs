//! A run of real processes: hands a plan to an engine, and supervises the nodes for the director.

mod alarm;
pub mod backend;
pub mod control;
mod description;
mod hardware;
mod interrupts;
mod machines;
mod supervisor;
mod ticker;

use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::rc::Rc;
use std::time::Instant;

use testbed_director::{Observer, Outcome};
use testbed_emulator::Time;
use testbed_host::{Result, Step};
use testbed_model::plan::Plan;
use testbed_results::folder::Folder;
use testbed_sandbox::image::Unpacked;
use testbed_sandbox::{Caller, Channel};
use tokio::sync::mpsc;

use self::backend::{Backend, Received};
pub use self::description::{Paths, site};
pub use self::interrupts::Interrupts;

/// Starts the nodes' backend on other machines.
pub type StartRemote<'a> = &'a dyn Fn(mpsc::Sender<Received>) -> Starting<'a>;
pub type Starting<'a> = Pin<Box<dyn Future<Output = Result<(Box<dyn Backend>, Vec<Rc<Paths>>)>> + 'a>>;

/// What a run needs beside its plan.
pub struct Setting<'a> {
    pub folder: &'a Folder,
    pub caller: &'a Caller,
    /// By group, or empty.
    pub images: &'a [Option<Unpacked>],
    pub remote: Option<StartRemote<'a>>,
    /// Scenarios' folders, each with the path at which the programs are to find it.
    pub fixed_paths: &'a [(PathBuf, PathBuf)],
    /// From this time on the timeline stands still, and only live commands are served.
    /// It needs the guest's kernel.
    pub hold_at: Option<Time>,
    /// When the command began, for the set-up time.
    pub began: Instant,
    pub observer: &'a mut dyn Observer,
    /// Called once the network is up.
    pub on_up: &'a dyn Fn(&Path),
}

/// Runs `plan` to its end. `callers` receives the connections of those who wait for that,
/// to be closed once the results are written.
pub fn run<'a>(plan: &'a Plan, setting: &mut Setting<'a>, callers: &mut Vec<Channel>) -> Result<Outcome> {
    on_runtime(supervisor::supervise(plan, setting, callers))
}

/// Does `work`, and the local tasks that it spawns, on this thread.
pub fn on_runtime<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().step("start a runtime")?;
    tokio::task::LocalSet::new().block_on(&runtime, work)
}

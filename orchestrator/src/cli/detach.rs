//! Leaves a run going in a process of its own, while the command that started it returns.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::Stdio;

use nix::unistd;
use testbed_host::Step;
use testbed_results::folder::{DETACHED_LOG, Folder};

use super::live::Detached;
use super::{HOST_CANNOT, SUCCESS, Status, print, print_json};

/// Starts the same command again with `--detached` after its `verb`,
/// and waits until it has named its folder or failed.
pub(super) fn leave_running(verb: &str, as_json: bool) -> Status {
    Detached::forget();
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let place = arguments.iter().position(|word| word == verb).expect("the command has its verb");
    arguments.insert(place + 1, "--detached".into());
    let mut command = testbed_host::this_program();
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = command.spawn().step("start the run")?;
    let mut folder = String::new();
    child.stdout.take().expect("it was piped").read_to_string(&mut folder).step("hear from the run")?;
    let Some(folder) = folder.strip_prefix('\0') else {
        return Ok(child.wait().step("wait for the run")?.code().map_or(HOST_CANNOT, |code| code as u8));
    };
    if as_json {
        print_json(&serde_json::json!({ "folder": folder, "pid": child.id() }))?;
    } else {
        print(format_args!("{folder}\n"))?;
    }
    Ok(SUCCESS)
}

/// Tells the waiting command the folder, after a NUL that marks it as that, and lets go of its terminal.
pub(super) fn cut_loose(shown: &Path, folder: &Folder) -> anyhow::Result<()> {
    let log = File::create(folder.path.join(DETACHED_LOG))?;
    unistd::setsid()?;
    print(format_args!("\0{}", shown.display()))?;
    console::set_colors_enabled(false);
    console::set_colors_enabled_stderr(false);
    Ok(unistd::dup2_stderr(&log).and_then(|()| unistd::dup2_stdout(&log))?)
}

//! Turns a command into a process without copying the init's memory, which is what `fork` would spend its
//! time on.
//!
//! `std::process::Command` forks as soon as the child has anything of its own to do.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ffi::{CString, OsStr, OsString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::{env, io, ptr};

use nix::errno::Errno;
use nix::unistd::Pid;

use super::exit;

pub(super) type Environment = BTreeMap<OsString, OsString>;

/// The C library's, for an environment without `PATH`.
const DEFAULT_PATH: &str = "/bin:/usr/bin";
/// The child's until it executes the program. Only the part that it uses is touched.
const STACK: usize = 64 * 1024;

/// Starts a program, found as `execvp` would by the `PATH` in `environment`.
///
/// # Safety
///
/// `prepare` runs in the child, but in the caller's memory, while the calling thread waits. It must not
/// panic, and since the child can be killed at any moment, it should allocate only to report an error. Nor
/// may it use the C library's `setuid` and its kin, which would take the caller's threads for its own.
pub(super) unsafe fn launch(
    arguments: &[String],
    environment: &Environment,
    prepare: impl Fn() -> io::Result<()>,
) -> io::Result<Pid> {
    let places = c_strings(places(arguments.first().ok_or(io::ErrorKind::InvalidInput)?, environment))?;
    let arguments = c_strings(arguments)?;
    let variables = c_strings(environment.iter().map(|(name, value)| [&**name, value].join("=".as_ref())))?;
    let [arguments, variables] = [&arguments, &variables].map(|strings| pointers(strings));
    let mut failure = None;
    let mut child = || failure = prepare().and_then(|()| execute(&places, &arguments, &variables)).err();
    // SAFETY: the caller vouches for `prepare`.
    // `execute` only makes system calls, but may copy the list to its stack.
    let pid = unsafe { vfork(&mut child, STACK + size_of_val(&arguments[..])) }?;
    match failure {
        Some(failure) => exit::collect(pid).map_or_else(|error| Err(error.into()), |()| Err(failure)),
        None => Ok(pid),
    }
}

fn places(program: &str, environment: &Environment) -> Vec<PathBuf> {
    if program.contains('/') || program.is_empty() {
        return vec![program.into()];
    }
    let path = environment.get(OsStr::new("PATH")).map_or(DEFAULT_PATH.as_ref(), OsString::as_os_str);
    // An empty entry is the working folder.
    let folders = env::split_paths(path).map(|folder| if folder == *"" { ".".into() } else { folder });
    folders.map(|folder| folder.join(program)).collect()
}

fn c_strings(texts: impl IntoIterator<Item = impl Into<OsString>>) -> io::Result<Vec<CString>> {
    texts.into_iter().map(|text| Ok(CString::new(text.into().into_vec())?)).collect()
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect()
}

fn execute(
    places: &[CString],
    arguments: &[*const c_char],
    variables: &[*const c_char],
) -> io::Result<Infallible> {
    let mut likeliest = Errno::ENOENT;
    for place in places {
        // Unlike `execve`, this hands a script that has no `#!` to the shell.
        // SAFETY: both lists are of C strings that outlive the call, and end with a null pointer.
        unsafe { libc::execvpe(place.as_ptr(), arguments.as_ptr(), variables.as_ptr()) };
        match Errno::last() {
            Errno::EACCES => likeliest = Errno::EACCES,
            Errno::ENOENT | Errno::ENOTDIR | Errno::ESTALE | Errno::ENODEV | Errno::ETIMEDOUT => {}
            error => return Err(error.into()),
        }
    }
    Err(likeliest.into())
}

/// Returns once the child has executed another program, or has ended.
unsafe fn vfork<F: FnMut()>(child: &mut F, stack_bytes: usize) -> nix::Result<Pid> {
    extern "C" fn enter<F: FnMut()>(child: *mut c_void) -> c_int {
        // SAFETY: this is the reference that `vfork` was given, and its thread is suspended.
        unsafe { (*child.cast::<F>())() };
        libc::EXIT_FAILURE
    }
    // `u128` is aligned as a stack must be.
    let mut stack = Vec::<u128>::with_capacity(stack_bytes / size_of::<u128>());
    let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
    // SAFETY: the stack and the closure last until the call returns, by when the child has no use for them.
    Errno::result(unsafe { libc::clone(enter::<F>, top.cast(), flags, ptr::from_mut(child).cast()) })
        .map(Pid::from_raw)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use nix::sys::wait::{WaitStatus, waitpid};

    use super::*;

    /// The program's status, or the kind of error.
    fn run(program: &str, path: &str, prepare: fn() -> io::Result<()>) -> Result<i32, io::ErrorKind> {
        let environment = [("PATH", path), ("BASE", "40")].map(|(name, value)| (name.into(), value.into()));
        // SAFETY: no `prepare` here does anything.
        let pid = unsafe { launch(&[program.into(), "2".into()], &environment.into(), prepare) };
        match waitpid(pid.map_err(|error| error.kind())?, None) {
            Ok(WaitStatus::Exited(_, status)) => Ok(status),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_program_is_found_as_a_shell_would_find_it() {
        let folder = tempfile::tempdir().unwrap();
        let [plain, runnable] = [("plain", 0o644), ("runnable", 0o755)].map(|(name, mode)| {
            let place = folder.path().join(name);
            fs::create_dir(&place).unwrap();
            // A file that this process had open for writing could still be so in another test's child.
            let mut write = std::process::Command::new("sh");
            write.args(["-c", "echo 'exit $((BASE + $1))' > tool"]).current_dir(&place).status().unwrap();
            fs::set_permissions(place.join("tool"), Permissions::from_mode(mode)).unwrap();
            place.display().to_string()
        });
        let ready = || Ok(());
        assert_eq!(run("tool", &format!("/nowhere:{plain}/tool:{plain}:{runnable}"), ready), Ok(42));
        assert_eq!(run(&format!("{runnable}/tool"), "", ready), Ok(42));
        assert_eq!(run("tool", &format!("{plain}:/nowhere"), ready), Err(io::ErrorKind::PermissionDenied));
        assert_eq!(run("true", "/nowhere", ready), Err(io::ErrorKind::NotFound));
        assert_eq!(run("", &runnable, ready), Err(io::ErrorKind::NotFound));
        assert_eq!(run("to\0ol", &runnable, ready), Err(io::ErrorKind::InvalidInput));
        assert_eq!(run("tool", &runnable, || Err(Errno::EBUSY.into())), Err(io::ErrorKind::ResourceBusy));
    }
}

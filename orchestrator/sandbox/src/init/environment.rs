//! The variables that a node's programs start with.

use std::env;
use std::ffi::OsStr;

use super::launch::Environment;
use crate::firmware::{PEERS, PROGRAMS};
use crate::message::HOME;
use crate::{Caller, Machine};

/// These variables are in our own environment because testbed has put them there,
/// so even a clean one keeps them.
const SET_BY_TESTBED: [&str; 2] = ["PYTHONUNBUFFERED", "PYTHONDONTWRITEBYTECODE"];
/// Variables that would lead programs back to folders that all nodes share.
const SHARED_PLACES: [&str; 8] = [
    "XDG_CACHE_HOME",
    "XDG_CONFIG_HOME",
    "XDG_DATA_HOME",
    "XDG_STATE_HOME",
    "XDG_RUNTIME_DIR",
    "TMPDIR",
    "TMP",
    "TEMP",
];
/// Where tools keep what their user has installed,
/// and the variable that tells them so when `HOME` is another folder.
const INSTALLED: [(&str, &str); 9] = [
    (".cargo", "CARGO_HOME"),
    (".rustup", "RUSTUP_HOME"),
    (".local", "PYTHONUSERBASE"),
    (".pyenv", "PYENV_ROOT"),
    (".nvm", "NVM_DIR"),
    (".volta", "VOLTA_HOME"),
    (".rbenv", "RBENV_ROOT"),
    (".asdf", "ASDF_DATA_DIR"),
    ("go", "GOPATH"),
];

fn set(environment: &mut Environment, name: &str, value: impl AsRef<OsStr>) {
    environment.insert(name.into(), value.as_ref().to_owned());
}

fn unset(environment: &mut Environment, names: &[&str]) {
    environment.retain(|name, _| names.iter().all(|unwanted| name != *unwanted));
}

/// What a clean environment has in place of the caller's variables, unless `pass_env` has brought them.
fn add_clean_defaults(environment: &mut Environment, caller: &Caller) {
    let user = caller.user_name();
    let defaults: [(&str, &OsStr); 5] = [
        ("LANG", "C.UTF-8".as_ref()),
        ("TZ", "UTC".as_ref()),
        ("HOME", caller.home.as_ref()),
        ("USER", user.as_ref()),
        ("LOGNAME", user.as_ref()),
    ];
    for (name, value) in defaults {
        environment.entry(name.into()).or_insert_with(|| value.to_owned());
    }
}

pub(super) fn of(machine: &Machine, caller: &Caller) -> Environment {
    // Such a program must take nothing from places that the caller can change,
    // and may be unable to read them.
    let is_anothers = machine.user.is_some() || (machine.privileged && caller.is_apart_from_root());
    let wanted = &machine.callers_variables;
    let is_inherited = |name: &OsStr| match machine.root {
        None => wanted.includes(name) || SET_BY_TESTBED.iter().any(|ours| name == *ours),
        // An image has an environment of its own.
        Some(_) => {
            wanted.passed.iter().any(|passed| name == &**passed) || (name == "TERM" && !wanted.is_clean())
        }
    };
    let mut environment: Environment = env::vars_os().filter(|(name, _)| is_inherited(name)).collect();
    let it = &mut environment;
    if machine.root.is_none() {
        if wanted.is_clean() {
            add_clean_defaults(it, caller);
        }
        let path = std::iter::once(PROGRAMS.into())
            .chain(caller.search_path(machine.privileged || machine.user.is_some()));
        set(it, "PATH", env::join_paths(path).unwrap_or_default());
        if let Some(user) = &machine.user {
            set(it, "USER", &user.name);
            set(it, "LOGNAME", &user.name);
            set(it, "HOME", &machine.folder);
            unset(it, &SHARED_PLACES);
        } else if is_anothers {
            // sudo can leave it the caller's, and many programs read settings there.
            set(it, "HOME", "/root");
        } else if let Some(name) = caller.name.as_ref().filter(|_| !machine.privileged) {
            set(it, "USER", name);
            set(it, "LOGNAME", name);
            set(it, "HOME", &caller.home);
        }
    }
    set(it, "HOSTNAME", &machine.name);
    set(it, "PWD", machine.work_dir());
    if machine.private.is_some() {
        set(it, "HOME", HOME);
        unset(it, &SHARED_PLACES);
        let unsaid = INSTALLED.iter().filter(|(_, name)| {
            !is_anothers && env::var_os(name).is_none() && wanted.includes(name.as_ref())
        });
        let places = unsaid.map(|(folder, name)| (name, caller.home.join(folder)));
        for (name, path) in places.filter(|(_, path)| path.is_dir()) {
            set(it, name, path);
        }
    }
    if machine.has_terminal {
        // What is written there goes to a log, where colours would be noise and nobody can page.
        for (name, value) in [("TERM", "dumb"), ("NO_COLOR", "1"), ("PAGER", "cat")] {
            set(it, name, value);
        }
    }
    for (name, value) in &machine.env {
        set(it, name, value);
    }
    if is_anothers && machine.root.is_none() {
        set(it, "TESTBED_PEERS", PEERS);
        unset(it, &["PWD"]);
    }
    environment
}

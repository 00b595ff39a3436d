//! Whether the programs that a plan names can be found on this host.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};
use testbed_director::program::{ONLY_64_BITS, arguments, environment, node_options, plain_words};
use testbed_director::shell::ShellLine;
use testbed_director::variables::lookup;
use testbed_input::{Problem, Result, one_of};
use testbed_model::command::{Command, Words};
use testbed_model::plan::Plan;
use testbed_model::scenario::Storage;
use testbed_results::folder::Folder;

use crate::{Caller, User, bundled_node};

/// Refuses a plan with a program that is not there, and returns warnings about likely mistakes.
pub fn check(plan: &Plan, caller: &Caller) -> Result<Vec<String>> {
    crate::user::check(plan, caller)?;
    let mut warnings = Vec::from_iter(image_warning(plan, caller));
    for (node, command) in plan.commands() {
        check_sizes(command, &environment(plan, node, &Folder::at(Path::new("."))))
            .map_err(|problem| problem.or_at(&command.place))?;
    }
    for (node, command) in plan.commands().filter(|&(node, _)| plan.group_of(node).image.is_none()) {
        let env = environment(plan, node, &Folder::at(Path::new(".")));
        let words = plain_words(command, &env);
        let Some(Some(program)) = words.first() else { continue };
        let is_needed =
            !matches!(&command.words, Words::Shell(line) if !ShellLine::new(line).needs_its_program(&env));
        if is_needed && in_callers_home(command).is_none() {
            let group = plan.group_of(node);
            let user = User::to_become(plan.group_of(node));
            let search = lookup(&env, "PATH").map_or_else(
                || caller.search_path(group.privileged || user.is_some()),
                |path| std::env::split_paths(path).collect(),
            );
            let find = || find(program, &search, caller);
            let found = if group.privileged { caller.as_root(find) } else { find() };
            let found = found.map_err(|problem| problem.or_at(&command.place))?;
            if plan.scenario.runs_in_guest() && is_32_bit(&found) {
                let problem =
                    command.place.problem(format!("`{program}` is a 32-bit program, {ONLY_64_BITS}"));
                return Err(problem.help("build it for x86-64, or use `--clock real`"));
            }
            // A node is shown testbed-node wherever that lies,
            // and with private storage the scenario's folder too.
            let is_open = group.dir.metadata().is_ok_and(|facts| facts.mode() & 0o001 != 0);
            let is_shown = program == "testbed-node"
                || (group.storage == Storage::Private && is_open && found.starts_with(&group.dir));
            if let Some(user) =
                user.filter(|user| !is_shown && caller.as_user(user.account.uid, find).is_err())
            {
                let problem =
                    command.place.problem(format!("the user {} may not run {}", user.name, found.display()));
                return Err(
                    problem.help("let every user run it, and enter the folder that it is in (chmod a+rx)")
                );
            }
        }
        if program == "testbed-node"
            && let Some(words) = Option::<Vec<_>>::from_iter(words.iter().cloned())
        {
            node_options(&words).map_err(|problem| problem.or_at(&command.place))?;
        }
        let beside = |word: &&String| {
            let group = plan.group_of(node);
            !word.starts_with(['/', '-'])
                && group.dir.join(word).is_file()
                && group.files.iter().all(|file| file.name != Path::new(word.trim_start_matches("./")))
        };
        if let Some(file) = words[1..].iter().flatten().find(beside) {
            let warning = format!(
                "{}: nodes work in folders of their own; for the {file} beside the scenario, write \
                 $TESTBED_DIR/{file}",
                command.place
            );
            warnings.extend(Some(warning).filter(|warning| !warnings.contains(warning)));
        }
    }
    Ok(warnings)
}

fn image_warning(plan: &Plan, caller: &Caller) -> Option<String> {
    let image = plan.scenario.groups.iter().find_map(|group| group.image.as_ref())?;
    (!crate::user::keeps_owners(plan, caller)).then(|| {
format!("{}: without root, an image's programs run as you and you own its files; its USER and owners need \
    sudo, and the real clock", image.place)
})
}

/// Refuses what Linux would not pass to a program.
fn check_sizes(command: &Command, env: &[(String, String)]) -> Result<()> {
    /// `MAX_ARG_STRLEN`, less its last NUL.
    const LONGEST: usize = (128 << 10) - 1;
    /// Under the usual limit on the stack there are 2 MiB, of which our own environment takes some.
    const MOST: usize = 1_500_000;
    let variables =
        env.iter().map(|(name, value)| (format!("the variable {name}"), name.len() + 1 + value.len()));
    let words = arguments(command, env, None).into_iter().map(|word| ("this command".to_owned(), word.len()));
    let sizes: Vec<_> = variables.chain(words).collect();
    let total = ("this command with its variables".to_owned(), sizes.iter().map(|(_, size)| size).sum());
    match sizes
        .iter()
        .map(|size| (size, LONGEST))
        .chain([(&total, MOST)])
        .find(|((_, size), limit)| size > limit)
    {
        Some(((what, size), limit)) => {
            Err(Problem::new(format!("{what} has {size} bytes, and Linux passes a program at most {limit}"))
                .help("put it in a file, and give that to the nodes with `files`"))
        }
        None => Ok(()),
    }
}

/// The command with the caller's home written out, if its program is said to be in a home and theirs has it.
/// With private storage, `~` and `$HOME` are the node's, which starts empty.
pub fn in_callers_home(command: &Command) -> Option<Command> {
    let find = |path: &str| {
        Some(Caller::detect().home.join(path))
            .filter(|path| path.is_file())
            .map(|path| path.display().to_string())
    };
    let words = match &command.words {
        Words::Shell(line) => {
            let (path, rest) = ShellLine::new(line).program_in_home()?;
            Words::Shell(format!("{}{rest}", shlex::try_quote(&find(&path)?).ok()?))
        }
        Words::Arguments(words) => {
            let path = ["~/", "$HOME/", "${HOME}/"].iter().find_map(|home| words[0].strip_prefix(home))?;
            Words::Arguments([&[find(path)?], &words[1..]].concat())
        }
        _ => return None,
    };
    Some(Command { words, place: command.place.clone() })
}

fn is_32_bit(program: &Path) -> bool {
    let mut start = [0; 5];
    File::open(program).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *b"\x7fELF\x01"
}

fn find(program: &str, search: &[PathBuf], caller: &Caller) -> Result<PathBuf> {
    let can_run = |path: &Path| {
        path.is_file() && faccessat(AT_FDCWD, path, AccessFlags::X_OK, AtFlags::AT_EACCESS).is_ok()
    };
    let bundled = bundled_node().filter(|_| program == "testbed-node");
    let mut places = bundled.into_iter().chain(search.iter().map(|folder| folder.join(program)));
    if let Some(found) = places.find(|path| can_run(path)) {
        return Ok(found);
    }
    let help = if !program.contains('/') {
        let entries = search.iter().filter_map(|folder| folder.read_dir().ok()).flatten().flatten();
        let names: Vec<_> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name != program)
            .collect();
        let guess =
            Some(one_of(program, names.iter().map(String::as_str))).filter(|help| help.ends_with('?'));
        format!(
            "{}{}install it where the user who runs testbed can execute it, or give its path",
            guess.map_or_else(String::new, |guess| guess + " If not, "),
            if caller.through_sudo {
                "sudo has changed PATH: keep yours with `sudo env \"PATH=$PATH\" testbed …`, or "
            } else {
                ""
            }
        )
    } else if Path::new(program).exists() {
        "make it executable for the user who runs testbed (chmod +x)".to_owned()
    } else {
        "a relative path counts from the scenario file".to_owned()
    };
    Err(Problem::new(format!("there is no program `{program}` to run")).help(help))
}

//! The user that a group's `user` or an image's `USER` names.

use std::fs;

use serde::{Deserialize, Serialize};
use testbed_input::{Place, Problem};
use testbed_model::plan::Plan;
use testbed_model::scenario::{EngineKind, Group};

use crate::{Account, Caller};

/// Whether images keep their users and the owners of their files.
/// That takes root, which a guest kernel gives up.
pub(crate) fn keeps_owners(plan: &Plan, caller: &Caller) -> bool {
    nix::unistd::geteuid().is_root() && !(caller.through_sudo && plan.scenario.runs_in_guest())
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub account: Account,
    /// The user's name, or their number if the host does not list them.
    pub name: String,
    pub home: String,
}

impl User {
    /// Takes `user` or `user:group`, each by name or number, and the text of `/etc/passwd` and `/etc/group`.
    /// Fails with what those do not have, like "user `app`".
    pub(crate) fn find(wanted: &str, passwd: &str, groups: &str) -> Result<Self, String> {
        fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
            table.lines().map(|line| line.split(':').collect::<Vec<_>>()).filter(|row| row.len() >= 4)
        }
        let find = |table, what: &str, name: &str| {
            let row = rows(table).find(|row| row[0] == name || row[2] == name);
            let number = row.as_ref().map_or(name, |row| row[2]).parse::<u32>();
            // To Linux, the highest number means no user at all.
            number.ok().filter(|&number| number != u32::MAX).ok_or_else(|| format!("{what} `{name}`"))
        };
        let (user, group) = wanted.split_once(':').unwrap_or((wanted, ""));
        let user = if user.is_empty() || (user == "root" && passwd.is_empty()) { "0" } else { user };
        let uid = find(passwd, "user", user)?;
        let row = rows(passwd).find(|row| row[0] == user || row[2] == user);
        let (gid, others) = if group.is_empty() {
            let is_member = |group: &Vec<&str>| {
                row.as_ref().is_some_and(|row| group[3].split(',').any(|member| member == row[0]))
            };
            let others = rows(groups).filter(is_member).filter_map(|group| group[2].parse().ok());
            (row.as_ref().and_then(|row| row[3].parse().ok()).unwrap_or(0), others.collect())
        } else {
            (find(groups, "group", group)?, Vec::new())
        };
        let home = row.as_ref().and_then(|row| row.get(5).copied()).filter(|home| !home.is_empty());
        Ok(Self {
            account: Account { uid, gid, groups: [vec![gid], others].concat() },
            name: row.map_or(user, |row| row[0]).to_owned(),
            home: home.unwrap_or("/").to_owned(),
        })
    }

    /// The host's user that `group` is to run as, unless it has an image or names none.
    pub fn of(group: &Group) -> Result<Option<Self>, Problem> {
        let Some((wanted, place)) = group.user.as_ref().filter(|_| group.image.is_none()) else {
            return Ok(None);
        };
        let [passwd, groups] = ["/etc/passwd", "/etc/group"]
            .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned());
        let mut user =
            Self::find(wanted, &passwd, &groups).map_err(|lack| unknown(place, "this host", &lack))?;
        // Docker puts a user that is not listed in root's group,
        // which on the host would open root's files to it.
        if !wanted.contains(':') && user.account.gid == 0 && user.name.parse::<u32>().is_ok() {
            user.account = Account { gid: user.account.uid, groups: vec![user.account.uid], ..user.account };
        }
        Ok(Some(user))
    }

    /// The group's user, if testbed has to switch users to run the group's programs.
    pub fn to_become(group: &Group) -> Option<Self> {
        Self::of(group).ok()?.filter(|_| nix::unistd::geteuid().is_root())
    }
}

pub(crate) fn unknown(place: &Place, owner: &str, lack: &str) -> Problem {
    place
        .problem(format!("{owner} has no {lack}"))
        .help("name one from its /etc/passwd, like `nobody`, or give numbers, like `1000:1000`")
}

/// Refuses a `user` that does not exist, or that testbed cannot become.
pub(crate) fn check(plan: &Plan, caller: &Caller) -> Result<(), Problem> {
    let scenario = &plan.scenario;
    let is_root = nix::unistd::geteuid().is_root();
    for group in scenario.groups.iter().filter(|_| scenario.engine != EngineKind::Sim) {
        let Some((wanted, place)) = &group.user else { continue };
        let is_caller = |user: User| (user.account.uid, user.account.gid) == (caller.uid, caller.gid);
        let (is_possible, remedy) = match User::of(group)? {
            Some(user) => (
                is_root || scenario.runs_in_guest() || is_caller(user),
                "run it under sudo, or with `--clock virtual`",
            ),
            None => (keeps_owners(plan, caller), "in an image it needs sudo, and the real clock"),
        };
        if !is_possible {
            return Err(place.problem(format!("`user` needs root, to become {wanted}")).help(remedy));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_read_in_each_form_that_docker_takes() {
        let passwd = "root:x:0:0::/root:/bin/sh\napp:x:70:71::/srv:/bin/sh\n";
        let groups = "app:x:71:\nmail:x:8:web,app\n";
        let find = |wanted| {
            let User { account, name, home } = User::find(wanted, passwd, groups)?;
            Ok(format!("{name} {} {:?} {home}", account.uid, account.groups))
        };
        for (wanted, found) in [
            ("", "root 0 [0] /root"),
            ("app", "app 70 [71, 8] /srv"),
            ("70", "app 70 [71, 8] /srv"),
            ("app:mail", "app 70 [8] /srv"),
            ("5:6", "5 5 [6] /"),
        ] {
            assert_eq!(find(wanted), Ok(found.to_owned()));
        }
        assert_eq!(
            ["nobody", "app:staff"].map(find),
            [Err("user `nobody`".to_owned()), Err("group `staff`".to_owned())]
        );
    }
}

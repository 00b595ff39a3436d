//! A terminal for a program's standard output. The C library, and most runtimes, then flush each line.

use std::io::{self, PipeReader, PipeWriter};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use testbed_host::{Result, Step};

/// Wide, so that a program which fits its lines to the terminal does not cut them.
const SIZE: Winsize = Winsize { ws_row: 50, ws_col: 500, ws_xpixel: 0, ws_ypixel: 0 };

/// Like [`io::pipe`]: every byte comes out as it went in.
pub(super) fn open() -> Result<(PipeReader, PipeWriter)> {
    let remedy = "raise the sysctl kernel.pty.max, or give the group `terminal: false`";
    open_raw().step("open a terminal").map_err(|error| error.remedy(remedy))
}

fn open_raw() -> io::Result<(PipeReader, PipeWriter)> {
    let pair = openpty(&SIZE, None)?;
    let mut settings = tcgetattr(&pair.slave)?;
    cfmakeraw(&mut settings);
    tcsetattr(&pair.slave, SetArg::TCSANOW, &settings)?;
    for end in [&pair.master, &pair.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    }
    Ok((pair.master.into(), pair.slave.into()))
}

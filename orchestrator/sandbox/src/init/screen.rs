//! A line of output as a person sees it on a terminal.
//!
//! Programs colour their lines, and a progress bar goes back with a carriage return and writes over itself.
//! So `\r50%\r   \rdone` shows as `done`.

use std::borrow::Cow;

const ESCAPE: u8 = 0x1b;
const BACKSPACE: u8 = 0x08;
const BLANK: &[u8] = b" ";
/// No program can move the cursor further right than this, which bounds what a short line can cost.
const WIDEST: usize = 1024;

/// One row of a terminal, with a character in each cell.
#[derive(Default)]
struct Row<'a> {
    cells: Vec<&'a [u8]>,
    cursor: usize,
    /// The cursor has been moved, so spaces at the end may be there only to wipe what was written before.
    is_rewritten: bool,
}

impl<'a> Row<'a> {
    fn write(&mut self, character: &'a [u8]) {
        self.cells.resize(self.cells.len().max(self.cursor + 1), BLANK);
        self.cells[self.cursor] = character;
        self.cursor += 1;
    }

    fn move_to(&mut self, column: usize) {
        (self.cursor, self.is_rewritten) = (column, true);
    }

    /// Carries out the control sequence `ESC [ parameter command`.
    /// Most, like colours, leave the text as it is.
    fn obey(&mut self, parameter: &[u8], command: u8) {
        let number: usize = str::from_utf8(parameter).ok().and_then(|text| text.parse().ok()).unwrap_or(0);
        match (command, number) {
            (b'K', 0) => self.cells.truncate(self.cursor),
            (b'K', 1) => self.cells.iter_mut().take(self.cursor + 1).for_each(|cell| *cell = BLANK),
            (b'K', 2) => self.cells.clear(),
            (b'G', column) => self.move_to(column.clamp(1, WIDEST) - 1),
            (b'D', columns) => self.move_to(self.cursor.saturating_sub(columns.max(1))),
            _ => {}
        }
    }
}

/// The text that `line` leaves on the screen.
pub(super) fn as_seen(line: &[u8]) -> Cow<'_, [u8]> {
    if !line.iter().any(|byte| [ESCAPE, BACKSPACE, b'\r'].contains(byte)) {
        return line.into();
    }
    let mut row = Row::default();
    let mut rest = line;
    while let [first, after @ ..] = rest {
        let mut length = 1;
        match (*first, after) {
            (b'\r', _) => row.move_to(0),
            (BACKSPACE, _) => row.move_to(row.cursor.saturating_sub(1)),
            (ESCAPE, [b'[', sequence @ ..]) => {
                // A control sequence ends with its first byte from `@` on.
                let Some(end) = sequence.iter().position(|&byte| byte >= b'@') else { break };
                row.obey(&sequence[..end], sequence[end]);
                length = end + 3;
            }
            (ESCAPE, _) => {}
            _ => {
                // The further bytes of a character in UTF-8 take no cell of their own.
                length += after.iter().take_while(|&byte| byte & 0xc0 == 0x80).count();
                row.write(&rest[..length]);
            }
        }
        rest = &rest[length..];
    }
    let text = row.cells.concat();
    if row.is_rewritten { text.trim_ascii_end().to_vec().into() } else { text.into() }
}

/// What was written from the last carriage return on, with its control sequences.
pub(super) fn last_written(line: &[u8]) -> &[u8] {
    &line[line.iter().rposition(|&byte| byte == b'\r').unwrap_or(0)..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_what_a_terminal_would_show() {
        for (written, seen) in [
            ("\r        \rdone", "done"),
            ("10%\r100%", "100%"),
            ("working\rdone", "doneing"),
            ("working\rdone\x1b[K", "done"),
            ("working\x1b[2K\x1b[1Gdone", "done"),
            ("abc\x1b[2D\x1b[1K", "  c"),
            ("━━━━\rdone", "done"),
            ("wait |\x08/\x08ok", "wait ok"),
            ("\x1b[32mspaces stay \x1b[0m", "spaces stay "),
        ] {
            assert_eq!(String::from_utf8_lossy(&as_seen(written.as_bytes())), seen, "{written:?}");
        }
    }
}

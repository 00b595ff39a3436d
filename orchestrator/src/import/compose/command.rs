//! What a service runs, and what its standard streams are.

use testbed_input::{Result, Yaml};

use crate::import::draft::{Draft, words};
use crate::import::keys::Unread;

pub(super) enum Program {
    /// The image's entry point, with the image's command.
    Images,
    /// The image's entry point, with these arguments.
    Arguments(Vec<String>),
    /// Neither of the image's, since an `entrypoint` takes the place of its command too.
    Whole(Vec<String>),
    Nothing,
}

pub(super) fn read(name: &str, keys: &mut Unread<'_>, draft: &mut Draft) -> Result<Program> {
    let [entry_point, command] = ["entrypoint", "command"].map(|key| {
        let written = keys.take(key)?;
        if let Some(sign) = written.as_text().and_then(shell_operator) {
            let difference = format!(
                "no shell reads its `{key}`, so `{sign}` and what follows are arguments, as in Compose 1; \
                 later versions drop them"
            );
            draft.note(name, difference);
        }
        Some(words(written))
    });
    Ok(match (entry_point.transpose()?, command.transpose()?) {
        (None, None) => Program::Images,
        (None, Some(arguments)) => Program::Arguments(arguments),
        (Some(entry_point), arguments) => match [entry_point, arguments.unwrap_or_default()].concat() {
            // To Docker, `entrypoint: [""]` is empty too.
            all if all.iter().all(String::is_empty) => Program::Nothing,
            all => Program::Whole(all.into_iter().skip_while(String::is_empty).collect()),
        },
    })
}

/// The first sign outside quotes at which a shell would end a command or redirect it.
fn shell_operator(line: &str) -> Option<char> {
    let mut quote = None;
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match (c, quote) {
            ('\\', None | Some('"')) => _ = chars.next(),
            ('"' | '\'', None) => quote = Some(c),
            (';' | '&' | '|' | '<' | '>', None) => return Some(c),
            _ => quote = quote.filter(|&open| open != c),
        }
    }
    None
}

/// A container has no terminal and an empty standard input, unless it asks for them.
pub(super) fn has_terminal(name: &str, keys: &mut Unread<'_>, draft: &mut Draft) -> Result<bool> {
    let [tty, stdin_open] = ["tty", "stdin_open"].map(|key| keys.take(key).map_or(Ok(false), Yaml::read));
    let (tty, stdin_open): (bool, bool) = (tty?, stdin_open?);
    if stdin_open && !tty {
        draft.note(name, "its output is a terminal, since that is what keeps its standard input open");
    }
    Ok(tty || stdin_open)
}

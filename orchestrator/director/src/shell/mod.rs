//! What a shell line means, as far as that can be told without running it.
//!
//! `/bin/sh` runs the line. But testbed wants to know beforehand whether its program exists, whether it needs
//! a shell at all, and which files it names.
//! Every such question is answered here, and where only a shell could tell, the answer says so.

mod lexer;
#[cfg(test)]
mod tests;

use self::lexer::{Part, Token, Word, is_name, tokens};
use crate::variables::{fill, lookup};

pub(crate) fn is_relative_path(program: &str) -> bool {
    program.contains('/')
        && program.starts_with(|c: char| c.is_alphanumeric() || c == '.' || c == '_')
        && !program.contains('=')
}

type Variables = [(String, String)];

/// What a shell runs by itself, so that no file need exist for it.
const BUILT_IN: [&str; 44] = [
    "!", ".", ":", "[", "alias", "bg", "break", "case", "cd", "command", "continue", "echo", "eval", "exec",
    "exit", "export", "false", "fg", "for", "getopts", "hash", "if", "jobs", "kill", "printf", "pwd", "read",
    "readonly", "return", "set", "shift", "test", "times", "trap", "true", "type", "ulimit", "umask",
    "unalias", "unset", "until", "wait", "while", "{",
];
/// How deep [`named_paths`] looks into lines within lines, as in `sh -c 'cat $(cat list)'`.
const DEEPEST: usize = 4;

pub struct ShellLine<'a> {
    line: &'a str,
    tokens: Vec<Token<'a>>,
}

impl<'a> ShellLine<'a> {
    pub fn new(line: &'a str) -> Self {
        Self { line, tokens: tokens(line) }
    }

    fn operators(&self) -> impl Iterator<Item = &'a str> {
        self.tokens
            .iter()
            .filter_map(|token| if let Token::Operator(operator) = token { Some(*operator) } else { None })
    }

    /// The word that the line starts with, unless it starts with something else, like a comment.
    fn first_word(&self) -> Option<&Word<'a>> {
        match self.tokens.first()? {
            Token::Word(word) if word.start == 0 => Some(word),
            _ => None,
        }
    }

    /// The words of the first command, without its redirections.
    /// A line that starts by defining a function has none.
    fn first_command(&self) -> Vec<&Word<'a>> {
        let mut words = Vec::new();
        let mut tokens = self.tokens.iter();
        while let Some(token) = tokens.next() {
            match token {
                Token::Word(word) => words.push(word),
                Token::Operator(operator) if is_redirection(operator) => {
                    tokens.next();
                }
                Token::Operator("(") => return Vec::new(),
                Token::Operator(_) => break,
            }
        }
        words
    }

    /// The first command's program and arguments, after any `NAME=value` and `exec`.
    fn invocation(&self) -> Vec<&Word<'a>> {
        let is_prefix = |word: &&Word<'_>| word.written == "exec" || word.assigned_name().is_some();
        self.first_command().into_iter().skip_while(is_prefix).collect()
    }

    /// Whether the line starts one program and does nothing more, so that its shell can become that program.
    pub fn is_one_program(&self) -> bool {
        let is_program = |word: &Word<'_>| {
            word.assigned_name().is_none()
                && word.fields(&[]).is_some_and(|name| !is_built_in(&name.concat()))
        };
        self.first_word().is_some_and(is_program) && self.operators().all(is_redirection)
    }

    /// Whether the line is nothing but words, with no second command and no redirection.
    pub fn is_only_words(&self) -> bool {
        self.operators().next().is_none()
    }

    /// Whether the line starts with a path like `./server`, which then counts from the scenario's folder.
    pub fn starts_with_relative_path(&self) -> bool {
        self.first_word().is_some_and(|word| is_relative_path(word.written) && !word.written.contains('('))
    }

    /// For a line like `~/bin/server --fast`, the program's path within the home, and the rest of the line.
    pub fn program_in_home(&self) -> Option<(String, &'a str)> {
        let word = self.first_word()?;
        let path = match word.written.starts_with("~/") {
            true => word.fields(&[])?.concat(),
            false if word.written.contains('~') => return None,
            false => word.fields(&[("HOME".to_owned(), "~".to_owned())])?.concat(),
        };
        Some((path.strip_prefix("~/")?.to_owned(), &self.line[word.written.len()..]))
    }

    /// The first command's program and arguments as the program will get them,
    /// with `None` for a word that only a shell can tell.
    pub fn words(&self, variables: &Variables) -> Vec<Option<String>> {
        let fields = |word: &Word<'_>| match word.fields(variables) {
            Some(fields) => fields.into_iter().map(Some).collect(),
            None => vec![None],
        };
        self.invocation().into_iter().flat_map(fields).collect()
    }

    /// Whether the line is sure to fail unless the first of its [`words`](Self::words) is a program that the
    /// node's `PATH` or the scenario's folder has.
    pub fn needs_its_program(&self, variables: &Variables) -> bool {
        let Some(Some(program)) = self.words(variables).into_iter().next() else { return false };
        let is_pattern = program.contains(['*', '?', '[']) || program.starts_with('~');
        // Anywhere but at the start, a relative path counts from the node's folder,
        // which is yet to be filled.
        let is_in_node =
            program.contains('/') && !program.starts_with('/') && !self.starts_with_relative_path();
        let sets_path = self.first_command().iter().any(|word| word.assigned_name() == Some("PATH"));
        let has_way_out = self.operators().any(|operator| operator == "||");
        !(is_built_in(&program) || is_pattern || is_in_node || sets_path || has_way_out)
    }
}

fn is_redirection(operator: &str) -> bool {
    operator.starts_with(['<', '>'])
}

fn is_built_in(program: &str) -> bool {
    BUILT_IN.contains(&program)
}

impl Word<'_> {
    /// The `NAME` of `NAME=value`.
    fn assigned_name(&self) -> Option<&str> {
        self.written.split_once('=').map(|(name, _)| name).filter(|name| is_name(name))
    }

    /// What the word becomes, if `variables` are enough to tell.
    /// A variable without quotes is split at its spaces.
    fn fields(&self, variables: &Variables) -> Option<Vec<String>> {
        let mut fields = Vec::new();
        let mut field = None::<String>;
        for part in &self.parts {
            match *part {
                Part::Text(text) => field.get_or_insert_default().push_str(text),
                Part::Variable { name, is_quoted } => {
                    for character in lookup(variables, name)?.chars() {
                        if !is_quoted && " \t\n".contains(character) {
                            fields.extend(field.take());
                        } else {
                            field.get_or_insert_default().push(character);
                        }
                    }
                }
                Part::Computed(_) => return None,
            }
        }
        fields.extend(field);
        Some(fields)
    }

    /// The word without its quotes and unsplit, with the variables that are known filled in.
    fn text(&self, variables: &Variables) -> String {
        let text = |part: &Part<'_>| match *part {
            Part::Text(text) => text.to_owned(),
            Part::Variable { name, .. } => {
                lookup(variables, name).map_or_else(|| format!("${name}"), str::to_owned)
            }
            Part::Computed(_) => "$".to_owned(),
        };
        self.parts.iter().map(text).collect()
    }
}

/// Each part of `text` that may be the path of a file to read, be `text` a shell line, one argument or a
/// variable's value.
///
/// It errs on the side of too many: `--config=a.toml` gives `--config` too.
/// What a shell would only write to is left out.
pub fn named_paths(text: &str, variables: &Variables) -> Vec<String> {
    let mut found = vec![fill(text, variables)];
    gather_paths(text, variables, DEEPEST, &mut found);
    found
}

fn gather_paths(text: &str, variables: &Variables, depth: usize, found: &mut Vec<String>) {
    let mut tokens = tokens(text).into_iter();
    while let Some(token) = tokens.next() {
        match token {
            Token::Operator(operator) if operator.starts_with('>') => {
                tokens.next();
            }
            Token::Operator(_) => {}
            Token::Word(word) => {
                let plain = word.text(variables);
                found.extend(plain.split(['=', ',', ':']).chain([&*plain]).map(str::to_owned));
                // A word can itself be a line, for another shell or for an interpreter.
                let computed = word
                    .parts
                    .iter()
                    .filter_map(|part| if let Part::Computed(inner) = part { Some(*inner) } else { None });
                for inner in computed.chain([&*plain]).filter(|inner| depth > 0 && *inner != word.written) {
                    gather_paths(inner, variables, depth - 1, found);
                }
            }
        }
    }
}

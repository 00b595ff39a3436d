//! Takes a shell line apart into words and operators, by POSIX's rules for quoting.
//!
//! It never fails. A quote that is left open runs to the end,
//! and the shell will complain of it when it gets the line.

const OPERATORS: [&str; 16] =
    ["&&", "||", ">>", "<<", ">&", "<&", ">|", "<>", ";", "&", "|", "(", ")", "<", ">", "\n"];

#[derive(Debug)]
pub(super) enum Token<'a> {
    Word(Word<'a>),
    Operator(&'a str),
}

#[derive(Debug)]
pub(super) struct Word<'a> {
    /// Where it starts in the line.
    pub start: usize,
    /// With its quotes.
    pub written: &'a str,
    pub parts: Vec<Part<'a>>,
}

#[derive(Debug)]
pub(super) enum Part<'a> {
    Text(&'a str),
    /// `$name` or `${name}`.
    Variable {
        name: &'a str,
        is_quoted: bool,
    },
    /// What only a shell can work out, like `$(date)` or `${name:-default}`,
    /// with the text inside its brackets.
    Computed(&'a str),
}

pub(super) fn is_name(text: &str) -> bool {
    !text.is_empty() && name_length(text) == text.len()
}

fn name_length(text: &str) -> usize {
    let length = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    if text.starts_with(|c: char| c.is_ascii_digit()) { 0 } else { length }
}

pub(super) fn tokens(line: &str) -> Vec<Token<'_>> {
    let mut lexer = Lexer { rest: line };
    let mut tokens = Vec::new();
    while !lexer.rest.is_empty() {
        if lexer.eat(" ") || lexer.eat("\t") || lexer.eat("\\\n") {
            continue;
        } else if lexer.rest.starts_with('#') {
            lexer.take(lexer.rest.find('\n').unwrap_or(lexer.rest.len()));
        } else if let Some(operator) = OPERATORS.into_iter().find(|operator| lexer.eat(operator)) {
            tokens.push(Token::Operator(operator));
        } else {
            let start = line.len() - lexer.rest.len();
            let parts = lexer.word();
            let written = &line[start..line.len() - lexer.rest.len()];
            // The 2 of `2>/dev/null` is no word.
            if !(lexer.rest.starts_with(['<', '>']) && written.bytes().all(|byte| byte.is_ascii_digit())) {
                tokens.push(Token::Word(Word { start, written, parts }));
            }
        }
    }
    tokens
}

struct Lexer<'a> {
    rest: &'a str,
}

impl<'a> Lexer<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn take_character(&mut self) -> &'a str {
        self.take(self.rest.chars().next().map_or(0, char::len_utf8))
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// The text before `end`, which is passed over.
    fn until(&mut self, end: char) -> &'a str {
        let (text, rest) = self.rest.split_once(end).unwrap_or((self.rest, ""));
        self.rest = rest;
        text
    }

    /// Takes the text up to a closing bracket. Brackets and quotes on the way are taken in pairs.
    fn until_closed(&mut self, open: &str, close: &str) -> &'a str {
        let (whole, mut depth) = (self.rest, 1);
        while !self.rest.is_empty() {
            match self.take_character() {
                "\\" => {
                    self.take_character();
                }
                "'" => {
                    self.until('\'');
                }
                "\"" => {
                    self.until('"');
                }
                bracket if bracket == open => depth += 1,
                bracket if bracket == close && depth > 1 => depth -= 1,
                bracket if bracket == close => return &whole[..whole.len() - self.rest.len() - 1],
                _ => {}
            }
        }
        whole
    }

    fn word(&mut self) -> Vec<Part<'a>> {
        let mut parts = Vec::new();
        let mut is_quoted = false;
        while self.rest.starts_with(|next| is_quoted || !" \t\n;&|()<>".contains(next)) {
            let part = match self.take_character() {
                "\"" => {
                    is_quoted = !is_quoted;
                    Part::Text("")
                }
                "'" if !is_quoted => Part::Text(self.until('\'')),
                "\\" if self.eat("\n") => continue,
                "\\" if !is_quoted || self.rest.starts_with(['$', '`', '"', '\\']) => {
                    Part::Text(self.take_character())
                }
                "`" => Part::Computed(self.until('`')),
                "$" => self.after_dollar(is_quoted),
                character => Part::Text(character),
            };
            parts.push(part);
        }
        parts
    }

    fn after_dollar(&mut self, is_quoted: bool) -> Part<'a> {
        if self.eat("(") {
            Part::Computed(self.until_closed("(", ")"))
        } else if self.eat("{") {
            let name = self.until_closed("{", "}");
            if is_name(name) { Part::Variable { name, is_quoted } } else { Part::Computed(name) }
        } else if let length @ 1.. = name_length(self.rest) {
            Part::Variable { name: self.take(length), is_quoted }
        } else if self.rest.starts_with(|next: char| next.is_ascii_digit() || "$?!#@*-".contains(next)) {
            Part::Computed(self.take(1))
        } else {
            Part::Text("$")
        }
    }
}

//! A command for a node to run, as the scenario has it.

use std::fmt;

use testbed_input::{FromYaml, Place, Result, Value, Yaml};

#[derive(Clone, Debug)]
pub struct Command {
    pub words: Words,
    pub place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Words {
    Shell(String),
    /// Never empty.
    Arguments(Vec<String>),
    /// The entry point of the group's image, with these arguments or else the image's own.
    EntryPoint(Option<Vec<String>>),
    /// The image's entry point, with arguments that are yet to be split.
    EntryPointWithLine(String),
}

impl PartialEq for Command {
    fn eq(&self, other: &Self) -> bool {
        self.words == other.words
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.words {
            Words::Shell(line) => f.write_str(line),
            Words::Arguments(arguments) => f.write_str(&arguments.join(" ")),
            Words::EntryPointWithLine(line) => write!(f, "the image's entry point, with {line}"),
            Words::EntryPoint(None) => f.write_str("the image's command"),
            Words::EntryPoint(Some(arguments)) => {
                write!(f, "the image's entry point, with {}", arguments.join(" "))
            }
        }
    }
}

impl FromYaml for Command {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let words = match &yaml.value {
            Value::Text(line) if !line.trim().is_empty() => Words::Shell(line.trim().to_owned()),
            Value::List(arguments) if !arguments.is_empty() => Words::Arguments(yaml.read()?),
            _ => {
                return Err(yaml
                    .problem("`run` takes a shell line or a list of arguments")
                    .help("put a line that has `: ` in it in quotes"));
            }
        };
        Ok(Self { words, place: yaml.place.clone() })
    }
}

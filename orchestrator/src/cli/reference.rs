//! The pages of the manual that are written from the code.

use std::path::Path;

use clap::builder::StyledStr;
use clap::{Arg, Command};
use testbed_host::Step;
use testbed_model::scenario::keys::SCENARIO;

use super::{SUCCESS, Status};
use crate::study::STUDY;

const KEYS_INTRODUCTION: &str = "# Reference

Every key of the scenario file, and then of the study file. `testbed schema --markdown` prints this
page from the parser's own tables, and a test keeps it current. [Scenarios](scenarios.md) and
[Studies](studies.md) explain how the parts fit together.
";

const COMMANDS_INTRODUCTION: &str = "# Commands

Every command and flag. `testbed COMMAND --help` prints the same in a terminal. This page is written from the code, and a test keeps it current.
Results go to standard output, and progress and errors go to standard error.
";

pub(super) fn write_pages(folder: &Path, testbed: &Command) -> Status {
    for (name, page) in [("reference.md", keys_page()), ("commands.md", commands_page(testbed))] {
        let path = folder.join(name);
        std::fs::write(&path, page).step(format_args!("write {}", path.display()))?;
    }
    Ok(SUCCESS)
}

pub(super) fn keys_page() -> String {
    format!("{KEYS_INTRODUCTION}{}{}", SCENARIO.markdown(), STUDY.markdown())
}

fn commands_page(testbed: &Command) -> String {
    // Building a command gives it its full name, its usage, and the global flags.
    let mut testbed = testbed.clone().disable_help_subcommand(true);
    testbed.build();
    let mut page = COMMANDS_INTRODUCTION.to_owned();
    write_command(&mut page, &testbed, true);
    page
}

fn full_name(command: &Command) -> &str {
    command.get_bin_name().unwrap_or(command.get_name())
}

/// Adds the section of this command, and those of its subcommands.
fn write_command(page: &mut String, command: &Command, is_top: bool) {
    *page += &format!("\n## `{}`\n", full_name(command));
    let about = command.get_long_about().or(command.get_about());
    page.extend(about.map(|about| format!("\n{}.\n", about.to_string().trim_end_matches('.'))));
    let usage = command.clone().render_usage().to_string();
    *page += "\n";
    page.extend(usage.trim_start_matches("Usage:").lines().map(|line| format!("    {}\n", line.trim())));

    let is_everywhere = |argument: &Arg| argument.is_global_set() || argument.get_id() == "help";
    let is_shown = |argument: &&Arg| !argument.is_hide_set() && (is_top || !is_everywhere(argument));
    let arguments = command.get_arguments().filter(is_shown);
    write_table(page, "Argument | Meaning", arguments.map(argument_row).collect());

    let subcommands = || command.get_subcommands().filter(|command| !command.is_hide_set());
    write_table(page, "Command | Does", subcommands().map(subcommand_row).collect());
    let notes = command.get_after_long_help().or(command.get_after_help());
    page.extend(notes.map(|notes| format!("\n```text\n{}\n```\n", notes.to_string().trim())));
    for command in subcommands() {
        write_command(page, command, false);
    }
}

fn write_table(page: &mut String, header: &str, rows: Vec<[String; 2]>) {
    if !rows.is_empty() {
        *page += &format!("\n| {header} |\n|---|---|\n");
        for row in rows {
            *page += &format!("| {} |\n", row.map(|cell| cell.replace('|', "\\|")).join(" | "));
        }
    }
}

fn one_line(help: Option<&StyledStr>) -> String {
    let help = help.map(ToString::to_string).unwrap_or_default();
    Vec::from_iter(help.split_whitespace()).join(" ").trim_end_matches('.').to_owned()
}

fn subcommand_row(command: &Command) -> [String; 2] {
    let link = format!("[`{}`](#{})", command.get_name(), full_name(command).replace(' ', "-"));
    [link, one_line(command.get_about())]
}

fn argument_row(argument: &Arg) -> [String; 2] {
    let short = argument.get_short().map(|short| format!("`-{short}`, ")).unwrap_or_default();
    let mut sentences = vec![one_line(argument.get_long_help().or(argument.get_help()))];
    if argument.get_action().takes_values() {
        let values = argument.get_possible_values();
        let values = values.iter().filter(|value| !value.is_hide_set());
        let values = Vec::from_iter(values.map(|value| format!("`{}`", value.get_name())));
        sentences.extend((!values.is_empty()).then(|| format!("One of {}", values.join(", "))));
        let defaults = argument.get_default_values().iter();
        sentences.extend(defaults.map(|default| format!("The default is `{}`", default.display())));
    }
    sentences
        .extend(argument.get_env().map(|name| format!("The variable `{}` also sets it", name.display())));
    if argument.is_global_set() {
        sentences.push("Every command takes it".to_owned());
    }
    [format!("{short}`{argument}`"), sentences.join(". ")]
}

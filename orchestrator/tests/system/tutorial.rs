//! docs/tutorial.md, followed to the letter.

use std::path::Path;
use std::process::Command;

use crate::support::{Lab, Said, repository};

/// A block that follows "Save this as `NAME`:" is that file. One in `sh` is run, and must succeed.
#[test]
fn the_tutorials_commands_work() {
    let (lab, page) = (Lab::new(), std::fs::read_to_string(repository().join("docs/tutorial.md")).unwrap());
    let programs = Path::new(env!("CARGO_BIN_EXE_testbed")).parent().unwrap().display();
    let (parts, mut printed): (Vec<_>, _) = (page.split("```").collect(), String::new());
    for [prose, block] in parts.as_chunks().0 {
        let (language, text) = block.split_once('\n').unwrap();
        if let Some((_, name)) =
            prose.trim_end().strip_suffix("`:").and_then(|prose| prose.rsplit_once("as `"))
        {
            lab.write(name, text);
        } else if language == "sh" {
            let mut shell = Command::new("sh");
            shell
                .args(["-ec", text])
                .current_dir(lab.path(""))
                .env_remove("GITHUB_STEP_SUMMARY")
                .env_remove("SUDO_UID");
            shell.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
            printed += &Said::from(shell.output().unwrap()).expect(0, &[]).out;
        }
    }
    assert!(printed.contains("100% (20 of 20)") && printed.contains("the gate is shut"), "{printed}");
    assert!(lab.path("gate/junit.xml").exists());
}

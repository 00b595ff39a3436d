use super::*;

fn variables() -> Vec<(String, String)> {
    let all = [("TESTBED_DIR", "/my dir"), ("peer", "python3 v2.py"), ("empty", "")];
    all.map(|(name, value)| (name.into(), value.into())).into()
}

#[test]
fn words_are_those_that_a_real_shell_passes() {
    for arguments in [
        r#"a 'b; c' "d | e" f\ g"#,
        r#"$peer "$peer" x${peer}y '$peer' \$peer"#,
        r#"$empty "$empty" '' a#b # comment"#,
        r#""a\"b" "c\d" 'e\' $ "$" é"#,
        "one \\\n two 2>/dev/null three </dev/null 4",
    ] {
        let line = format!("printf '%s\\0' {arguments}");
        let printed =
            std::process::Command::new("sh").args(["-c", &line]).envs(variables()).output().unwrap();
        let passed = str::from_utf8(&printed.stdout).unwrap().split_terminator('\0');
        let passed: Vec<_> = passed.map(|word| Some(word.to_owned())).collect();
        assert_eq!(ShellLine::new(&line).words(&variables())[2..], passed, "{line}");
    }
}

#[test]
fn what_only_a_shell_can_tell_is_not_guessed() {
    let words = ShellLine::new("A=$(b c) exec d $(e ')' f) `g h` ${i:-j k} $unset $$ l; m").words(&[]);
    assert_eq!(
        words,
        [Some("d"), None, None, None, None, None, Some("l")].map(|word| word.map(str::to_owned))
    );
}

#[test]
fn an_operator_counts_only_outside_quotes() {
    for line in ["server", "python3 -c 'a; b()'", "server >log 2>&1", "server --id $(hostname | cut -c1)"] {
        assert!(ShellLine::new(line).is_one_program(), "{line}");
    }
    for line in ["a; b", "a &", "a\nb", "(a)", "cd x", "'cd' x", "A=1 b", "$peer", "exec a", ">log a", "# a"]
    {
        assert!(!ShellLine::new(line).is_one_program(), "{line}");
    }
}

#[test]
fn a_program_is_needed_unless_the_line_can_do_without_it() {
    for line in ["server", "./server; echo", "A=1 exec server", "$peer", "server --or '||'", "2>log server"] {
        assert!(ShellLine::new(line).needs_its_program(&variables()), "{line}");
    }
    for line in
        ["server || true", "f () { :; }; f", "PATH=x server", "exec ./server", "$unset", "bin/*", "cd x"]
    {
        assert!(!ShellLine::new(line).needs_its_program(&variables()), "{line}");
    }
}

#[test]
fn a_program_in_the_home_is_known_however_that_is_written() {
    for line in ["~/bin/a; b", "$HOME/bin/a; b", "\"${HOME}\"/bin/a; b"] {
        assert_eq!(ShellLine::new(line).program_in_home(), Some(("bin/a".to_owned(), "; b")), "{line}");
    }
    assert_eq!(ShellLine::new("'~/bin/a'").program_in_home(), None);
}

#[test]
fn paths_are_found_wherever_a_shell_line_has_them() {
    let found = named_paths(
        r#"cd x&&./a --conf="$TESTBED_DIR"/b <c >>log; sh -c 'exec ${TESTBED_DIR}/d' | $peer $(cat "e f"); py -c 'open("/g")'"#,
        &variables(),
    );
    for path in ["./a", "/my dir/b", "c", "/my dir/d", "python3", "v2.py", "e f", "/g"] {
        assert!(found.iter().any(|word| word == path), "{path} is not in {found:?}");
    }
    assert!(!found.iter().any(|word| word == "log"));
}

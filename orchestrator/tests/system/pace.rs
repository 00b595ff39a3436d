//! When the virtual clock is held to the pace of real time, and that such a run says so.

use crate::support::Lab;

const HELD: &str = "held to the pace of real time";

#[test]
fn a_run_with_a_named_end_goes_at_full_speed() {
    let lab = Lab::new().with_kernel();
    let at_a_step = "nodes: { a: {} }
timeline: [{ at: 2m, name: last, exec: { node: a, run: 'true' } }]
stop: { after: last }";
    let on_completion = "nodes: { a: { run: sleep 120, complete: exit } }\nstop: { when: complete }";
    for running in [at_a_step, on_completion].map(|scenario| lab.start(scenario, &["--clock=virtual"])) {
        let run = running.finish().passed();
        assert!(run.figure("duration_s") >= 120.0 && run.figure("wall_s") < 100.0, "{}", run.said.out);
        assert!(!run.said.err.contains(HELD) && run.summary().get("paced").is_none());
    }
}

#[test]
fn a_paced_run_says_why_at_its_start_and_in_its_summary() {
    let lab = Lab::new().with_kernel();
    let asked =
        lab.up("guest: { pace: true }\nnodes: { a: {} }\nstop: { after: 100ms }", &["--clock=virtual"]);
    let endless = lab.start("nodes: { a: { run: sleep 999 } }", &["--clock=virtual"]);
    endless.wait_for("start", 1);
    lab.testbed(&["down", "--run", endless.results.folder.to_str().unwrap()]).expect(0, &[]);
    for (run, name, cause) in [
        (asked, "asked", "as `guest.pace` asks"),
        (endless.finish(), "no_stop", "since the scenario has no `stop`"),
    ] {
        let remark = format!("{HELD}, {cause}");
        assert!(run.said.err.contains(&remark) && run.said.out.contains(&remark), "{:?}", run.said);
        assert_eq!(run.summary()["paced"], name);
    }
}

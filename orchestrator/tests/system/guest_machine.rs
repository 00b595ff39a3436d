//! The guest has the limits, the network tools and the facts of a server.

use crate::support::{Lab, is_installed, skip_without};

#[test]
fn limits_are_a_servers() {
    let lab = Lab::new().without_root().with_kernel();
    lab.write(
        "many.py",
        "import ctypes, os, resource, socket
resource.setrlimit(resource.RLIMIT_NOFILE, (100_000, 100_000))
sockets = [socket.socket() for _ in range(10_000)]
watchers = [ctypes.CDLL(None).inotify_init() for _ in range(300)]
terminals = [os.open('/dev/ptmx', os.O_RDWR | os.O_NOCTTY) for _ in range(4200)]
print(min(watchers) > 0)",
    );
    assert_eq!(lab.run_exactly("python3 $TESTBED_DIR/many.py").log("a"), "True\n");
}

#[test]
fn programs_see_a_fixed_processor_unless_they_ask_for_the_hosts() {
    let lab = Lab::new().with_kernel();
    let log_with = |processor: &str| {
        let node = "{ run: 'cat /proc/cpuinfo; /lib64/ld-linux-x86-64.so.2 --help | grep x86-64-v', \
            complete: exit }";
        let scenario = format!(
            "guest: {{ processor: {processor} }}\nnodes: {{ a: {node} }}\nstop: {{ when: complete }}"
        );
        lab.up(&scenario, &["--clock=virtual"]).passed().log("a")
    };
    let field = |text: &str, name: &str| {
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned()).unwrap()
    };
    let fixed = log_with("fixed");
    let shown = log_with("host");
    let host = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    for name in ["vendor_id", "cpu family", "model", "model name", "stepping"] {
        assert_eq!(field(&shown, name), field(&host, name), "{name}");
    }
    let fields = ["model name", "cpu MHz", "cpu cores"].map(|name| field(&fixed, name));
    assert_eq!(fields, ["testbed virtual processor", "1000.000", "1"]);
    // The C library asks the processor itself, which only some hosts can trap.
    if field(&host, "flags").contains("cpuid_fault") {
        assert!(fixed.contains("x86-64-v2 (supported") && !fixed.contains("x86-64-v4 (supported"), "{fixed}");
    }
}

#[test]
fn a_privileged_node_has_firewalls_tunnels_and_queue_disciplines() {
    if !is_installed("/usr/sbin/iptables") || !is_installed("/usr/sbin/nft") {
        skip_without!("iptables and nftables");
    }
    let scenario = "nodes:
  other: {}
  guarded:
    privileged: true
    complete: exit
    run: |
      set -ex; PATH=$PATH:/usr/sbin
      reaches() { ping -nq -c 1 -W 1 other; }
      for tables in iptables-nft iptables-legacy; do
        $tables -t nat -A POSTROUTING -o tunnel -j MASQUERADE
        $tables -A OUTPUT -d other -m conntrack --ctstate NEW -j REJECT; if reaches; then exit 1; fi
        $tables -F; reaches
      done
      nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }; add rule inet t in icmp type echo-reply drop'
      if reaches; then exit 1; fi
      nft flush ruleset; reaches
      ip link add switch type bridge
      ip link add tunnel master switch type vxlan id 1 dstport 4789
      ip link add private type wireguard
      for discipline in 'tbf rate 1mbit burst 9k limit 9k' prio sfq codel fq_codel; do
        tc qdisc replace dev switch root $discipline
      done
      tc qdisc add dev eth0 ingress
      tc filter add dev eth0 ingress u32 match u32 0 0 action drop
      if reaches; then exit 1; fi
stop: { when: complete, timeout: 1m }";
    Lab::new().with_kernel().up(scenario, &["--clock=virtual"]).passed();
}

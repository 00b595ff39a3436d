//! NATs, as programs that must get through them see them.

use crate::support::Lab;

/// Two peers learn each other's public address from a meeting point, and then send to it at once.
const PUNCH: &str = r#"
import json, os, socket, sys, time
s = socket.socket(type=socket.SOCK_DGRAM)
if sys.argv[1] == "meet":
    s.bind(("", 3000))
    pairs = {}
    while True:
        pair, address = s.recvfrom(99)
        pairs.setdefault(pair, []).append(address)
        if len(pairs[pair]) == 2:
            for one, other in pairs[pair], pairs[pair][::-1]:
                s.sendto(json.dumps(other).encode(), one)
s.sendto(os.environ["TESTBED_GROUP"].encode(), ("meeting", 3000))
peer, has_heard = tuple(json.loads(s.recv(99))), False
for _ in range(20):
    s.sendto(b"hello", peer)
    time.sleep(0.1)
    try:
        has_heard |= s.recv(99, socket.MSG_DONTWAIT) == b"hello"
    except BlockingIOError:
        pass
print("through" if has_heard else "blocked")
"#;

#[test]
fn holes_can_be_punched_between_cones_and_not_between_symmetric_nats() {
    let lab = Lab::new();
    lab.write("punch.py", PUNCH);
    let kinds = ["full-cone", "restricted", "port-restricted", "firewall", "symmetric"];
    let pair = |kind| {
        format!(
            "  {kind}: {{ count: 2, nat: {kind}, link: {{ delay: 10ms }}, after: [meeting], run: python3 \
             $TESTBED_DIR/punch.py peer, complete: exit }}\n"
        )
    };
    let run = lab.pass(&format!(
        "stop: {{ when: complete, timeout: 60s }}
nodes:
  meeting: {{ run: python3 $TESTBED_DIR/punch.py meet, ready: {{ port: 3000 }} }}\n{}",
        kinds.map(pair).concat()
    ));
    for kind in kinds {
        let expected = if kind == "symmetric" { "blocked\n" } else { "through\n" };
        assert_eq!([1, 2].map(|number| run.log(&format!("{kind}-{number}"))), [expected; 2], "{kind}");
    }
    assert!(run.figure("drops.filtered") >= 39.0);
}

#[test]
fn a_real_stun_client_sees_the_mapping_and_filtering_that_were_configured() {
    let kinds = [
        ("full-cone", "Endpoint Independent", "Endpoint Independent"),
        ("restricted", "Endpoint Independent", "Address Dependent"),
        ("port-restricted", "Endpoint Independent", "Address and Port Dependent"),
        ("symmetric", "Address and Port Dependent", "Address and Port Dependent"),
    ];
    let client = |(kind, ..): (&str, _, _)| {
        format!(
            "  {kind}: {{ nat: {kind}, after: [stun], run: sleep 1; turnutils_natdiscovery -m -f $SERVER, \
             env: {{ SERVER: 10.0.0.1 }}, complete: exit }}\n"
        )
    };
    let run = Lab::new().pass(&format!(
        "stop: {{ when: complete, timeout: 100s }}
nodes:
  stun:
    addresses: 2
    run: set -- $TESTBED_ADDRS; exec turnserver -n --stun-only --no-cli --no-tls --no-dtls --no-tcp -L $1 -L $2 --log-file stdout --pidfile pid --db db
    ready: {{ port: 3479 }}\n{}",
        kinds.map(client).concat()
    ));
    for (kind, mapping, filtering) in kinds {
        let log = run.log(kind);
        assert!(
            log.contains(&format!("NAT with {mapping} Mapping"))
                && log.contains(&format!("NAT with {filtering} Filtering")),
            "{kind}: {log}"
        );
    }
}

#[test]
fn tcp_ping_fragments_and_icmp_errors_pass_a_shared_nat() {
    let run = Lab::new().pass(
        "nodes:
  server: { count: 2, run: iperf3 -s, ready: { port: 5201 } }
  home:
    count: 2
    nat: { type: port-restricted, shared: true, forward: { 8000: 5201 } }
    after: [server]
    run: ping -c1 -s 4000 server-1 && traceroute -q1 -N1 server-1 && iperf3 -c server-$TESTBED_NUMBER -n 1M && iperf3 -s -1
    ready: { port: 5201 }
    complete: exit
  visitor: { after: [home], run: 'iperf3 -c home-1 -p 8000 -n 1M && iperf3 -c home-2 -p 8001 -n 1M && ! ping -c1 -W1 home-1', complete: exit }
stop: { when: complete, timeout: 60s }",
    );
    let log = run.log("home-2");
    assert!(
        log.contains("1  router.router") && log.contains("2  server-1") && log.contains("local 172.16.0.4"),
        "{log}"
    );
    assert_eq!(run.table("nodes.csv")[3]["address"], "10.0.0.3");
    assert_eq!(run.figure("drops.filtered"), 1.0);
}

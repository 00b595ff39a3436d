"""Runs an unmodified libtorrent as a testbed node, or a tracker for such nodes.

    bittorrent.py tracker
    bittorrent.py leech SIZE
    bittorrent.py seed SIZE
"""

import http.server
import json
import os
import random
import re
import socket
import sys
import time
import urllib.parse

import libtorrent

# The smallest that libtorrent allows, which suits a small file best.
PIECE = 16 * 1024
SETTINGS = {
    # Nothing but the tracker finds peers, and they use plain TCP as CREW does.
    "enable_dht": False,
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    "out_enc_policy": libtorrent.enc_policy.disabled,
    "listen_interfaces": "eth0:6881",
    # The defaults are for downloads that take many minutes.
    "tick_interval": 100,
    "unchoke_interval": 3,
    "optimistic_unchoke_interval": 6,
    "unchoke_slots_limit": int(os.environ.get("slots", "4")),
    "min_reconnect_time": 2,
    # With so few pieces, the five that every peer may fetch while choked would undo choking.
    "allowed_fast_set_size": 0,
    "alert_mask": libtorrent.alert.category_t.status_notification,
}


def say(**event):
    print(json.dumps(event), flush=True)


class Tracker(http.server.BaseHTTPRequestHandler):
    peers = set()

    def do_GET(self):
        query = urllib.parse.parse_qs(self.path.partition("?")[2])
        port = int(query["port"][0]).to_bytes(2, "big")
        caller = socket.inet_aton(self.client_address[0]) + port
        others = sorted(self.peers - {caller})
        self.peers.add(caller)
        count = min(len(others), int(os.environ.get("peers", "30")))
        chosen = b"".join(random.sample(others, count))
        body = libtorrent.bencode({"interval": 1800, "peers": chosen})
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def torrent_of(size):
    """Every node has the metadata beforehand, as in the CREW paper."""
    with open("content", "wb") as file:
        file.write(random.Random(1).randbytes(size))
    files = libtorrent.file_storage()
    files.add_file("content", size)
    only_v1 = libtorrent.create_torrent.v1_only
    torrent = libtorrent.create_torrent(files, PIECE, only_v1)
    torrent.add_tracker("http://tracker:6969/announce")
    libtorrent.set_piece_hashes(torrent, ".")
    return libtorrent.torrent_info(torrent.generate())


def run_peer(is_seed, size):
    info = torrent_of(size)
    if not is_seed:
        os.remove("content")
    session = libtorrent.session(SETTINGS)
    # libtorrent takes peers on a private network for local, and never chokes them.
    everyone = libtorrent.ip_filter()
    everyone.add_rule("0.0.0.0", "255.255.255.255", 1 << session.global_peer_class_id)
    session.set_peer_class_filter(everyone)
    torrent = session.add_torrent({"ti": info, "save_path": "."})

    # The clock starts with the seed's first connection, as CREW's does with its first message.
    while torrent.status().num_peers == 0:
        time.sleep(0.01 if is_seed else 0.2)
    if is_seed:
        say(event="publish", id="content", bytes=size)
    else:
        say(event="ready")
    while True:
        session.wait_for_alert(10_000)
        for alert in session.pop_alerts():
            if isinstance(alert, libtorrent.torrent_finished_alert) and not is_seed:
                say(event="deliver", id="content")


def main(role, size="0KiB"):
    if role == "tracker":
        http.server.ThreadingHTTPServer.request_queue_size = 1024
        http.server.ThreadingHTTPServer(("", 6969), Tracker).serve_forever()
    kibibytes = re.fullmatch(r"(\d+)KiB", size)
    if not kibibytes:
        sys.exit(f"give the size in KiB, not as {size}")
    run_peer(role == "seed", int(kibibytes[1]) * 1024)


if __name__ == "__main__":
    main(*sys.argv[1:])

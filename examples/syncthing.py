"""The set-up of syncthing.yaml: makes this device's key, waits for the others' ids, and writes its configuration."""

import os
import subprocess
import time
from pathlib import Path

DEVICES = ["device-1", "device-2", "device-3"]
shared = Path(os.environ["TESTBED_SHARED"])

subprocess.run(["syncthing", "generate", "--home", "config"], check=True)
own = subprocess.check_output(["syncthing", "serve", "--home", "config", "--device-id"], text=True)
Path("id").write_text(own.strip())
Path("id").rename(shared / os.environ["TESTBED_NODE"])
while not all((shared / name).exists() for name in DEVICES):
    time.sleep(0.1)

ids = {name: (shared / name).read_text() for name in DEVICES}
members = "".join(f'<device id="{key}"/>' for key in ids.values())
devices = "".join(f'<device id="{key}"><address>tcp://{name}:22000</address></device>' for name, key in ids.items())
Path("folder/.stfolder").mkdir(parents=True)
Path("config/config.xml").write_text(f"""<configuration version="35">
  <folder id="test" path="{Path.cwd()}/folder" rescanIntervalS="5">{members}</folder>
  {devices}
  <gui enabled="false"/>
  <options>
    <listenAddress>tcp://0.0.0.0:22000</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <relaysEnabled>false</relaysEnabled>
    <natEnabled>false</natEnabled>
    <crashReportingEnabled>false</crashReportingEnabled>
    <urAccepted>-1</urAccepted>
    <reconnectionIntervalS>5</reconnectionIntervalS>
  </options>
</configuration>""")

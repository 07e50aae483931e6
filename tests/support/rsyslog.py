"""A real rsyslog that takes UDP, TCP and TLS on loopback, and writes what it parsed as JSON."""

import json

from tests.support.openssl import make_authority
from tests.support.programs import free_port, which

_CONF = """
global(
  workDirectory="{folder}" maxMessageSize="2048"
  defaultNetstreamDriverCAFile="{folder}/ca.pem"
  defaultNetstreamDriverCertFile="{folder}/server.pem"
  defaultNetstreamDriverKeyFile="{folder}/server.key"
)
module(load="imudp")
module(load="imptcp")
module(load="imtcp" streamDriver.name="gtls" streamDriver.mode="1"
       streamDriver.authMode="x509/certvalid")
module(load="mmpstrucdata")
template(name="row" type="list") {{
  constant(value="{{")
  {properties}
  constant(value="\\"parsed\\":") property(name="$!") constant(value="}}\\n")
}}
ruleset(name="trail") {{
  action(type="mmpstrucdata" sd_name.lowercase="off")
  action(type="omfile" file="{folder}/rows.json" template="row")
}}
input(type="imudp" address="127.0.0.1" port="{udp}" ruleset="trail")
input(type="imptcp" address="127.0.0.1" port="{tcp}" ruleset="trail")
input(type="imtcp" address="127.0.0.1" port="{tls}" ruleset="trail")
*.* action(type="omfile" file="{folder}/own.log")
"""
_PROPERTIES = ("syslogfacility", "syslogseverity", "hostname", "app-name", "procid", "msgid", "msg")


class Rsyslog:
    """Over TLS it demands `client.pem`, and is known as `localhost` to `ca.pem`."""

    def __init__(self, programs, folder):
        self._programs, self.folder = programs, folder
        self.ports = {scheme: free_port() for scheme in ("udp", "tcp", "tls")}
        make_authority(folder)
        properties = [f'name="{name}"' for name in _PROPERTIES]
        properties.append('name="timereported" dateFormat="rfc3339"')
        listed = " ".join(f'property({p} format="jsonf") constant(value=",")' for p in properties)
        conf = _CONF.format(folder=folder, properties=listed, **self.ports)
        (folder / "rsyslog.conf").write_text(conf)

    def start(self):
        conf, pid = self.folder / "rsyslog.conf", self.folder / "rsyslog.pid"
        self.program = self._programs.start(which("rsyslogd"), "-n", "-f", conf, "-i", pid)
        for scheme in ("tcp", "tls"):
            self.program.wait_for_port(self.ports[scheme])
        return self

    def rows(self, app_name):
        path = self.folder / "rows.json"
        whole = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        return [row for row in map(json.loads, whole) if row["app-name"] == app_name]

    def wait_for_rows(self, app_name, count):
        self.program.wait_for(lambda: len(self.rows(app_name)) >= count, f"{count} rows")
        return self.rows(app_name)

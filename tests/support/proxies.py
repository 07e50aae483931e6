"""Real proxies on loopback, each set up so that it can reach nothing else.

Their folders must lie in `open_folder`, as they give up root. Name no host but `localhost` to them.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

from tests.support.programs import free_port, which

_SQUID_HELPERS = "/usr/lib/squid"
_REALM = "Staff, and guests"

# squid's user may be unable to run our Python, so its helper only passes lines to and fro.
_NTLM_RELAY = """#!/bin/bash
exec 3<>/dev/tcp/127.0.0.1/{port}
while read -r question; do echo "$question" >&3; read -r answer <&3; echo "$answer"; done
"""


def _opened(folder):
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o777)
    return folder


def _openssl(*args, text):
    return subprocess.check_output([which("openssl"), *args], input=text).decode().strip()


def _basic(_programs, folder, user, password):
    hashed = _openssl("passwd", "-apr1", "-stdin", text=password.encode())
    (folder / "basic").write_bytes(f"{user}:{hashed}\n".encode())
    return [
        f"auth_param basic program {_SQUID_HELPERS}/basic_ncsa_auth {folder}/basic",
        "auth_param basic casesensitive on",
    ]


def _digest(_programs, folder, user, password):
    hashed = hashlib.md5(f"{user}:{_REALM}:{password}".encode()).hexdigest()
    (folder / "digest").write_bytes(f"{user}:{_REALM}:{hashed}\n".encode())
    return [
        f"auth_param digest program {_SQUID_HELPERS}/digest_file_auth -c {folder}/digest",
        f"auth_param digest realm {_REALM}",
    ]


def _ntlm(programs, folder, user, password):
    port = free_port()
    hashed = _openssl("md4", "-r", "-provider", "legacy", text=password.encode("utf-16-le"))[:32]
    (folder / "ntlm").write_bytes(f"{user}:1:{'0' * 32}:{hashed}:[U]:LCT-0\n".encode())
    programs.start(
        *(sys.executable, "-P", Path(__file__).with_name("ntlm_checker.py"), port),
        env=os.environ | {"NTLM_USER_FILE": str(folder / "ntlm")},
    ).wait_for_port(port)
    relay = folder / "relay"
    relay.write_text(_NTLM_RELAY.format(port=port))
    relay.chmod(0o755)
    return [f"auth_param ntlm program {relay}"]


class Squid:
    """With a `user`, it demands one of `logins`. `tls` is a PEM file with key and certificate."""

    def __init__(
        self, programs, folder, *, user=None, password=None, logins=("basic",), tls=None, rules=()
    ):
        self.port = free_port()
        self.access_log = _opened(folder) / "access.log"
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        listen = f"127.0.0.1:{self.port}"
        if tls:
            (folder / "tls.pem").write_bytes(tls.read_bytes())
        lines = [
            f"https_port {listen} tls-cert={folder}/tls.pem" if tls else f"http_port {listen}",
            "visible_hostname localhost",
            f"hosts_file {folder}/hosts",
            "dns_nameservers 127.0.0.1",
            "udp_incoming_address 127.0.0.1",
            "pinger_enable off",
            "pid_filename none",
            "netdb_filename none",
            "cache deny all",
            "cache_mem 0",
            "max_filedescriptors 256",
            f"cache_log {folder}/cache.log",
            f"access_log stdio:{self.access_log}",
            "acl loopback dstdomain -n localhost 127.0.0.1",
            "http_access deny !loopback",
        ]
        if user is not None:
            for login in logins:
                setup = {"basic": _basic, "digest": _digest, "ntlm": _ntlm}[login]
                lines += setup(programs, folder, user, password)
            lines += ["acl known proxy_auth REQUIRED", "http_access deny !known"]
        (folder / "squid.conf").write_text("\n".join([*lines, *rules, "http_access allow all", ""]))
        name = f"meterd{self.port}"
        self.program = programs.start(
            which("squid"), "-N", "-d1", "-n", name, "-f", folder / "squid.conf"
        )
        self.program.wait_for_port(self.port)
        # It has mapped these by now, and would leave them behind when it is killed.
        for segment in Path("/dev/shm").glob(f"{name}-*"):
            segment.unlink()


class Tinyproxy:
    def __init__(self, programs, folder, *, user=None, password=None):
        self.port = free_port()
        (_opened(folder) / "allowed").write_text("^localhost$\n^127\\.0\\.0\\.1$\n")
        lines = [
            f"Port {self.port}",
            "Listen 127.0.0.1",
            "Timeout 60",
            f'Filter "{folder}/allowed"',
            "FilterDefaultDeny Yes",
            *([f"BasicAuth {user} {password}"] if user else []),
        ]
        (folder / "tinyproxy.conf").write_text("\n".join(lines) + "\n")
        self.program = programs.start(which("tinyproxy"), "-d", "-c", folder / "tinyproxy.conf")
        self.program.wait_for_port(self.port)


class Dante:
    """SOCKS4 and SOCKS5, for clients whose address is in `clients`. It logs to its output."""

    def __init__(self, programs, folder, *, clients="127.0.0.0/8"):
        self.port = free_port()
        lines = [
            "logoutput: stderr",
            f"internal: 127.0.0.1 port = {self.port}",
            "external: 127.0.0.1",
            "clientmethod: none",
            "socksmethod: none",
            "client pass { from: 127.0.0.0/8 to: 127.0.0.0/8 }",
            f"socks pass {{ from: {clients} to: 127.0.0.0/8\n log: connect\n}}",
        ]
        (_opened(folder) / "danted.conf").write_text("\n".join(lines) + "\n")
        self.program = programs.start(
            *(which("danted"), "-f", folder / "danted.conf", "-p", folder / "pid"),
            env=os.environ | {"TMPDIR": str(folder)},
        )
        self.program.wait_for_port(self.port)


class Microsocks:
    """SOCKS5. It connects from `OWN_ADDRESS`, which leads nowhere but to loopback."""

    OWN_ADDRESS = "127.0.0.5"

    def __init__(self, programs, *, user=None, password=None):
        self.port = free_port()
        login = ("-u", user, "-P", password) if user else ()
        self.program = programs.start(
            which("microsocks"), "-i", "127.0.0.1", "-p", self.port, "-b", self.OWN_ADDRESS, *login
        )
        self.program.wait_for_port(self.port)

"""Real proxies on loopback, each set up so that it can reach and look up nothing else."""

import subprocess

from tests.support.programs import free_port, which

_SQUID_HELPERS = "/usr/lib/squid"


class Squid:
    """`folder` must lie in `open_folder`, as squid gives up root. It knows only `localhost`."""

    def __init__(self, programs, folder, *, user=None, password=None):
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o777)
        self.port = free_port()
        self.access_log = folder / "access.log"
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        lines = [
            f"http_port 127.0.0.1:{self.port}",
            "visible_hostname localhost",
            f"hosts_file {folder}/hosts",
            "dns_nameservers 127.0.0.1",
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
            hashed = subprocess.check_output(
                [which("openssl"), "passwd", "-apr1", "-stdin"], input=password.encode()
            )
            (folder / "users").write_bytes(user.encode() + b":" + hashed)
            lines += [
                f"auth_param basic program {_SQUID_HELPERS}/basic_ncsa_auth {folder}/users",
                "auth_param basic casesensitive on",
                "acl known proxy_auth REQUIRED",
                "http_access deny !known",
            ]
        (folder / "squid.conf").write_text("\n".join([*lines, "http_access allow all", ""]))
        self.program = programs.start(
            which("squid"), "-N", "-d1", "-n", f"meterd{self.port}", "-f", folder / "squid.conf"
        )
        self.program.wait_for_port(self.port)

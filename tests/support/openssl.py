"""Keys and signatures from `openssl`, to check ours against."""

import base64
import ssl
import subprocess

from tests.support.programs import which


def openssl(*args, given=b""):
    command = [which("openssl"), *map(str, args)]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def signed_by_openssl(content, key_file, digest="sha1"):
    signature = openssl("dgst", f"-{digest}", "-sign", key_file, given=content.encode())
    return f"{content}|{base64.b64encode(signature).decode()}"


def make_authority(folder):
    """`ca`, and `server` and `client` for `localhost`, each as a `.pem` and a `.key`."""

    def certify(name, *options):
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        files = ("-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem")
        openssl(*command.split(), *files, *options)

    folder.mkdir(exist_ok=True)
    certify("ca")
    for name in ("server", "client"):
        certify(
            *(name, "-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"),
            *("-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=DNS:localhost"),
        )
    return folder


def server_context(authority):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(authority / "server.pem", authority / "server.key")
    return context

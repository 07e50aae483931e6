"""Keys and signatures from `openssl`, to check ours against."""

import base64
import subprocess

from tests.support.programs import which


def openssl(*args, given=b""):
    command = [which("openssl"), *map(str, args)]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def signed_by_openssl(content, key_file, digest="sha1"):
    signature = openssl("dgst", f"-{digest}", "-sign", key_file, given=content.encode())
    return f"{content}|{base64.b64encode(signature).decode()}"

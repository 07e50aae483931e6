import contextlib
import socket
import ssl
import threading

import pytest

from meterd.base.tls import client_context
from tests.support.openssl import make_authority, openssl


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A root `ca`, an `issuing` authority under it, and `leaf` for localhost under that."""
    folder = make_authority(tmp_path_factory.mktemp("chain"))
    for name, by, extensions in (
        ("issuing", "ca", ["basicConstraints=critical,CA:TRUE"]),
        ("sibling", "ca", ["basicConstraints=critical,CA:TRUE"]),
        ("leaf", "issuing", ["basicConstraints=CA:FALSE", "subjectAltName=DNS:localhost"]),
    ):
        openssl(
            *f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name}".split(),
            *("-nodes", "-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"),
            *("-CA", folder / f"{by}.pem", "-CAkey", folder / f"{by}.key"),
            *(word for extension in extensions for word in ("-addext", extension)),
        )
    return folder


def shake_hands(chain, ca_file, host="localhost"):
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    server.load_cert_chain(chain / "leaf.pem", chain / "leaf.key")
    near, far = socket.socketpair()

    def serve():
        with contextlib.suppress(OSError), server.wrap_socket(far, server_side=True) as channel:
            channel.sendall(b"hello")

    threading.Thread(target=serve, daemon=True).start()
    context = client_context(chain / ca_file, with_system=True)
    with context.wrap_socket(near, server_hostname=host) as channel:
        return channel.recv(5)


def test_the_issuing_authority_is_enough_without_its_root(chain):
    assert shake_hands(chain, "issuing.pem") == b"hello"


@pytest.mark.parametrize(("ca_file", "host"), [("sibling.pem", "localhost"), ("issuing.pem", "x")])
def test_another_authority_of_that_root_or_another_name_is_still_refused(chain, ca_file, host):
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(chain, ca_file, host)

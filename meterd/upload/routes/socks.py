"""SOCKS 4, 4a and 5, through python-socks."""

import socket

from python_socks import ProxyConnectionError, ProxyError, ProxyType
from python_socks.async_.asyncio.v2 import Proxy as SocksClient

from meterd.base.text import printable
from meterd.errors import UploadError
from meterd.upload.routes.settings import Proxy
from meterd.upload.routes.tunnel import Stream

_MAX_LOGIN_BYTES = 255


class _Octets(str):
    """Text as UTF-8, one character to a byte, for a library that insists on encoding as ASCII."""

    @classmethod
    def of(cls, text: str) -> "_Octets":
        data = text.encode(errors="surrogateescape")
        if len(data) > _MAX_LOGIN_BYTES:
            raise UploadError("SOCKS allows 255 bytes each in <proxy_user> and <proxy_password>")
        return cls(data.decode("latin-1"))

    def encode(self, encoding: str = "", errors: str = "") -> bytes:
        return super().encode("latin-1")


async def open_socks(proxy: Proxy, host: str, port: int, source: str | None) -> Stream:
    """The proxy looks the host up, unless it speaks plain SOCKS4, which has only addresses."""
    client = SocksClient(
        ProxyType.SOCKS5 if proxy.scheme == "socks5" else ProxyType.SOCKS4,
        proxy.host,
        proxy.port,
        username=_Octets.of(proxy.user) if proxy.user else None,
        password=_Octets.of(proxy.password.value) if proxy.password else None,
        rdns=proxy.scheme != "socks4",
    )
    try:
        # The attempt as a whole has a deadline; the library's own would cut it to 60 s.
        stream = await client.connect(
            host, port, timeout=1e9, local_addr=(source, 0) if source else None
        )
    except ProxyConnectionError as error:
        raise (error.__cause__ or error) from None
    except socket.gaierror:
        raise UploadError(
            f"cannot look up {host}, which SOCKS4 leaves to us; use SOCKS4a or SOCKS5"
        ) from None
    except (ProxyError, UnicodeDecodeError) as error:
        mend = (
            "<proxy_user> and <proxy_password>"
            if "authentication" in str(error)
            else "<proxy_version>, and that it allows and can reach the receiver"
        )
        raise UploadError(f"SOCKS failed: {printable(str(error))}; check {mend}") from None
    return stream.reader, stream.writer

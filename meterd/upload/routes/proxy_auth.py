"""Logging in to an HTTP proxy, for one request. No I/O happens here.

Nothing is sent until the proxy asks. So a proxy that offers Digest or NTLM never sees the password
itself, and one that wants no login has no header of ours to pass on to the receiver.
"""

import base64
import hashlib
import logging
import re
import secrets
from collections.abc import Iterable
from typing import TYPE_CHECKING

from meterd.base.resources import require_extra
from meterd.base.text import printable
from meterd.errors import ConfigError, UploadError
from meterd.upload.routes.settings import Proxy

if TYPE_CHECKING:
    from spnego import ContextProxy

_DIGEST_HASHES = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}
_LIST_ITEM = re.compile(r'(?:"(?:\\.|[^"\\])*"|[^,"])+')
_NEW_CHALLENGE = re.compile(r"([\w-]+)(?:\s+(?![\s=])(.*))?", re.DOTALL)


class ProxyAuth:
    """The login to an HTTP proxy for one request, by Basic, Digest or NTLM.

    Send `headers()` with the request. While `is_demanded`, call `answer` and send it again.
    """

    def __init__(self, proxy: Proxy, method: str, target: str) -> None:
        self._user = proxy.user
        self._password = proxy.password.value if proxy.password else ""
        self._method = method
        self._target = target
        self._scheme: str | None = None
        self._header: str | None = None
        self._ntlm: ContextProxy | None = None
        self._renewed_nonce = False

    @property
    def is_opening_ntlm(self) -> bool:
        """The next request only fetches a challenge, which holds for its connection alone."""
        return self._ntlm is not None and not self._ntlm.complete

    def headers(self) -> dict[str, str]:
        return {"Proxy-Authorization": self._header} if self._header else {}

    def is_demanded(self, status: int) -> bool:
        # tinyproxy answers a wrong password with 401.
        return status == 407 or (status == 401 and self._header is not None)

    def answer(self, status: int, proxy_authenticate: Iterable[str]) -> None:
        """Prepares the next `headers()`, or raises UploadError if there is nothing more to try."""
        challenges = _challenges(proxy_authenticate)
        if self._user is None:
            raise UploadError(
                f"HTTP {status}, the proxy wants a login; "
                "give it an <http_proxy> with <proxy_user> and <proxy_password>",
                status=status,
            )
        tokens = [items[0] for scheme, items in challenges if scheme == "ntlm" and items]
        digest = _best_digest(challenges)
        if self._scheme is None:
            self._begin(self._user, {scheme for scheme, _ in challenges}, digest)
        elif self.is_opening_ntlm and tokens:
            self._step_ntlm(self._user, tokens[0])
        elif digest and digest.get("stale", "").lower() == "true" and not self._renewed_nonce:
            self._renewed_nonce = True
            self._header = self._digest(self._user, digest)
        else:
            raise UploadError(
                f"HTTP {status}, the proxy refused the {self._scheme} login; "
                "check <proxy_user> and <proxy_password>",
                status=status,
            )

    def _begin(self, user: str, offered: set[str], digest: dict[str, str] | None) -> None:
        if "ntlm" in offered and _can_use_ntlm(otherwise=bool(digest or "basic" in offered)):
            self._scheme = "NTLM"
            self._step_ntlm(user, None)
        elif digest:
            self._scheme, self._header = "Digest", self._digest(user, digest)
        elif "basic" in offered:
            pair = _octets(f"{user}:{self._password}")
            self._scheme, self._header = "Basic", "Basic " + base64.b64encode(pair).decode()
        else:
            raise UploadError(
                f"HTTP 407, the proxy offers no login that meterd can use "
                f"({printable(', '.join(sorted(offered))) or 'none at all'}); "
                "have it allow Basic, NTLM, or Digest with qop=auth",
                status=407,
            )

    def _step_ntlm(self, user: str, challenge: str | None) -> None:
        import spnego

        # At DEBUG it logs the tokens, from which a password can be guessed offline.
        logging.getLogger("spnego").setLevel(logging.INFO)
        try:
            self._ntlm = self._ntlm or spnego.client(
                user, self._password, protocol="ntlm", options=spnego.NegotiateOptions.use_ntlm
            )
            token = self._ntlm.step(base64.b64decode(challenge) if challenge else None)
        except Exception:  # Its parser fails on a damaged challenge with errors of any type.
            cause = "its challenge is malformed" if challenge else "set <proxy_password>"
            raise UploadError(f"cannot log in to the proxy by NTLM: {cause}", status=407) from None
        self._header = "NTLM " + base64.b64encode(token or b"").decode()

    def _digest(self, user: str, challenge: dict[str, str]) -> str:
        """RFC 7616. aiohttp's own Digest answers only a server's 401, not a proxy's 407."""
        algorithm = challenge.get("algorithm", "MD5")

        def hashed(*parts: str) -> str:
            name = _DIGEST_HASHES[algorithm.upper().removesuffix("-SESS")]
            return hashlib.new(name, _octets(":".join(parts)), usedforsecurity=False).hexdigest()

        realm, nonce, cnonce = challenge.get("realm", ""), challenge["nonce"], secrets.token_hex(16)
        identity = hashed(user, realm, self._password)
        if algorithm.upper().endswith("-SESS"):
            identity = hashed(identity, nonce, cnonce)
        quoted = {"username": user, "realm": realm, "nonce": nonce, "uri": self._target}
        bare = [f"algorithm={algorithm}"] if "algorithm" in challenge else []
        protection: tuple[str, ...] = ()
        if "qop" in challenge:
            protection = ("00000001", cnonce, "auth")
            quoted["cnonce"] = cnonce
            bare += ["qop=auth", "nc=00000001"]
        quoted["response"] = hashed(
            identity, nonce, *protection, hashed(self._method, self._target)
        )
        if "opaque" in challenge:
            quoted["opaque"] = challenge["opaque"]
        fields = [f"{name}={_quote(value)}" for name, value in quoted.items()]
        return "Digest " + ", ".join(fields + bare)


def _can_use_ntlm(*, otherwise: bool) -> bool:
    try:
        require_extra("proxy", "a proxy that demands NTLM")
    except ConfigError:
        if otherwise:
            return False
        raise
    return True


def _challenges(headers: Iterable[str]) -> list[tuple[str, list[str]]]:
    """Each scheme with its parameters. One header may hold several, with commas between all."""
    challenges: list[tuple[str, list[str]]] = []
    for header in headers:
        for item in map(str.strip, _LIST_ITEM.findall(header)):
            if found := _NEW_CHALLENGE.fullmatch(item):
                challenges.append((found[1].lower(), [found[2]] if found[2] else []))
            elif challenges:
                challenges[-1][1].append(item)
    return challenges


def _best_digest(challenges: list[tuple[str, list[str]]]) -> dict[str, str] | None:
    offers = [dict(map(_parameter, items)) for scheme, items in challenges if scheme == "digest"]
    for algorithm in _DIGEST_HASHES:
        for offer in offers:
            if (
                offer.get("algorithm", "MD5").upper().removesuffix("-SESS") == algorithm
                and "nonce" in offer
                and "auth" in offer.get("qop", "auth").replace(",", " ").split()
            ):
                return offer
    return None


def _parameter(item: str) -> tuple[str, str]:
    name, _, value = map(str.strip, item.partition("="))
    return name.lower(), re.sub(r"\\(.)", r"\1", value[1:-1]) if value[:1] == '"' else value


def _quote(value: str) -> str:
    if re.search("[\r\n\0]", value):
        raise UploadError("a line break cannot be part of a Digest login; check <proxy_user>")
    return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'


def _octets(text: str) -> bytes:
    """A secret from the environment may hold bytes that are not UTF-8."""
    return text.encode(errors="surrogateescape")

"""The calls that a site, or a relay, makes to a receiver.

Everything that leaves passes through `Client._call`, which is therefore the one place that shows
it on the logger `meterd.external`.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.errors import FormatError, UploadError
from meterd.formats.envelope import Call, Envelope, Keys
from meterd.formats.keys import Crypto, PrivateKey, ReceiverKeys
from meterd.formats.licence import Licence
from meterd.formats.messages import (
    Holdings,
    HoldingsAnswer,
    HoldingsQuery,
    Validation,
    encode_holdings,
    join_lines,
    split_lines,
)
from meterd.formats.receipt import Receipt, batch_digest
from meterd.upload.transport import Reply, Transport

if TYPE_CHECKING:
    from meterd.formats.invitation import Confirmation, Invitation

external = logging.getLogger("meterd.external")

_MAX_RETRY_AFTER_SECONDS = 86400
_MAX_LOGGED_CHARACTERS = 1 << 21


@dataclass(frozen=True)
class Destination:
    """A receiver's URL and public keys."""

    url: str
    keys: ReceiverKeys


@dataclass(frozen=True)
class Delivery:
    """A batch of lines with its verified receipt. `signed` is the receipt's original text."""

    lines: Sequence[str]
    receipt: Receipt
    signed: str


class Client:
    """Posts calls to a receiver, and checks its replies. Raises only UploadError."""

    def __init__(
        self,
        destination: Destination,
        *,
        contract: str,
        key: PrivateKey,
        crypto: Crypto,
        transport: Transport,
        clock: Clock,
        anchor: Callable[[], str | None] = lambda: None,
    ) -> None:
        self._destination = destination
        self.contract = contract
        self.key = key
        self._crypto = crypto
        self._transport = transport
        self._clock = clock
        self._anchor = anchor
        self._max_lines = 4000
        self.skew: float | None = None
        """How far our clock was ahead of the receiver's at the last receipt, in seconds."""

    async def upload_some(self, lines: Sequence[str]) -> Delivery:
        """Sends the first lines in one POST. The batch is halved while the answer is HTTP 413."""
        while True:
            batch = lines[: self._max_lines]
            try:
                return await self._upload(batch)
            except UploadError as error:
                if error.status != 413 or len(batch) <= 1:
                    raise
                self._max_lines = len(batch) // 2

    async def holdings(self, query: HoldingsQuery) -> Holdings:
        return (await self.ask(query)).streams

    async def ask(self, query: HoldingsQuery) -> HoldingsAnswer:
        plaintext = await self._query(Call.HOLDINGS, query.encode())
        with self._reading_reply():
            return HoldingsAnswer.decode(plaintext)

    async def fetch(self, wanted: Holdings) -> list[str]:
        return split_lines(await self._query(Call.FETCH, encode_holdings(wanted)))

    async def probe(self) -> float | None:
        """Sends an empty query, to show that our key is known. Returns any clock skew."""
        envelope, keys, reply = await self._call(Call.HOLDINGS, HoldingsQuery({}).encode())
        with self._reading_reply():
            envelope.open_reply(keys, reply.headers, reply.body)
        try:
            return self._skew(envelope, parsedate_to_datetime(reply.headers["date"]).timestamp())
        except (KeyError, ValueError, OverflowError):
            return None

    async def validate(self, password: Secret) -> tuple[Licence, str]:
        """The licence, and its signed text."""
        keys = self._destination.keys
        request = Validation.prove(self.contract, password.value, self.key.public, keys.wrapping)
        signed = (await self._query(Call.VALIDATE, request.encode())).decode("latin-1")
        with self._reading_reply():
            return Licence.read(signed, keys.signing), signed

    async def join(self, invitation: "Invitation", site: str) -> tuple["Confirmation", str]:
        """Enrols our key. Returns the receiver's confirmation, and its signed text."""
        from meterd.formats.invitation import Confirmation  # The daemon has no use for it.

        keys, own = self._destination.keys, self.key.public
        request = invitation.request(own, keys, site)
        signed = (await self._query(Call.JOIN, request.encode())).decode("latin-1")
        with self._reading_reply():
            confirmation = Confirmation.read(signed, keys.signing)
            if (confirmation.contract, confirmation.key) != (self.contract, own.fingerprint):
                raise FormatError("the confirmation for another site")
        return confirmation, signed

    async def _upload(self, lines: Sequence[str]) -> Delivery:
        plaintext = join_lines(lines)
        envelope, _, reply = await self._call(Call.UPLOAD, plaintext)
        signed = reply.body.decode("latin-1").strip()
        with self._reading_reply():
            receipt = Receipt.read(signed, self._destination.keys.signing)
            if (receipt.envelope, receipt.batch) != (envelope.id, batch_digest(plaintext)):
                raise FormatError("the receipt for another upload")
        self.skew = self._skew(envelope, receipt.time)
        external.debug("upload: receipt %s", signed)
        return Delivery(lines, receipt, signed)

    async def _query(self, call: Call, plaintext: bytes) -> bytes:
        envelope, keys, reply = await self._call(call, plaintext)
        with self._reading_reply():
            answer = envelope.open_reply(keys, reply.headers, reply.body)
        _log_plaintext(f"{call}: received", answer)
        return answer

    async def _call(self, call: Call, plaintext: bytes) -> tuple[Envelope, Keys, Reply]:
        url = self._destination.url.rstrip("/") + call.path
        envelope, keys = Envelope.seal(
            call,
            plaintext,
            contract=self.contract,
            crypto=self._crypto,
            sender=self.key,
            receiver=self._destination.keys.wrapping,
            now=self._clock.now(),
            trail=self._anchor(),
        )
        headers = envelope.headers
        external.debug("%s: POST %s, %d bytes, headers %s", call, url, len(envelope.body), headers)
        _log_plaintext(f"{call}: sending", plaintext)
        external.debug(
            "%s: %s key=%s iv=%s",
            *(call, headers["Meterd-Cipher"], keys.cipher.hex(), headers["Meterd-IV"]),
        )
        reply = await self._transport.post(
            url, {**headers, "Content-Type": "application/octet-stream"}, envelope.body
        )
        if reply.status != 200:
            raise UploadError(
                f"{url} ({reply.route}) answered {reply.status}{_explanation(reply)}",
                status=reply.status,
                retry_after=self._retry_after(reply),
            )
        return envelope, keys, reply

    @contextlib.contextmanager
    def _reading_reply(self) -> Iterator[None]:
        try:
            yield
        except FormatError as error:
            raise UploadError(
                f"{self._destination.url} answered 200, but the answer is {error}; "
                "check upload.url, upload.receiver_key, and any proxy in between"
            ) from None

    def _skew(self, envelope: Envelope, their_time: float) -> float:
        """The receiver read its clock at some moment during the call."""
        return min(max(their_time, envelope.time), self._clock.now()) - their_time

    def _retry_after(self, reply: Reply) -> float | None:
        value = reply.headers.get("retry-after", "").strip()
        try:
            if value.isdecimal():
                seconds = float(value)
            else:
                seconds = parsedate_to_datetime(value).timestamp() - self._clock.now()
        except (ValueError, OverflowError):
            return None
        return min(max(seconds, 0), _MAX_RETRY_AFTER_SECONDS)


def _explanation(reply: Reply) -> str:
    if 300 <= reply.status < 400:
        target = printable(reply.headers.get("location", "nowhere"))
        return f", a redirect to {target}, which is not followed; put the final URL in the settings"
    if "meterd-receiver" in reply.headers:
        return ": " + printable(reply.body.decode(errors="replace").strip(), 300)
    return ", and that did not come from a meterd receiver"


def _log_plaintext(label: str, plaintext: bytes) -> None:
    if external.isEnabledFor(logging.DEBUG):
        for line in split_lines(plaintext):
            external.debug("%s %s", label, printable(line, _MAX_LOGGED_CHARACTERS))

"""Finds which key signed each line. Worker processes import this, so it imports little."""

from collections.abc import Mapping, Sequence

from meterd.formats.coverage import Record, parse_line_or_record
from meterd.formats.keys import PublicKey
from meterd.formats.line import LineError, Reason

Signers = Mapping[str, Sequence[tuple[PublicKey, int | None]]]
"""For each contract, its keys, and the time from which each is revoked."""

VerifiedRow = tuple[tuple[str, ...], int, str, int, str | None]
"""A genuine line, in the form that passes quickest between processes: its first four fields with
its key's fingerprint; its stamp, average and counter; and its text, if parsing changed that."""

Found = VerifiedRow | tuple[Record, str] | Reason
"""The verdict on one text. Records are few, so one passes whole, with its key's fingerprint."""


def find_signers(signers: Signers, texts: Sequence[str]) -> list[Found]:
    origins: dict[tuple[str, ...], tuple[str, ...]] = {}
    keys = {contract: [key for key, _ in pairs] for contract, pairs in signers.items()}
    revoked = {
        (contract, key.fingerprint): since
        for contract, pairs in signers.items()
        for key, since in pairs
        if since is not None
    }

    def verdict(text: str) -> Found:
        try:
            line = parse_line_or_record(text)
        except LineError as error:
            return error.reason
        if (own := keys.get(line.contract)) is None:
            return Reason.UNKNOWN_CONTRACT
        if (key := line.signer(own)) is None:
            return Reason.BAD_SIGNATURE
        if key is not own[0]:
            # A cluster has many keys, and the next line is most likely from the same server.
            own.sort(key=lambda other: other is not key)
        since = revoked.get((line.contract, key.fingerprint))
        if since is not None and line.stamp >= since:
            return Reason.REVOKED_KEY
        if isinstance(line, Record):
            return line, key.fingerprint
        origin, respelt = (*line[:4], key.fingerprint), None if line.text == text else line.text
        shared = origins.setdefault(origin, origin)
        return shared, line.stamp, str(line.average), line.counter, respelt

    return [verdict(text) for text in texts]

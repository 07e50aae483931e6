"""The lines that the receiver rejected: how they are described, and noted for `meterd status`."""

import logging
from collections.abc import Sequence

from meterd.auditlog.folder import Folder, lines_and_records
from meterd.base.text import printable
from meterd.formats.keys import PublicKey
from meterd.formats.line import Reason
from meterd.upload.client import Delivery
from meterd.upload.state import UNKNOWN_KEY, read_upload_state, update_upload_state

log = logging.getLogger(__name__)

_MAX_LOGGED = 10
_FOR_THE_VENDOR_TO_FIX = (UNKNOWN_KEY, Reason.UNKNOWN_CONTRACT)


def describe_rejections(delivery: Delivery, keys: Sequence[PublicKey]) -> list[str]:
    """A bad signature that one of our own `keys` verifies is not damage."""
    numbered, found = dict(enumerate(delivery.lines, 1)), []
    for rejection in delivery.receipt.rejected:
        text, reason = numbered.get(rejection.line, ""), rejection.reason
        if reason == Reason.BAD_SIGNATURE:
            is_ours = any(line.signer(keys) for line in lines_and_records([text]))
            reason = UNKNOWN_KEY if is_ours else reason
        found.append(f"{reason}: {printable(text, 100)}")
    return found


def note_rejected_in_upload(folder: Folder, rejections: Sequence[str]) -> None:
    for rejection in rejections[:_MAX_LOGGED]:
        log.warning("the receiver rejected a line, which moves to history: %s", rejection)
    total = read_upload_state(folder).rejected_in_all + len(rejections)
    update_upload_state(folder, rejected_in_all=total, last_rejection=rejections[-1])


def note_rejected_in_sync(folder: Folder, rejections: Sequence[str]) -> None:
    """What the vendor can put right stays a problem until a sync has delivered those lines."""
    state = read_upload_state(folder)
    if again := [text for text in rejections if text.startswith(_FOR_THE_VENDOR_TO_FIX)]:
        update_upload_state(folder, rejected_last_time=len(again), last_rejection=again[-1])
    elif state.rejected_last_time and str(state.last_rejection).startswith(_FOR_THE_VENDOR_TO_FIX):
        update_upload_state(folder, rejected_last_time=len(rejections))

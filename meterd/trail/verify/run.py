"""Verifies a trail, or one of Acra's logs, from its files."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from meterd.trail.sealing.chain import Anchor, key_id
from meterd.trail.verify.acra import AcraRules
from meterd.trail.verify.crosschecks import AnchorCheck, SlotCheck
from meterd.trail.verify.findings import Findings, Place
from meterd.trail.verify.rules import CrossCheck, MeterdRules
from meterd.trail.verify.walk import Walker


def verify(
    paths: Sequence[Path],
    keys: Sequence[bytes],
    *,
    live: bool = False,
    pruned: bool = False,
    anchors: Collection[Anchor] = (),
    audit_lines: Iterable[tuple[Place, str]] | None = None,
) -> Findings:
    """Verifies meterd's trail. `paths` are oldest first."""
    findings = Findings()
    anchor_check = AnchorCheck(anchors, list(map(key_id, keys)), findings)
    slot_check = SlotCheck(findings, pruned=pruned)
    crosschecks: list[CrossCheck] = [anchor_check] if anchors else []
    if audit_lines is not None:
        crosschecks.append(slot_check)
    rules = MeterdRules(keys, findings, crosschecks, pruned)
    Walker(rules, findings).walk(paths, live=live)
    if not findings.faults:
        for unused in rules.unused_keys():
            findings.fault(
                None,
                f"key {unused} sealed nothing in these files, so its files are missing; "
                "if retention removed them, leave that key out",
            )
    if anchors:
        anchor_check.finish()
    if audit_lines is not None:
        slot_check.compare(audit_lines)
    return findings


def verify_acra(paths: Sequence[Path], keys: Sequence[bytes], *, live: bool = False) -> Findings:
    """Verifies Acra's logs. `paths` are oldest first."""
    findings = Findings()
    Walker(AcraRules(keys, findings), findings).walk(paths, live=live)
    if findings.chains:
        findings.note(None, "Acra's chains are not linked: one dropped or moved cannot be seen")
    elif not findings.faults:
        findings.fault(None, "no line is sealed: the tags were removed, or Acra's audit log is off")
    return findings

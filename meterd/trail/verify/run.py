"""Verifies a trail, or one of Acra's logs, from its files."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from meterd.trail.sealing.chain import key_id
from meterd.trail.sealing.links import Anchor
from meterd.trail.verify.crosschecks import AnchorCheck, SlotCheck
from meterd.trail.verify.findings import Findings, Place
from meterd.trail.verify.rules import AcraRules, OwnRules, Witness
from meterd.trail.verify.walk import Walk


def verify(
    paths: Sequence[Path],
    keys: Sequence[bytes],
    *,
    live: bool = False,
    pruned: bool = False,
    anchors: Collection[Anchor] = (),
    audit_lines: Iterable[tuple[Place, str]] | None = None,
) -> Findings:
    findings = Findings()
    anchor_check = AnchorCheck(anchors, list(map(key_id, keys)), findings)
    slot_check = SlotCheck(findings, pruned=pruned)
    witnesses: list[Witness] = [anchor_check] if anchors else []
    if audit_lines is not None:
        witnesses.append(slot_check)
    rules = OwnRules(keys, findings, witnesses, pruned)
    Walk(rules, findings).through(paths, live=live)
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
    findings = Findings()
    Walk(AcraRules(keys, findings), findings).through(paths, live=live)
    if findings.chains:
        findings.note(None, "Acra's chains are not linked: one dropped or moved cannot be seen")
    return findings

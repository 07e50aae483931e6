"""The `ledger` section of receiver.yaml."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from meterd.config.yamlfile import Section


@dataclass(frozen=True)
class LedgerSettings:
    """How often the ledger is verified, and where its witness file is."""

    verify_every: timedelta
    witness: Path


def read_ledger_settings(section: Section) -> LedgerSettings:
    return LedgerSettings(
        verify_every=section.duration("verify_every", timedelta(hours=1)),
        witness=section.path("witness", "ledger_witness.json"),
    )

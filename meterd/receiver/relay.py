"""Keeps an upstream receiver in step with this one, if `upstream:` is set.

The relay acts as a site does: for each contract it compares holdings, sends what the upstream
lacks, and fetches what it lacks itself. Lines keep their sites' signatures, so the upstream does
not have to trust the relay. Coverage records go the same way. The upstream's statements come back,
and the relay hands them to its sites unchanged.
"""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

from meterd.base.atomic_io import Disk, storage_errors
from meterd.config.keyfiles import read_receiver_keys
from meterd.errors import MeterdError, UploadError
from meterd.formats.coverage import LineOrRecord
from meterd.formats.keys import Crypto
from meterd.formats.messages import Holdings, Origin
from meterd.receiver.context import Service
from meterd.receiver.settings import Upstream
from meterd.receiver.store import contracts, lines
from meterd.receiver.store.delivery import add_relayed_statement, relayed_statements
from meterd.trail.events import Context, Kind
from meterd.upload.client import Client, Delivery, Destination
from meterd.upload.routes.router import Router
from meterd.upload.state import Backoff
from meterd.upload.sync import SyncResult, new_statements, portions, reconcile

log = logging.getLogger(__name__)


class Relay:
    """Replicates every contract to the upstream receiver, once or on a schedule."""

    def __init__(self, service: Service, upstream: Upstream) -> None:
        self._service = service
        self._upstream = upstream
        self._destination = Destination(upstream.url, read_receiver_keys(upstream.receiver_key))

    async def run(self) -> None:
        """Until cancelled."""
        clock, every = self._service.clock, self._upstream.every
        backoff = Backoff(clock)
        while True:
            try:
                await self.replicate()
            except MeterdError as error:
                wait = backoff.fail(every, getattr(error, "retry_after", None))
                log.warning("replication failed: %s", error)
            else:
                backoff.reset()
                wait = every.total_seconds()
            await clock.sleep(wait)

    async def replicate(self) -> dict[str, SyncResult]:
        """One contract's failure does not hold up the others: it is raised at the end."""
        results, failures = {}, []
        for contract in await asyncio.to_thread(self._contracts):
            try:
                results[contract] = await self._replicate(contract)
            except UploadError as error:
                failures.append(error)
        if failures:
            others = f" (and {len(failures) - 1} more contracts)" if failures[1:] else ""
            raise UploadError(f"{failures[0]}{others}", retry_after=failures[0].retry_after)
        return results

    def _contracts(self) -> list[str]:
        with self._service.database.reading() as connection:
            return [contract.id for contract in contracts.list_contracts(connection)]

    async def _replicate(self, contract: str) -> SyncResult:
        service = self._service
        client = Client(
            self._destination,
            contract=contract,
            key=service.identity.signing,
            crypto=Crypto.MODERN,
            transport=Router(self._upstream.routes),
            clock=service.clock,
            anchor=service.trail.anchor,
        )
        holder = await asyncio.to_thread(_ContractLines, service, contract, self._upstream)
        origin = Origin(tuple(item.key.fingerprint for item in holder.keys))
        with service.trail.action(Kind.SYNC, Context(tenant_identification=contract)) as outputs:
            result = await reconcile(client, holder, origin)
            async for signed in new_statements(client, await asyncio.to_thread(holder.statements)):
                await asyncio.to_thread(holder.add_statement, signed)
                result = replace(result, statements=result.statements + 1)
            outputs.update(sent=result.sent, rejected=result.rejected, fetched=result.fetched)
            outputs.update(statements=result.statements or None)
        if result.did_something:
            log.info("%s: upstream: %s", contract, result)
        if result.rejected:
            log.warning(
                "%s: upstream rejected %d lines; check that it has the key of every site",
                contract,
                result.rejected,
            )
        return result


class _ContractLines:
    """One contract's lines, as one side of a reconciliation."""

    def __init__(self, service: Service, contract: str, upstream: Upstream) -> None:
        self._service = service
        self._contract = contract
        self._receipts = upstream.receipts
        with service.database.reading() as connection:
            self.keys = [item for item in contracts.keys_of(connection, contract) if not item.relay]

    def holdings(self) -> Holdings:
        with self._service.database.reading() as connection:
            return lines.holdings(connection, self._contract)

    def unwanted(self) -> Holdings:
        return {}

    def lines(self, wanted: Holdings) -> Iterator[str]:
        for portion in portions(wanted):
            with self._service.database.reading() as connection:
                texts = list(lines.read_lines(connection, portion))
            yield from texts

    def is_genuine(self, line: LineOrRecord) -> bool:
        keys = [item.key for item in self.keys]
        return line.contract == self._contract and line.signer(keys) is not None

    def add(self, fetched: Sequence[LineOrRecord]) -> None:
        texts = [line.text for line in fetched]
        runs = self._service.checker.check(texts, {self._contract: self.keys}).runs
        with self._service.database.writing() as connection:
            contracts.lock_contracts(connection, [self._contract])
            lines.add_runs(connection, runs, now=self._service.clock.now())

    def delivered(self, delivery: Delivery) -> None:
        with storage_errors(f"write {self._receipts}"):
            Disk().append(self._receipts, f"{delivery.signed}\n".encode())

    def statements(self) -> list[str]:
        with self._service.database.reading() as connection:
            return relayed_statements(connection, self._contract)

    def add_statement(self, signed: str) -> None:
        """Its signature is not checked, as the upstream may be a relay too. The site checks it."""
        with self._service.database.writing() as connection:
            add_relayed_statement(connection, self._contract, signed)

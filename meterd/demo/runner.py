"""The demo from start to end: what is run, what is shown, and what is checked."""

import asyncio
import contextlib
import csv
import re
import secrets
import shutil
import signal
import time
from pathlib import Path
from urllib.parse import urlsplit

from rich.console import Console

from meterd.auditlog.folder import Folder, well_formed
from meterd.demo import past_month
from meterd.demo.broker import running_broker
from meterd.demo.processes import METERD, capturing_proxy, free_port, output_of, running, wait_for
from meterd.demo.scenario import SLOT_SECONDS, STEPS, ScenarioClients, is_expected
from meterd.errors import ConfigError, MeterdError
from meterd.formats.line import Line
from meterd.sidecar.site import Site

_CONTRACT = "ACME-2026"
_MADE_UP = "MADE-UP"
_LIMIT = 3
_UPLOAD_EVERY_SECONDS = 2 * len(STEPS) * SLOT_SECONDS + 4
_MARKER = ".meterd-demo"
_LOGS = "site/logs"
_HISTORY = "site/logs/audit_log.history.txt"
_TOKEN = "site/conf/hook_token.txt"
_PUBLIC_KEY = "site/logs/rsa_public_key.txt"


class Demo:
    """One run of the demo, which keeps all its files in the folder `home`."""

    def __init__(self, home: Path) -> None:
        self._home = home
        self._folder = Folder(home / "site/logs")
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._headings = 0
        self._broker, self._receiver, self._proxy = free_port(), free_port(), free_port()
        self._hook = f"127.0.0.1:{free_port()}"

    async def run(self, *, serve: bool = False) -> None:
        self._prepare_folder()
        await self._set_up()
        receiver = f"127.0.0.1:{self._receiver}"
        async with (
            running_broker(
                self._broker, hook_url=f"http://{self._hook}/", token_file=self._home / _TOKEN
            ),
            running(
                *("receiver", "run", "--conf", "vendor", "--listen", receiver),
                cwd=self._home,
                output=self._home / "receiver.out",
                ready="listening on",
            ),
            capturing_proxy(self._proxy, f"http://{receiver}", self._home / "captured.bin"),
        ):
            async with (
                ScenarioClients(self._broker) as clients,
                running(
                    *("run", "--conf", "site/conf"),
                    cwd=self._home,
                    output=self._home / "sidecar.out",
                    ready="the count is exact",
                ),
            ):
                await self._meter(clients)
                await self._inspect_upload()
            await self._compare()
            await self._close_month(f"http://{receiver}/")
            self._console.print(
                f"\nAll is right. Open {self._home}/report.html", style="bold green"
            )
            if serve:
                await self._serve(f"http://{receiver}")

    def _prepare_folder(self) -> None:
        home = self._home
        home.mkdir(parents=True, exist_ok=True)
        if any(home.iterdir()) and not (home / _MARKER).exists():
            raise ConfigError(f"{home} holds files that are not the demo's; choose an empty folder")
        (home / _MARKER).touch()
        (home / "captured.bin").unlink(missing_ok=True)
        for name in ("site", "made-up", "vendor"):
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(home / name)

    async def _set_up(self) -> None:
        self._heading(f"Set up a vendor and a licensee in {self._home}")
        await self._meterd("receiver init vendor")
        await self._meterd(
            f"init site --contract {_CONTRACT} "
            f"--receiver-url http://127.0.0.1:{self._proxy}/ "
            "--receiver-key vendor/receiver_public_key.txt "
            f"--slot {SLOT_SECONDS}s --every {_UPLOAD_EVERY_SECONDS}s"
        )
        await self._meterd(
            f"receiver add-contract --conf vendor {_CONTRACT} --key {_PUBLIC_KEY} --limit {_LIMIT}"
        )
        settings = self._home / "site/conf/meterd.yaml"
        (self._home / _TOKEN).write_text(secrets.token_hex(16))
        source = (
            f"source:\n  type: http\n  listen: {self._hook}\n  token: {{file: hook_token.txt}}\n"
        )
        text = re.sub(r"(?m)^source:\n(?: .*\n)*", source, settings.read_text())
        settings.write_text(text.replace("external: INFO", "external: DEBUG"))

    async def _meter(self, clients: ScenarioClients) -> None:
        self._heading("Meter real MQTT clients. One that has made no request is not counted")
        start = (int(time.time()) // SLOT_SECONDS + 1) * SLOT_SECONDS
        _, lines = await asyncio.gather(
            self._perform_steps(clients, start), self._show_slots(start)
        )
        for slot, line in enumerate(lines):
            if not is_expected(slot, line.average):
                raise MeterdError(f"this line is not what the clients did: {line.content}")

    async def _perform_steps(self, clients: ScenarioClients, start: int) -> None:
        for number, step in enumerate(STEPS):
            await asyncio.sleep(start + (2 * number + 0.5) * SLOT_SECONDS - time.time())
            await clients.perform(step)

    async def _show_slots(self, start: int) -> list[Line]:
        lines = []
        for slot in range(2 * len(STEPS)):
            step, stamp = STEPS[slot // 2], start + slot * SLOT_SECONDS
            if slot % 2 == 0:
                counts = f"{step.connected} connected, {step.counted} counted"
                self._say(f"Halfway through a slot, {step.description}: {counts}", "cyan")
            lines.append(await self._line_of(stamp))
            self._show_line(lines[-1].text)
        return lines

    async def _line_of(self, stamp: int) -> Line:
        return await wait_for(
            lambda: next((x for x in well_formed(self._lines()) if x.stamp == stamp), None),
            "a line",
        )

    async def _inspect_upload(self) -> None:
        self._heading("The upload is due. At DEBUG, the log shows the lines sent and the key")
        log = self._folder.path / "meterd.log"
        await wait_for(lambda: "uploaded " in log.read_text(), "the upload")
        records = log.read_text().partition("uploaded ")[0].splitlines()
        sent = [text for record in records if (text := record.partition("upload: sending ")[2])]
        key_record = next(record for record in records if re.search("upload: .* key=", record))
        self._say(f"meterd.external: upload: sending {sent[0][:64]}... and {len(sent) - 1} more")
        self._say(key_record.partition("DEBUG ")[2])

        self._heading("A security officer repeats the checks on the captured POST, with openssl")
        key, iv = re.findall("=([0-9a-f]+)", key_record)
        decrypt = f"openssl enc -d -des-ede3-cbc -K {key} -iv {iv} -in captured.bin"
        verify = (
            f"head -1 {_HISTORY} | cut -d'|' -f8 | base64 -d > signature.bin",
            f"head -1 {_HISTORY} | cut -d'|' -f1-7 | tr -d '\\n' "
            f"| openssl dgst -sha1 -verify {_PUBLIC_KEY} -signature signature.bin",
        )
        if shutil.which("openssl"):
            plaintext = await self._shell(decrypt)
            self._say(f"{len(plaintext.splitlines())} lines, of which the first is their record")
            self._say("".join([await self._shell(command) for command in verify]).strip())
        else:
            self._say("openssl is not installed, so these are only shown:")
            for command in (decrypt, *verify):
                self._say(f"$ {command}", "dim")
            plaintext = await self._meterd(f"decrypt --key {key} --iv {iv} captured.bin")
        if plaintext.splitlines() != sent:
            raise MeterdError("the captured body does not hold the lines that the log shows")

    async def _compare(self) -> None:
        self._heading("Stop the sidecar, and send the rest. Receipts moved these lines to history")
        await self._meterd("upload --conf site/conf")
        history = list(self._folder.lines(self._folder.history))
        self._say(_HISTORY)
        for text in history:
            self._show_line(text)

        self._heading("The vendor holds the same lines, so both sides reach the same figure")
        stored = await self._meterd(f"receiver export --conf vendor {_CONTRACT}")
        if stored.splitlines() != history or self._lines() != history:
            raise MeterdError("the vendor's lines are not those of the history file")
        self._say((await self._meterd(f"verify --key {_PUBLIC_KEY} {_HISTORY}")).strip())
        theirs = await self._meterd(f"receiver figures --conf vendor --csv {_CONTRACT}")
        ours = await self._meterd(f"report --key {_PUBLIC_KEY} --limit {_LIMIT} --csv {_LOGS}")
        if theirs != ours:
            raise MeterdError("the vendor's figures are not the licensee's")
        for row in csv.DictReader(ours.splitlines()):
            self._say(f"Both say: in {row['month']}, peak {row['peak']} and mean {row['mean']}")
        await self._meterd(
            f"report --key {_PUBLIC_KEY} --limit {_LIMIT} --html report.html {_LOGS}"
        )

    async def _close_month(self, url: str) -> None:
        month = past_month.last_month(time.time())
        self._heading(f"Close a month. This one is made up: nobody used a broker in {month}")
        logs = "made-up/logs"
        await self._meterd(
            f"init made-up --contract {_MADE_UP} --receiver-url {url} "
            "--receiver-key vendor/receiver_public_key.txt"
        )
        await self._meterd(
            f"receiver add-contract --conf vendor {_MADE_UP} --key {logs}/rsa_public_key.txt "
            f"--limit {past_month.LIMIT}"
        )
        count = past_month.write_month(Site.load(self._home / "made-up/conf"), month)
        self._say(f"The demo has written {count:,} made-up lines for this second contract")
        for arguments in (
            "upload --conf made-up/conf",
            f"receiver close-month --conf vendor {month} {_MADE_UP}",
            "sync --conf made-up/conf",
            f"verify-statement {logs}/statements.txt --key {logs}/rsa_public_key.txt "
            f"--receiver-key vendor/receiver_public_key.txt {logs}",
        ):
            for text in (await self._meterd(arguments)).splitlines():
                self._say(text)

    async def _serve(self, url: str) -> None:
        self._heading("The vendor's pages stay up")
        password, file = secrets.token_urlsafe(12), self._home / "vendor/password.txt"
        file.write_text(password)
        await self._meterd(
            "receiver add-user --conf vendor demo --staff --password-file vendor/password.txt"
        )
        file.unlink()
        loader = await self._meterd(f"receiver add-loader --conf vendor {_CONTRACT}")
        stop = asyncio.Event()
        for signum in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signum, stop.set)
        self._say(f"Contracts: {url}/  (name: demo, password: {password})", "bold")
        self._say(f"Loader:    {url}{urlsplit(loader.strip()).path}", "bold")
        self._say(f"Try it on  {self._home / _HISTORY}")
        self._say("Press Ctrl-C to stop.")
        await stop.wait()

    def _lines(self) -> list[str]:
        pending = list(self._folder.lines(self._folder.pending))
        return [*self._folder.lines(self._folder.history), *pending]

    async def _meterd(self, arguments: str) -> str:
        self._say(f"$ meterd {arguments}", "dim")
        return await output_of(*METERD, *arguments.split(), cwd=self._home)

    async def _shell(self, command: str) -> str:
        self._say(f"$ {command}", "dim")
        return await output_of("sh", "-c", command, cwd=self._home)

    def _heading(self, text: str) -> None:
        self._headings += 1
        self._console.print(f"\n{self._headings}. {text}", style="bold")

    def _say(self, text: str, style: str | None = None) -> None:
        self._console.print(f"   {text}", style=style)

    def _show_line(self, text: str) -> None:
        *front, average, counter, signature = text.split("|")
        self._console.print(f"     {'|'.join(front)}|", end="")
        self._console.print(average, style="bold yellow", end="")
        self._console.print(f"|{counter}|{signature[:8]}...")

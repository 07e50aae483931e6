"""The receiver's HTTP server in this process, with a clock to wind and a trail to read."""

import contextlib
import html
import re
from dataclasses import dataclass

import aiohttp
import pytest
from aiohttp.test_utils import TestServer

from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import Crypto
from meterd.formats.messages import join_lines
from meterd.receiver import passwords
from meterd.receiver.app import build_app
from meterd.receiver.settings import WebSettings
from meterd.receiver.store import loaders, users
from meterd.trail.api import Sink
from tests.support.clock import FakeClock
from tests.support.lines import CONTRACT, key
from tests.support.wire import Receiver

PASSWORD = "correct horse"


def sealed(texts, receiver_keys, *, contract=CONTRACT, sender=None, trail=None):
    """An upload, as a site makes it."""
    envelope, _ = Envelope.seal(
        Call.UPLOAD,
        join_lines(texts),
        contract=contract,
        crypto=Crypto.CLASSIC,
        sender=sender or key(),
        receiver=receiver_keys.wrapping,
        now=0,
        trail=trail,
    )
    return envelope


def form_of(*files, **fields):
    """Each file is a name and its bytes, or a name and its lines."""
    form = aiohttp.FormData(quote_fields=False, default_to_multipart=True)
    for name, content in files:
        data = content if isinstance(content, bytes) else join_lines(content)
        form.add_field("file", data, filename=name)
    for name, value in fields.items():
        form.add_field(name, value)
    return form


@dataclass
class Page:
    status: int
    headers: dict
    text: str

    @property
    def token(self):
        return re.search(r'name="token" value="(\w+)"', self.text)[1]

    def column(self, heading):
        cells = re.findall(rf'<td[^>]*data-label="{heading}"[^>]*>(.*?)</td>', self.text, re.DOTALL)
        return [" ".join(html.unescape(re.sub("<[^>]*>", "", cell)).split()) for cell in cells]


class Visitor:
    """A browser that keeps cookies, and follows no redirect."""

    def __init__(self, session):
        self.session = session

    async def ask(self, method, path, **options):
        async with self.session.request(method, path, allow_redirects=False, **options) as reply:
            return Page(reply.status, reply.headers, await reply.text())

    async def get(self, path, headers=None, **query):
        return await self.ask("GET", path, params=query or None, headers=headers)

    async def post(self, path, data, headers=None):
        return await self.ask("POST", path, data=data, headers=headers)

    async def log_in(self, name="staff", password=PASSWORD, **fields):
        token = (await self.get("/login")).token
        return await self.post(
            "/login", {"token": token, "name": name, "password": password, **fields}
        )


class Heard(Sink):
    def __init__(self):
        self.events = []

    def write(self, event):
        self.events.append(event)

    def of(self, kind):
        return [event for event in self.events if event.kind is kind]


class Portal(Receiver):
    """It has the contract `CONTRACT`, and the users `staff` and `licensee`."""

    def __init__(self, location, stack):
        self.clock, self.heard, self._stack = FakeClock(), Heard(), stack
        super().__init__(location, self.clock)
        stack.callback(self.service.close)
        self.service.trail.sinks.append(self.heard)
        self.add_contract(key().public)
        self.loader = self.new_loader()
        hashed = passwords.hash_password(PASSWORD.encode())
        with self.service.database.writing() as connection:
            users.add_user(connection, users.User("staff", hashed, None, 0))
            users.add_user(connection, users.User("licensee", hashed, CONTRACT, 0))

    async def start(self, **settings):
        server = TestServer(build_app(self.service, WebSettings(**settings)))
        self.url = str((await self._stack.enter_async_context(server)).make_url(""))
        self.script = self.visitor(Accept="*/*")
        return self

    def new_loader(self, contract=CONTRACT):
        with self.service.database.writing() as connection:
            return loaders.new_loader(connection, contract, now=0)

    def visitor(self, **headers):
        session = aiohttp.ClientSession(
            self.url,
            cookie_jar=aiohttp.CookieJar(unsafe=True),
            headers={"Accept": "text/html"} | {n.replace("_", "-"): v for n, v in headers.items()},
        )
        self._stack.push_async_callback(session.close)
        return Visitor(session)

    async def logged_in(self, name="staff"):
        visitor = self.visitor()
        assert (await visitor.log_in(name)).status == 303
        return visitor

    async def load(self, *files, at=None, **fields):
        """The loader's answer to a script."""
        async with self.script.session.post(at or self.loader, data=form_of(*files, **fields)) as r:
            assert r.status == 200, await r.text()
            return await r.json()

    async def upload(self, texts, **options):
        """Returns the receipt."""
        envelope = sealed(texts, self.keys, **options)
        reply = await self.script.post(Call.UPLOAD.path, envelope.body, envelope.headers)
        assert reply.status == 200, reply.text
        return reply.text


@pytest.fixture(name="open_portal")
async def open_portal_fixture(tmp_path, monkeypatch):
    """Takes the database's location, then `WebSettings`' fields."""
    monkeypatch.setattr(passwords, "_COST", 16)
    async with contextlib.AsyncExitStack() as stack:
        yield lambda location=tmp_path / "receiver.db", **settings: Portal(location, stack).start(
            **settings
        )


@pytest.fixture(name="portal")
async def portal_fixture(open_portal):
    return await open_portal()

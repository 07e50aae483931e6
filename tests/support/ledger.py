"""A receiver in this process, and a client that holds every answer against the OpenAPI file."""

import base64
import contextlib
import hashlib
import re
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

import jsonschema
import pytest
import yaml
from aiohttp.test_utils import TestClient, TestServer
from sqlalchemy import text
from yarl import URL

from meterd.db.database import Database
from meterd.ledger.applications import add_application
from meterd.ledger.chain import append
from meterd.ledger.search import Search, find
from meterd.receiver.app import build_app
from meterd.receiver.context import Service
from meterd.trail.api import Trail
from tests.support.clock import FakeClock
from tests.support.wire import small_identity


@contextlib.contextmanager
def new_service(location):
    clock = FakeClock()
    service = Service(Database(location), small_identity(), Trail(clock=clock), clock)
    with contextlib.closing(service):
        yield service


def new_application(service, name="billing", public_key=""):
    with service.database.writing() as connection:
        return add_application(connection, service.ledger.sealer, name, public_key)


def write(service, chain, *drafts):
    with service.database.writing() as connection:
        return append(service.ledger, connection, chain, drafts)


def search(service, chain, query="", **options):
    with service.database.reading() as connection:
        return find(connection, Search(chain, query, **{"count": 1000, **options}))


def as_administrator(service, *statements, **values):
    """Straight into the database."""
    with service.database.writing() as connection:
        for statement in statements:
            connection.execute(text(statement), values)


def sha512(content):
    return base64.urlsafe_b64encode(hashlib.sha512(content.encode()).digest()).decode()


def basic(user, password):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


@contextlib.asynccontextmanager
async def serving(service):
    async with TestClient(TestServer(build_app(service))) as http:
        yield http


@cache
def description():
    return yaml.safe_load(files("meterd.receiver.ledger_api").joinpath("openapi.yaml").read_text())


def operation_of(method, path):
    for template, item in description()["paths"].items():
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path):
            return item[method.lower()]
    raise AssertionError(f"{path} is not in the OpenAPI file")


def _hold_to_description(method, path, status, kind, value):
    responses, components = operation_of(method, path)["responses"], description()["components"]
    response = responses.get(str(status)) or responses[f"{status // 100}XX"]
    if "$ref" in response:
        response = components["responses"][response["$ref"].rpartition("/")[2]]
    if not kind.endswith("xml"):
        schema = response["content"][kind]["schema"] | {"components": components}
        jsonschema.Draft202012Validator(schema).validate(value)


@dataclass(frozen=True)
class Client:
    http: TestClient
    id: str
    headers: dict

    @classmethod
    def of(cls, http, application, secret):
        credentials = basic(application.organization, secret)
        return cls(
            http, application.id, {"Authorization": credentials, "Application-Id": application.id}
        )

    def sending(self, headers):
        """None takes a header away."""
        merged = self.headers | headers
        return replace(self, headers={name: v for name, v in merged.items() if v is not None})

    async def call(self, method, path, data=None, *, expect=200, **options):
        """`path` goes out as it is written. Like LogSentinel's clients, it calls any body JSON."""
        url, headers = URL(path, encoded=True), {"Content-Type": "application/json", **self.headers}
        response = await self.http.request(method, url, data=data, headers=headers, **options)
        kind = response.content_type
        value = await (response.json() if kind == "application/json" else response.text())
        assert response.status == expect, value
        _hold_to_description(method, url.raw_path, response.status, kind, value)
        return value

    async def log(self, suffix, data=None, **options):
        return await self.call("POST", f"/api/log/{suffix}", data, **options)

    async def search(self, query="", *, expect=200, **more):
        return await self.call("GET", "/api/search", params={"query": query, **more}, expect=expect)

    async def verify(self, digest):
        return await self.call("POST", "/api/verify", params={"hash": digest})


@pytest.fixture(name="location")
def location_fixture(tmp_path):
    """SQLite, unless a module overrides it to have both engines."""
    return tmp_path / "receiver.db"


@pytest.fixture(name="service")
def service_fixture(location):
    with new_service(location) as opened:
        yield opened


@pytest.fixture(name="http")
async def http_fixture(service):
    async with serving(service) as client:
        yield client


@pytest.fixture(name="billing")
def billing_fixture(service, http):
    return Client.of(http, *new_application(service))

"""Asks a broker's HTTP API for JSON. It raises only `UnreachableError` and `FormatError`."""

import base64
import contextlib
import ssl
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from meterd.base.secret import Secret
from meterd.config.yamlfile import Section
from meterd.errors import MeterdError
from meterd.metering.causes import Cause
from meterd.sources.broker_json import BrokerFields, parse_json, read_body
from meterd.sources.network import explain, read_tls

_TIMEOUT = aiohttp.ClientTimeout(total=30, connect=5)


class UnreachableError(MeterdError):
    """The error for an API that gave no answer or refused. Its message ends with the fix."""

    def __init__(self, message: str, cause: Cause = Cause.BROKER_UNREACHABLE) -> None:
        super().__init__(message)
        self.cause = cause


class RefusedError(UnreachableError):
    """The error for an answer with another status than 200."""

    def __init__(self, status: int, fix: str | None = None) -> None:
        fix = fix or ("check user and password" if status in (401, 403) else "check the URL")
        cause = Cause.UNSUPPORTED if status < 500 else Cause.BROKER_UNREACHABLE
        super().__init__(f"it answered {status}; {fix}", cause)
        self.status = status


@dataclass(frozen=True)
class ApiEndpoint:
    """The URL of a broker's API, with the credentials and TLS settings for it."""

    url: str
    authorization: Secret | None
    tls: ssl.SSLContext | None = field(repr=False, compare=False)


def read_endpoint(section: Section, path: str, example: str) -> ApiEndpoint:
    """`url` may end in `path`, or in the first part of it, or stop short of it."""
    url = section.url("url") or section.missing("url", f"give the API's address, such as {example}")
    if urlsplit(url).query or urlsplit(url).fragment:
        section.fail("url", f"has a query; expected an address such as {example}")
    user, password = section.text("user"), section.secret("password")
    if user and ":" in user:
        section.fail(
            "user", "holds a colon, which HTTP cannot send; put the password in its own setting"
        )
    if bool(user) != bool(password):
        section.missing("password" if user else "user", "give both user and password")
    authorization = None
    if user and password:
        pair = f"{user}:{password.value}".encode(errors="surrogateescape")
        authorization = Secret("Basic " + base64.b64encode(pair).decode())
    base = url.rstrip("/").removesuffix(path).removesuffix(path.rpartition("/")[0])
    return ApiEndpoint(base + path, authorization, read_tls(section, url, "https"))


class ApiClient:
    """Fetches JSON from one endpoint. It follows no redirects."""

    def __init__(self, endpoint: ApiEndpoint, session: aiohttp.ClientSession) -> None:
        self._endpoint = endpoint
        self._session = session

    async def get(self, query: Mapping[str, str | int]) -> BrokerFields:
        return BrokerFields(await self.get_json("", query))

    async def get_json(self, path: str, query: Mapping[str, str | int]) -> Any:
        """`path` is added to the endpoint's URL."""
        endpoint = self._endpoint
        try:
            async with self._session.get(
                endpoint.url + path, params=query, ssl=endpoint.tls or True, allow_redirects=False
            ) as response:
                if response.status != 200:
                    raise RefusedError(response.status)
                body = await read_body(response.content.iter_any())
        except aiohttp.ClientConnectorCertificateError as error:
            raise UnreachableError(explain(error.certificate_error)) from None
        except aiohttp.ClientConnectorError as error:
            raise UnreachableError(explain(error.os_error)) from None
        except (aiohttp.ClientError, OSError) as error:
            raise UnreachableError(explain(error)) from None
        return parse_json(body)


@contextlib.asynccontextmanager
async def open_api(endpoint: ApiEndpoint) -> AsyncIterator[ApiClient]:
    headers = {"Authorization": endpoint.authorization.value} if endpoint.authorization else {}
    async with aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT) as session:
        yield ApiClient(endpoint, session)

"""Templates, which escape everything, and the few files that the pages load."""

import hashlib
from functools import cache
from importlib.resources import files
from urllib.parse import urlencode

from aiohttp import web
from jinja2 import Environment, PackageLoader, StrictUndefined

from meterd import __version__
from meterd.base.text import counted
from meterd.receiver.billing import words
from meterd.receiver.billing.months import in_words
from meterd.receiver.web.state import CONTEXT, SETTINGS
from meterd.usage.render.markup import stylesheet
from meterd.usage.render.page import table_section
from meterd.usage.render.tables import WARNING_TITLES, when

routes = web.RouteTableDef()

_HTML = {"Content-Type": "text/html; charset=utf-8"}
_ASSETS = {"site.css": "text/css", "loader.js": "text/javascript", "icon.svg": "image/svg+xml"}


def render(
    request: web.Request, template: str, status: int = 200, **values: object
) -> web.Response:
    """For a page that needs no login. See `Visit.render` for the others."""
    common: dict[str, object] = {
        "site_name": request.app[SETTINGS].pages.name,
        "request_id": request[CONTEXT].request_id,
        "user": None,
        "alarms": [],
    }
    page = _templates().get_template(template).render(common | values)
    return web.Response(status=status, body=page.encode(errors="replace"), headers=_HTML)


def is_api(request: web.Request) -> bool:
    return request.path.startswith("/api/")


def wants_page(request: web.Request) -> bool:
    """True for a browser. A script gets plain text, or JSON."""
    # Java's clients name text/html by default.
    return "text/html" in request.headers.get("Accept", "") and not is_api(request)


def link(path: str, **query: object) -> str:
    """Leaves out what is None or empty."""
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


@routes.get("/static/{name}")
async def _static(request: web.Request) -> web.Response:
    if (name := request.match_info["name"]) not in _ASSETS:
        raise web.HTTPNotFound
    headers = {"Cache-Control": "max-age=31536000"}
    return web.Response(text=_asset(name), content_type=_ASSETS[name], headers=headers)


@cache
def _asset(name: str) -> str:
    text = files(__package__).joinpath("static", name).read_text(encoding="utf-8")
    return f"{stylesheet()}\n{text}" if name == "site.css" else text


@cache
def _asset_link(name: str) -> str:
    return link(f"/static/{name}", v=hashlib.sha256(_asset(name).encode()).hexdigest()[:12])


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals.update(
        asset=_asset_link,
        link=link,
        table_section=table_section,
        version=__version__,
        warning_titles=WARNING_TITLES,
    )
    environment.filters.update(
        when=lambda stamp: when(stamp - stamp % 60),
        number="{:,}".format,
        counted=counted,
        duration=words.duration,
        figure=words.figure,
        local=words.local_time,
        month=in_words,
        shares=words.describe_shares,
        void=words.describe_void,
        sentence=lambda text: f"{text[:1].upper()}{text[1:]}.",
    )
    return environment

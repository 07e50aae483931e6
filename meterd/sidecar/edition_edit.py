"""Writes a contract, an audit folder and a proxy into the text of edition.xml.

The rest of the file, with its comments, stays as it is.
"""

import re

from meterd.base.resources import shipped
from meterd.sidecar.edition import PLACEHOLDER_CONTRACT
from meterd.sidecar.settings import EDITION_FILE
from meterd.upload.routes.settings import Proxy


def new_edition(contract: str, audit_folder: str) -> str:
    return (
        shipped(f"conf/{EDITION_FILE}")
        .read_text("utf-8")
        .replace("<path>../logs</path>", _element("path", audit_folder))
        .replace(_element("contract_id", PLACEHOLDER_CONTRACT), _element("contract_id", contract))
    )


def with_proxy(text: str, proxy: Proxy) -> str:
    """Fills in the block that is blank or has the proxy's host, or else adds one before all."""
    name = "socks_proxy" if proxy.is_socks else "http_proxy"
    fields = {
        "proxy_host": proxy.host,
        "proxy_port": str(proxy.port),
        "proxy_version" if proxy.is_socks else "proxy_scheme": proxy.scheme,
        "proxy_user": proxy.user or "",
        "proxy_password": proxy.password.value if proxy.password else "",
    }
    visible = _without_comments(text)
    blocks = list(re.finditer(rf"(?is)<{name}\s*>(.*?)</{name}\s*>", visible))
    for host in (re.escape(proxy.host), ""):
        for block in blocks:
            if re.search(rf"(?i)<proxy_host\s*>\s*{host}\s*</", block[1]):
                inside = text[block.start(1) : block.end(1)]
                for field, value in fields.items():
                    inside = _with_element(inside, field, value)
                return text[: block.start(1)] + inside + text[block.end(1) :]
    elements = "".join(f"      {_element(*field)}\n" for field in fields.items())
    added = f"<{name}>\n{elements}    </{name}>"
    if first := re.search(r"(?i)<(http|socks)_proxy[\s/>]|</proxy\s*>", visible):
        return f"{text[: first.start()]}{added}\n    {text[first.start() :]}"
    end = visible.rindex("</")
    return f"{text[:end]}  <proxy>\n    {added}\n  </proxy>\n{text[end:]}"


def _with_element(text: str, name: str, value: str) -> str:
    found = re.search(rf"(?is)<{name}\b[^>]*?(/>|>.*?</{name}\s*>)", _without_comments(text))
    start, end = found.span() if found else (len(text), len(text))
    return text[:start] + _element(name, value) + text[end:]


def _element(name: str, value: str) -> str:
    # Otherwise a leading dollar sign would begin a variable, and outer spaces would be dropped.
    attributes = ' prop_prefix=""' * value.lstrip().startswith("$")
    attributes += ' xml:space="preserve"' * (value != value.strip())
    escaped = value.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return f"<{name}{attributes}>{escaped}</{name}>"


def _without_comments(text: str) -> str:
    """Spaces take their place, so that everything else keeps its position."""
    return re.sub(r"(?s)<!--.*?-->", lambda comment: " " * len(comment[0]), text)

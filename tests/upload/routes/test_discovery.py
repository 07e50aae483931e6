import pytest

from meterd.base.secret import Secret
from meterd.upload.routes.discovery import environment_route
from meterd.upload.routes.route import Route, RouteFailure
from meterd.upload.routes.settings import Proxy


@pytest.fixture
def route_of(monkeypatch):
    def ask(url="http://bill.vendor.test/", **variables):
        with monkeypatch.context() as patch:
            patch.setattr("os.environ", variables)
            return environment_route(url)

    return ask


@pytest.mark.parametrize(
    ("value", "proxy"),
    [
        ("gate:3128", Proxy("http", "gate", 3128)),
        (" HTTPS://gate/ ", Proxy("https", "gate", 443)),
        ("socks5h://[::1]", Proxy("socks5", "::1", 1080)),
        ("http://A%5Cal:p%40%C3%A9@gate:8", Proxy("http", "gate", 8, "A\\al", Secret("p@é"))),
        ("http://al:12/a#b@:c@gate:8", Proxy("http", "gate", 8, "al", Secret("12/a#b@:c"))),
    ],
)
def test_proxy_is_read_as_people_write_it(route_of, value, proxy):
    assert route_of(http_proxy=value) == Route(proxy, "$http_proxy")


def test_variable_follows_the_receivers_scheme(route_of):
    variables = {"https_proxy": "a:1", "HTTPS_PROXY": "b:1", "ALL_PROXY": "c:1"}
    assert route_of("https://vendor.test/", **variables).proxy.host == "a"
    assert route_of("http://vendor.test/", **variables).proxy.host == "c"
    assert route_of("http://vendor.test/", https_proxy="a:1") is None


@pytest.mark.parametrize("value", ["ftp://al:hunter2@gate", "al:hunter2@gate:0", "al:hunter2"])
def test_bad_value_is_reported_without_being_shown(route_of, value):
    failure = route_of(http_proxy=value)
    assert isinstance(failure, RouteFailure)
    assert "hunter2" not in str(failure)


@pytest.mark.parametrize(
    ("no_proxy", "host", "exempt"),
    [
        ("*", "vendor.test", True),
        ("a.test, Vendor.test", "bill.vendor.test", True),
        (".vendor.test", "vendor.test", True),
        ("*.vendor.test", "bill.vendor.test", True),
        ("vendor.test", "myvendor.test", False),
        ("vendor.test:80", "vendor.test", True),
        ("vendor.test:81", "vendor.test", False),
        ("10.0.0.0/8", "10.1.2.3", True),
        ("10.0.0.0/8", "11.1.2.3", False),
        ("::1", "[::1]", True),
        (", ,", "vendor.test", False),
    ],
)
def test_no_proxy_exempts_whole_names_and_networks(route_of, no_proxy, host, exempt):
    route = route_of(f"http://{host}/", http_proxy="gate:1", no_proxy=no_proxy)
    assert (route.proxy is None) == exempt

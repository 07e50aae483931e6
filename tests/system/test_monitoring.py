"""/metrics, /healthz and the manual's alert rules, as Prometheus's own tools read them."""

import re
import subprocess
from pathlib import Path

import yaml

from tests.support.deployment import (  # noqa: F401
    broker_fixture,
    site_fixture,
    tap_fixture,
    vendor_fixture,
)
from tests.support.programs import free_port, which
from tests.support.scraping import get, metrics

PAGE = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
RULES = re.findall("```yaml\n(groups:.*?)```", PAGE, re.DOTALL)[0]


def test_metrics_and_health_follow_the_daemon(site, vendor, tap):
    port = free_port()
    vendor.run("issue-licence", site.contract, "--limit", 50, "--out", site.conf / "acme.lic")
    site.edition(contract=site.contract, licence="<file_path>acme.lic</file_path>")
    site.configure(monitoring={"listen": f"127.0.0.1:{port}"}, upload={"every": "1s"})
    daemon = site.start().program
    daemon.wait_for_output("uploaded ")
    assert get(port, "/healthz") == (200, "ok\n")
    text = get(port, "/metrics")[1]
    subprocess.run([which("promtool"), "check", "metrics"], input=text.encode(), check=True)
    found = metrics(port)
    assert set(found) == set(re.findall(r"meterd_\w+", PAGE))
    expected = {"sessions_active": 1, "sessions_prestarted": 1, "licence_limit": 50, "blind": 0}
    assert {name: found[f"meterd_{name}"] for name in expected} == expected
    assert get(port, "/nowhere")[0] == 404
    assert re.search('NOT_FOUND .*"/nowhere"', (site.folder.path / "trail.log").read_text())

    tap.meddle = lambda *_: (502, {}, b"")
    daemon.wait_for(lambda: metrics(port)["meterd_upload_failing"], "a failure")
    status, text = get(port, "/healthz")
    assert status == 503
    assert "answered 502" in text


def test_each_alert_rule_fires_on_its_trouble_and_none_before(tmp_path):
    troubles = {
        'up{job="meterd"}': (1, 0),
        "meterd_blind": (0, 1),
        "meterd_lines_held": (0, 3),
        "meterd_upload_failing": (0, 1),
        "meterd_sessions_active": (10, 95),
        "meterd_licence_limit": (100, 100),
        "meterd_problems": (0, 1),
    }
    series = [{"series": s, "values": f"{a}x60 {b}x1600"} for s, (a, b) in troubles.items()]
    firing = 'count(ALERTS{alertstate="firing"}) or vector(0)'
    checks = [
        {"expr": firing, "eval_time": time, "exp_samples": [{"labels": "{}", "value": count}]}
        for time, count in (("1h", 0), ("26h", RULES.count("- alert:")))
    ]
    case = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    (tmp_path / "rules.yaml").write_text(RULES)
    (tmp_path / "test.yaml").write_text(yaml.dump({"rule_files": ["rules.yaml"], "tests": [case]}))
    subprocess.run([which("promtool"), "test", "rules", "test.yaml"], cwd=tmp_path, check=True)
